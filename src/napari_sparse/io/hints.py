"""What a user can tell a reader, and how a reader's failure is told to the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

GUESSED, NAMED = "axes_guessed", "axes_named"
"""Keys of metadata: the file does not name its axes; a reader has applied the user's names."""


@dataclass(frozen=True)
class Hints:
    """The arguments of `read` that readers need; it documents them."""

    lazy: bool = False
    key: str | None = None
    decimal: str | None = None
    y_axis: str | None = None
    axes: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.y_axis not in (None, "up", "down"):
            raise ValueError(f"The y axis must point 'up' or 'down', not {self.y_axis!r}.")

    def number(self, count: int) -> int:
        """Return which of a file's `count` numbered images the key chooses."""
        if self.key is None:
            return 0
        if not (self.key.isdecimal() and int(self.key) < count):
            raise ValueError(f"It holds {count} image(s): give a key from 0 to {count - 1}.")
        return int(self.key)

    def first_of(self, count: int) -> list[str]:
        """Return the notice that only one of `count` images was read, unless the key chose it."""
        unasked = count > 1 and self.key is None
        return [f"Read the first of {count} images. Choose another with key."] * unasked


def guessed(ndim: int) -> dict[str, Any]:
    """Return the metadata of an array whose axes have no names. A single plane leaves no doubt."""
    return {GUESSED: True} if ndim > 2 else {}


class UnreadableError(ValueError):
    """A failure whose message already names the file."""


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong while a file is read into a ValueError that names it."""
    try:
        yield
    except UnreadableError:
        raise
    # Libraries meet damaged bytes with every kind of exception.
    except Exception as error:
        if isinstance(error, FileNotFoundError | PermissionError) and error.strerror:
            cause = f"{error.strerror}."
        elif isinstance(error, ValueError) and _raised_here(error):
            cause = str(error)
        elif isinstance(error, ImportError):
            cause = f"A library for this format is missing ({error}). Install it with pip."
        elif isinstance(error, MemoryError):
            cause = "There is too little free memory. Read it with lazy=True, or crop it."
        else:
            # From here a broken file cannot be told from a sound one of an unknown dialect.
            cause = (
                f"It is truncated, or not a kind of {path.suffix or 'data'} file that is read "
                f"here ({str(error) or type(error).__name__}). Copy it again, or export it as "
                "OME-TIFF or as a table of vectors."
            )
        raise UnreadableError(f"Cannot read {path}: {cause}") from error


def _raised_here(error: Exception) -> bool:
    """Tell this package's messages, which are whole sentences, from those of libraries."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return module.startswith("napari_sparse") and str(error).endswith(".")
