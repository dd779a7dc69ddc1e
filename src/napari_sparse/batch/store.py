"""Finished frames and tiles on disk, where they take no memory and outlive a killed job."""

import json
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import psutil

from napari_sparse.core.arrays import Array
from napari_sparse.io.deferred import Deferred, Index


class Store:
    """A folder of zarr arrays, with a journal of the pieces that are completely in them.

    A piece's line is written after its arrays, so a piece that a kill interrupts is done again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._journal = folder / "journal"
        self._owner = folder / "owner"
        self._arrays: dict[str, Any] = {}

    @classmethod
    def temporary(cls) -> Self:
        """Return a store that is deleted once neither it nor any of its arrays is in use."""
        store = cls(Path(tempfile.mkdtemp(prefix="napari-sparse-")))
        weakref.finalize(store, shutil.rmtree, store.folder, ignore_errors=True)
        return store

    def claim(self, key: str) -> None:
        """Make the folder, or take it over. What it holds is kept if it has the same `key`."""
        if (pid := self._living_owner()) is not None:
            raise ValueError(f"Process {pid} is already computing this result. Let it finish.")
        if not (self.folder / key).exists():
            self.remove()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._owner.write_text(_identity(psutil.Process()))
        (self.folder / key).touch()

    def release(self) -> None:
        """Leave the folder for a later job to resume, or remove it if it holds nothing."""
        if self._journal.exists():
            self._owner.unlink(missing_ok=True)
        else:
            self.remove()

    def remove(self) -> None:
        """Delete the folder."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def reports(self) -> dict[int, Any]:
        """Return what was recorded of each finished piece, by its number."""
        reports = {}
        for line in self._journal.read_bytes().split(b"\n") if self._journal.exists() else []:
            with suppress(ValueError):
                number, report = json.loads(line)
                reports[number] = report
        return reports

    def record(self, number: int, report: Mapping[str, Any]) -> None:
        """Mark a piece as finished."""
        with self._journal.open("a", encoding="ascii") as journal:
            # The break comes first, to end a line that a kill cut short.
            journal.write("\n" + json.dumps([number, report]))

    def put(
        self, name: str, index: Any, values: Array, shape: tuple[int, ...], chunks: tuple[int, ...]
    ) -> None:
        """Write part of an array, which is made with this shape and chunks if it is new."""
        import zarr
        from zarr.codecs import BytesCodec

        if name not in self._arrays:
            self._arrays[name] = zarr.open_array(
                self.folder / name,
                mode="a",
                shape=shape,
                chunks=chunks,
                dtype=values.dtype,
                codecs=[BytesCodec()],
            )
        self._arrays[name][index] = values

    def get(self, name: str) -> Any:
        """Return an array as a dask array, which keeps this store alive."""
        import dask.array as da
        import zarr

        array = self._arrays[name] = zarr.open_array(self.folder / name, mode="r")
        lazy = Deferred(array.shape, array.dtype, partial(self._fetch, name))
        meta = np.empty((0,) * array.ndim, array.dtype)
        return da.from_array(lazy, array.chunks, name=False, fancy=False, meta=meta)

    def _fetch(self, name: str, index: Index) -> Array:
        return self._arrays[name][index]

    def _living_owner(self) -> int | None:
        with suppress(OSError, ValueError, psutil.Error):
            owner = self._owner.read_text()
            process = psutil.Process(int(owner.partition(" ")[0]))
            if owner == _identity(process) and process.status() != psutil.STATUS_ZOMBIE:
                return process.pid
        return None


def _identity(process: psutil.Process) -> str:
    # The time tells a process from a later one that was given the same number.
    return f"{process.pid} {process.create_time():.0f}"
