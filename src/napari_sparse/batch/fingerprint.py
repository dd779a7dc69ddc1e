"""Knowing a job's input again: between runs by its content, and during one by its dates too."""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_sparse.io.formats import TIFF_SUFFIXES, companions, is_zarr
from napari_sparse.io.images.tiff import joined_files
from napari_sparse.io.reading import files_in
from napari_sparse.io.steps import Step
from napari_sparse.methods.base import Values

_BLOCK_BYTES = 2**20
# After each frame, the dates of this many files are looked at. At the end, all are.
_MOST_WATCHED = 256
_DESKTOP_NAMES = ("thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r", "__macosx", "@eadir")
_ZARR_NAMES = (".zarray", ".zattrs", ".zgroup", ".zmetadata")


class InputChanged(ValueError):
    """An input was written to while its job was under way."""


def is_stray(name: str) -> bool:
    """Tell whether a file is one that desktops, editors and file servers leave in folders."""
    hidden = name.startswith((".", "~$")) and name not in _ZARR_NAMES
    return hidden or name.endswith("~") or name.lower() in _DESKTOP_NAMES


def files_of(sources: Sequence[Path]) -> list[Path]:
    """Return the files of some inputs, which may be folders, without opening any image."""
    found: list[Path] = []
    for source in sources:
        if is_zarr(source):
            for folder, inner, names in os.walk(source, followlinks=True):
                inner[:] = sorted(name for name in inner if not is_stray(name))
                found += [Path(folder, name) for name in sorted(names) if not is_stray(name)]
        elif source.is_dir():
            found += files_of(files_in(source))
        else:
            found += [source, *companions(source)]
    return found


def files_read(sources: Sequence[Path]) -> list[Path]:
    """Return `files_of` some inputs, and the files that the first one's TIFF header joins."""
    files = list(sources)
    # Reading explains what is wrong with an input.
    with suppress(ValueError, OSError):
        files = files_of(sources)
        if files and files[0].suffix.lower() in TIFF_SUFFIXES:
            files += map(files[0].with_name, sorted(joined_files(files[0])))
    return list(dict.fromkeys(files))


class Snapshot:
    """The state of some inputs, to be taken before they are read."""

    def __init__(self, sources: Sequence[Path]) -> None:
        self._sources = sources
        self._stamps = {path: _stamp(path) for path in files_read(sources)}
        self._watched = list(self._stamps)[:: 1 + len(self._stamps) // _MOST_WATCHED]
        self._prefix = hashlib.sha256()
        self._fingerprint = ""

    def fingerprint(self, step: Step, options: Values) -> str:
        """Digest the job and all of the inputs' content, which unlike a date survives a copy."""
        given = [step.to_dict(limit=0), {k: v for k, v in options.items() if v is not None}]
        self._prefix = hashlib.sha256(json.dumps(given, sort_keys=True).encode())
        for name in sorted(step.inputs):
            self._prefix.update(np.ascontiguousarray(step.inputs[name]).tobytes())
        self._fingerprint = self._digest()
        return self._fingerprint

    def check(self, *, all_files: bool = False, content: bool = False) -> None:
        """Raise `InputChanged` if a file's size or date is another, or else its `content`."""
        paths = [*self._stamps, *files_read(self._sources)] if all_files else self._watched
        changed = next((path for path in paths if _stamp(path) != self._stamps.get(path)), None)
        if changed or (content and self._digest() != self._fingerprint):
            raise InputChanged(
                f"{changed or self._sources[0]} changed while it was being processed, so no "
                "result was written. Run the job again once the file is complete."
            )

    def _digest(self) -> str:
        digest, files = self._prefix.copy(), [path.absolute() for path in self._stamps]
        folders = {path.absolute() for path in self._sources if path.is_dir()}
        for path in files:
            if len(files) > 1:
                # Names place the planes of a stack, and the chunks of a zarr.
                root = next((each for each in path.parents if each in folders), path.parent)
                digest.update(os.fsencode(path.relative_to(root).as_posix()))
            digest.update(str(path.stat().st_size).encode())
            with path.open("rb") as file:
                while block := file.read(_BLOCK_BYTES):
                    digest.update(block)
        return digest.hexdigest()[:16]


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None
