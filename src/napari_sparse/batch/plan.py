"""Dividing a dataset into the frames and tiles that are solved one by one."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse.batch.memory import format_size
from napari_sparse.batch.tiles import Box, Shape, Tile, Tiling, plan_tiles, typical_tile
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.settings import Settings
from napari_sparse.io.limits import describe_shape
from napari_sparse.io.recipes import Step
from napari_sparse.methods.base import Values
from napari_sparse.methods.series import channels


@dataclass(frozen=True, eq=False)
class Piece:
    """A frame or a tile. It takes its automatic settings from the piece numbered `pilot`."""

    number: int
    position: dict[str, int]
    tile: Tile | None = None
    pilot: int | None = None


class Plan:
    """The pieces of one step on one dataset. Making it refuses what is wrong or cannot fit.

    Attributes
    ----------
    axes, outer
        The axes of one frame, and the lengths of the axes that are looped over.
    tiling
        How each frame is cut, or None if it fits in `memory` bytes.
    need
        The bytes that one piece needs.
    """

    def __init__(self, dataset: Dataset, step: Step, memory: float) -> None:
        self.dataset, self.step = dataset, step
        if not dataset.data.size:
            raise ValueError(f"There is nothing to work on: the shape is {dataset.data.shape}.")
        self.axes = step.method.frame_axes(dataset, step.options, step.inputs)
        self.outer = {axis: size for axis, size in dataset.sizes.items() if axis not in self.axes}
        self.tiling: Tiling | None = None
        # A stand-in that takes no memory gives the settings before anything is read.
        self._blank = replace(dataset, data=np.broadcast_to(np.float32(0), dataset.data.shape))
        first = dict.fromkeys(self.outer, 0)
        frame, settings, inputs = step.method.prepare(self._blank, first, step.options, step.inputs)
        self.need = self._fit(frame.data.shape, settings, inputs, memory)

    def pieces(self) -> list[Piece]:
        """Return the pieces, each pilot before those that follow it."""
        tiles: Sequence[Tile | None] = self.tiling.tiles() if self.tiling else [None]
        pieces: list[Piece] = []
        for positions in channels(self.dataset, self.axes):
            pilot = len(pieces) + self._pilot(positions)
            for position, tile in itertools.product(positions, tiles):
                number = len(pieces)
                pieces.append(Piece(number, position, tile, None if number == pilot else pilot))
        return sorted(pieces, key=lambda piece: piece.pilot is not None)

    def read(self, piece: Piece, chosen: Values) -> tuple[Dataset, Settings, Values]:
        """Read a piece, and return it with its inputs and its settings, `chosen` among them."""
        step = self.step
        method: Any = step.method
        dataset = self._blank if piece.tile else self.dataset
        frame, settings, inputs = method.prepare(dataset, piece.position, step.options, step.inputs)
        if chosen:
            own = {"saturation"} if piece.tile else method.settings.of_frame()
            shared = {k: v for k, v in chosen.items() if k not in own}
            settings = method.settings.create(settings.model_dump() | shared)
        if piece.tile:
            whole, box = self.dataset.at(piece.position).data, piece.tile.box
            # Given a sample of the whole frame, the pilot chooses what an untiled run would.
            sample = method.sample(whole, settings, inputs) if piece.pilot is None else {}
            aligned = [each.name for each in method.inputs if each.aligned or each.kind == "mask"]
            inputs = {
                k: _crop(v, whole.shape, box) if k in aligned else v for k, v in inputs.items()
            }
            frame, inputs = replace(frame, data=np.asarray(whole[box])), {**inputs, **sample}
        return frame, settings, _loaded(inputs)

    def _pilot(self, positions: list[dict[str, int]]) -> int:
        """Return which of the pieces of a group of frames makes the choices for all."""
        method: Any = self.step.method
        if self.tiling is None:
            return method.leader(self.dataset, positions) if len(positions) > 1 else 0
        frames, tiles = [self.dataset.at(each).data for each in positions], self.tiling.tiles()
        return typical_tile(frames, tiles)

    def _fit(self, shape: Shape, settings: Settings, inputs: Values, memory: float) -> int:
        method = self.step.method

        def need(shape: Shape) -> int:
            return method.memory(shape, settings, inputs)

        if need(shape) <= memory:
            return need(shape)
        problem = f"A frame of {describe_shape(shape)} needs about {format_size(need(shape))}"
        limit = f"and the limit is {format_size(memory)}. Raise --memory, free some memory"
        if (overlap := method.halo(shape, settings, inputs)) is None:
            raise ValueError(f"{problem} of memory, {limit}, or crop or bin the data.")
        halo = tuple(map(int, overlap))
        self.tiling = plan_tiles(shape, halo, lambda box: need(box) <= memory)
        if (least := need(self.tiling.largest)) > memory:
            raise ValueError(
                f"{problem} of memory, or {format_size(least)} in the smallest tiles, {limit}, "
                "or crop the PSF."
            )
        return least


def _loaded(inputs: Values) -> Values:
    return {name: np.asarray(v) if hasattr(v, "dask") else v for name, v in inputs.items()}


def _crop(value: Any, shape: Shape, box: Box) -> Any:
    """Cut a tile from an input on the frame's grid, which may lack the leading axes."""
    array = value if hasattr(value, "shape") else np.asarray(value)
    return np.broadcast_to(array, shape)[box] if array.ndim else value
