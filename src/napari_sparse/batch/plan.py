"""Dividing a dataset into the frames and tiles that are solved one by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_sparse.batch.memory import format_size
from napari_sparse.batch.replay import ByChannel, Replay
from napari_sparse.batch.tiles import Box, Shape, Tile, Tiling, plan_tiles, typical_tile
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.digest import digest
from napari_sparse.core.settings import Settings
from napari_sparse.io.limits import describe_shape
from napari_sparse.io.steps import Step
from napari_sparse.methods.base import Values
from napari_sparse.methods.series import Position, channels


@dataclass(frozen=True, eq=False)
class Piece:
    """A frame or a tile. It takes automatic settings from the piece numbered `pilot`.

    One piece `leads` each frame: the frame itself, or one of its tiles. It takes the choices of
    series scope from its pilot, and makes those of frame scope. The frame's other tiles take all.
    """

    number: int
    position: dict[str, int]
    tile: Tile | None = None
    pilot: int | None = None
    leads: bool = True


class Loaded(NamedTuple):
    """A piece in memory, with the digest of its whole frame where a recipe can use one."""

    frame: Dataset
    settings: Settings
    inputs: Values
    digest: str | None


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
    shared
        For each channel, choices made earlier: in a widget, or on another file of the experiment.
    """

    def __init__(
        self, dataset: Dataset, step: Step, memory: float, shared: ByChannel | None = None
    ) -> None:
        self.dataset, self.step, self.shared = dataset, step, shared or {}
        if not dataset.data.size:
            raise ValueError(f"There is nothing to work on: the shape is {dataset.data.shape}.")
        self.axes = step.method.frame_axes(dataset, step.options, step.inputs)
        self.outer = {axis: size for axis, size in dataset.sizes.items() if axis not in self.axes}
        self.replay = Replay(step, list(dataset.positions(self.axes)))
        # A stand-in that takes no memory gives the settings before anything is read.
        self._blank = replace(dataset, data=np.broadcast_to(np.float32(0), dataset.data.shape))
        self.tiling: Tiling | None = None
        self.need = self._fit(memory)

    def pieces(self) -> list[Piece]:
        """Return the pieces, each pilot before those that follow it."""
        tiles: Sequence[Tile | None] = self.tiling.tiles() if self.tiling else [None]
        pieces: list[Piece] = []
        for positions in channels(self.dataset, self.axes):
            chosen = self._leader(positions)
            leader = len(pieces) + chosen
            for position in positions:
                first = len(pieces) + chosen % len(tiles)
                for number, tile in enumerate(tiles, len(pieces)):
                    pilot = first if number != first else leader if number != leader else None
                    pieces.append(Piece(number, position, tile, pilot, number == first))
        return sorted(pieces, key=lambda piece: (not piece.leads, piece.pilot is not None))

    def read(self, piece: Piece, chosen: Values) -> Loaded:
        """Read a piece, and return it with its inputs and its settings, `chosen` among them."""
        method, position = self.step.method, piece.position
        frame, settings, inputs = self._prepare(
            self._blank if piece.tile else self.dataset, position
        )
        whole = self.dataset.at(position).data if piece.tile else frame.data
        known = None
        if piece.leads:
            known = digest(whole) if method.settings.of_frame() else None
            chosen = {**chosen, **self._known(position, known)}
        settings = _changed(settings, chosen)
        if piece.tile:
            box = piece.tile.box
            # Given a sample of the whole frame, a tile chooses what an untiled run would.
            sample = method.sample(whole, settings, inputs) if piece.leads else {}
            aligned = [each.name for each in method.inputs if each.aligned or each.kind == "mask"]
            inputs = {
                k: _crop(v, whole.shape, box) if k in aligned else v for k, v in inputs.items()
            }
            frame, inputs = replace(frame, data=np.asarray(whole[box])), {**inputs, **sample}
        return Loaded(frame, settings, _in_memory(inputs), known)

    def _known(self, position: Position, digest: str | None) -> Values:
        shared = self.shared.get(position.get("C", 0), {})
        return {**shared, **self.replay.recalled(position, digest)}

    def _prepare(self, dataset: Dataset, position: Position) -> tuple[Dataset, Settings, Values]:
        return self.step.method.prepare(dataset, position, self.replay.options, self.step.inputs)

    def _leader(self, positions: list[Position]) -> int:
        """Return which of the pieces of a channel's frames makes the choices for all."""
        if self.tiling is None:
            return self.step.method.leader(self.dataset, positions) if len(positions) > 1 else 0
        frames = [self.dataset.at(each).data for each in positions]
        return typical_tile(frames, self.tiling.tiles())

    def _fit(self, memory: float) -> int:
        """Cut tiles if any channel needs them, since each has its own PSF. Return the need."""
        method, per_channel = self.step.method, []
        for position, *_ in channels(self.dataset, self.axes):
            frame, settings, inputs = self._prepare(self._blank, position)
            per_channel.append((_changed(settings, self._known(position, None)), inputs))
        shape = frame.data.shape

        def need(shape: Shape) -> int:
            return max(method.memory(shape, *each) for each in per_channel)

        if (whole := need(shape)) <= memory:
            return whole
        problem = f"A frame of {describe_shape(shape)} needs about {format_size(whole)}"
        limit = f"and the limit is {format_size(memory)}. Raise --memory, free some memory"
        halos: list[Any] = [method.halo(shape, *each) for each in per_channel]
        if None in halos:
            raise ValueError(f"{problem} of memory, {limit}, or crop or bin the data.")
        halo = tuple(map(int, np.max(halos, axis=0)))
        self.tiling = plan_tiles(shape, halo, lambda box: need(box) <= memory)
        if (least := need(self.tiling.largest)) > memory:
            raise ValueError(
                f"{problem} of memory, or {format_size(least)} in the smallest tiles, {limit}, "
                "or crop the PSF."
            )
        return least


def _changed(settings: Settings, changes: Values) -> Settings:
    return settings.create({**settings.model_dump(), **changes}) if changes else settings


def _in_memory(inputs: Values) -> Values:
    return {name: np.asarray(v) if hasattr(v, "dask") else v for name, v in inputs.items()}


def _crop(value: Any, shape: Shape, box: Box) -> Any:
    """Cut a tile from an input on the frame's grid, which may lack the leading axes."""
    array = value if hasattr(value, "shape") else np.asarray(value)
    return np.broadcast_to(array, shape)[box] if array.ndim else value
