"""Finished frames and tiles on disk, where they take no memory and outlive a killed job."""

import json
import os
import secrets
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from napari_sparse.batch import lock
from napari_sparse.core.arrays import Array
from napari_sparse.io.atomic import remove
from napari_sparse.io.limits import describe_shape

Shape = tuple[int, ...]


class Part(NamedTuple):
    """Whole chunks of an array of this `shape`, which begin at the index `corner`."""

    values: Array
    corner: Shape
    shape: Shape
    chunk: Shape


class Store:
    """A folder of arrays in chunks, with a journal of the pieces that are completely in them.

    A piece's line is written once its chunks are on the disk, and holds their checksums. So a
    piece that a kill interrupts, or that has lost a chunk, is done again, and no chunk is ever
    read that differs from the one written.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._journal = folder / "journal"
        self._lock: lock.Lock | None = None
        self._layouts: dict[str, tuple[Shape, Shape, str]] = {}
        self._checksums: dict[str, int] = {}

    @classmethod
    def temporary(cls) -> Self:
        """Return a store that is deleted once neither it nor any of its arrays is in use."""
        store = cls(Path(tempfile.mkdtemp(prefix="napari-sparse-")))
        weakref.finalize(store, shutil.rmtree, store.folder, ignore_errors=True)
        return store

    def claim(self, key: str) -> None:
        """Make the folder, or take it over. What it holds is kept if it has the same `key`."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = lock.Lock(self.folder)
        self._lock.acquire()
        if not (self.folder / key).exists():
            self._empty()
            (self.folder / key).touch()

    def stage(self) -> Path:
        """Return a new folder, for files that no other job may touch."""
        assert self._lock is not None
        self._lock.check()
        (stage := self.folder / self._lock.token).mkdir()
        return stage

    def release(self) -> None:
        """Leave the folder for a later job to resume, or remove it if it holds nothing."""
        if not self._journal.exists():
            self.remove()
        elif self._lock:
            remove(self.folder / self._lock.token)
            self._lock.release()

    def remove(self) -> None:
        """Delete the folder, unless another job has taken it over."""
        if self._lock:
            if held := self._lock.held:
                self._empty()
            self._lock.release(remove=held)

    def reports(self) -> dict[int, Any]:
        """Return, by its number, what was recorded of each piece that is finished and intact."""
        lines = {}
        for line in self._journal.read_bytes().split(b"\n") if self._journal.exists() else []:
            with suppress(ValueError, TypeError):
                number, report, layouts, checksums = json.loads(line)
                lines[number] = report, layouts, checksums
        reports = {}
        for number, (report, layouts, checksums) in lines.items():
            if all(self._read(key, checksum) for key, checksum in checksums.items()):
                self._take(layouts, checksums)
                reports[number] = report
        return reports

    def save(self, number: int, report: Mapping[str, Any], parts: Mapping[str, Part]) -> None:
        """Write the arrays of a piece, and then mark it as finished."""
        if self._lock:
            self._lock.check()
        checksums = {}
        for name, part in parts.items():
            for index, values in _chunks(part):
                content = _encode(values)
                checksums[key := _key(name, index)] = zlib.crc32(content)
                self._write(self.folder / key, content, "wb")
        layouts = {name: (p.shape, p.chunk, p.values.dtype.name) for name, p in parts.items()}
        self._take(layouts, checksums)
        # The break comes first, to end a line that a kill cut short.
        line = "\n" + json.dumps([number, report, layouts, checksums])
        self._write(self._journal, line.encode(), "ab")

    def arrays(self, blanks: Mapping[str, Any]) -> dict[str, Any]:
        """Return dask arrays, which keep this store alive, by name.

        An array that some pieces lack is filled with its value in `blanks`, or else left out.
        """
        import dask.array as da

        arrays = {}
        for name, (shape, chunk, dtype) in self._layouts.items():
            chunks, token = da.core.normalize_chunks(chunk, shape), secrets.token_hex(8)
            indices = list(np.ndindex(*map(len, chunks)))
            if name in blanks or all(_key(name, index) in self._checksums for index in indices):
                fetch = partial(self._fetch, name, blanks.get(name))
                graph = {(token, *index): (partial(fetch, index),) for index in indices}
                arrays[name] = da.Array(graph, token, chunks, dtype=dtype)
        return arrays

    def _take(self, layouts: Mapping[str, Any], checksums: Mapping[str, int]) -> None:
        for name, (shape, chunk, dtype) in layouts.items():
            known, _, earlier = self._layouts.get(name, (tuple(shape), chunk, dtype))
            if known != tuple(shape):
                raise ValueError(
                    f"The frames' results differ in shape ({describe_shape(known)} and "
                    f"{describe_shape(shape)}). Process them one by one."
                )
            self._layouts[name] = known, tuple(chunk), np.result_type(earlier, dtype).name
        self._checksums |= checksums

    def _write(self, path: Path, content: bytes, mode: str) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open(mode) as file:
            file.write(content)
            # A store that is not claimed is not resumed, and need not outlast a power cut.
            if self._lock:
                file.flush()
                os.fsync(file.fileno())

    def _read(self, key: str, checksum: int) -> bytes | None:
        with suppress(OSError):
            if zlib.crc32(content := (self.folder / key).read_bytes()) == checksum:
                return content
        return None

    def _fetch(self, name: str, blank: Any, index: Shape) -> Array:
        key, (_, chunk, dtype) = _key(name, index), self._layouts[name]
        if key not in self._checksums:
            return np.full(chunk, blank, dtype)
        if (content := self._read(key, self._checksums[key])) is None:
            raise ValueError(
                f"The finished part {self.folder / key} was deleted or changed. Run the job again."
            )
        return _decode(content).astype(dtype)

    def _empty(self) -> None:
        # The journal goes first, so that a kill leaves none that lists deleted parts.
        for path in [self._journal, *self.folder.iterdir()]:
            if path.name not in lock.FILES:
                remove(path)


def _encode(values: Array) -> bytes:
    """Return a line of JSON with the type and the shape, and then the values.

    NumPy's own format is not used: it reads its header with `ast`, which in Python 3.11 fails
    now and then when two threads do so at once.
    """
    return json.dumps([values.dtype.str, values.shape]).encode() + b"\n" + values.tobytes()


def _decode(content: bytes) -> Array:
    end = content.index(b"\n")
    dtype, shape = json.loads(content[:end])
    return np.frombuffer(content, dtype, offset=end + 1).reshape(shape)


def _key(name: str, index: Shape) -> str:
    """Return the file of a chunk, named as in Zarr so that no folder gets too many entries."""
    return "/".join([name, "c", *map(str, index)])


def _chunks(part: Part) -> Iterator[tuple[Shape, Array]]:
    """Yield the index and the values of each chunk in a part."""
    chunk = np.array(part.chunk, int)
    for index in np.ndindex(*-(-np.array(part.values.shape, int) // chunk)):
        box = tuple(map(slice, chunk * index, chunk * index + chunk))
        yield tuple((part.corner // chunk + index).tolist()), part.values[box]
