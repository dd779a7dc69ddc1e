"""What a user can tell a reader, and how a reader's failure is told to the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Hints:
    """The arguments of `read` that readers need; it documents them."""

    lazy: bool = False
    key: str | None = None
    decimal: str | None = None
    y_axis: str | None = None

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
        else:
            cause = (
                f"It is truncated, damaged or not a {path.suffix or 'supported'} file "
                f"({str(error) or type(error).__name__}). Copy or export it again."
            )
        raise UnreadableError(f"Cannot read {path}: {cause}") from error


def _raised_here(error: Exception) -> bool:
    """Tell this package's messages, which are whole sentences, from those of libraries."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return module.startswith("napari_sparse") and str(error).endswith(".")
