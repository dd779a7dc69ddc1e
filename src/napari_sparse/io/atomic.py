"""Writing a file so that it appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_sparse.io.formats import is_zarr

PARTIAL_PREFIX = ".partial-"


def check_target(path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Refuse a path that may not be written, so that a caller can ask before a long job."""
    path = Path(path)
    if path.is_dir() and not is_zarr(path):
        raise ValueError(f"{path} is a folder, which is never replaced. Give a file name.")
    if path.exists() and not overwrite:
        raise ValueError(
            f"{path} exists. Choose another name, or replace it with --overwrite "
            "(in Python, overwrite=True)."
        )


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden path to write a file or a zarr folder to, and move it to `path` on success.

    The hidden path keeps the suffix of `path`, and missing folders are made. A killed process
    leaves at most an entry whose name starts with `PARTIAL_PREFIX`.
    """
    path = Path(path)
    check_target(path, overwrite=overwrite)
    partial = _hidden_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        # Another job may have written it meanwhile.
        check_target(path, overwrite=overwrite)
        _move(partial, path)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        remove(partial)


def _hidden_beside(path: Path) -> Path:
    """Return a new name that leaves out the stem, since a path on Windows has 260 characters."""
    double = Path(path.stem).suffix.lower() == ".ome"
    suffix = "".join(path.suffixes[-2 if double else -1 :])
    return path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{suffix}")


def _sync(path: Path) -> None:
    """Wait until a file, or all the files in a folder, are on the disk."""
    for each in path.rglob("*") if path.is_dir() else [path]:
        if each.is_file():
            with each.open("rb+") as file:
                os.fsync(file.fileno())


def _move(partial: Path, path: Path) -> None:
    _sync(partial)
    if not (path.exists() and (path.is_dir() or partial.is_dir())):
        partial.replace(path)
        return
    # No system replaces a folder in one step, so the old one is kept until the new one stands.
    old = path.rename(_hidden_beside(path))
    try:
        partial.rename(path)
    except OSError:
        old.rename(path)
        raise
    remove(old)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
