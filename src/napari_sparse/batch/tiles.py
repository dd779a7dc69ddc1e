"""Cutting a frame that is too large for the memory into overlapping tiles."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Box = tuple[slice, ...]

# Below this, a tile's own pixels are too few to be worth its halo and its start-up.
_SMALLEST_CORE = 16
# Enough to rank the tiles of any volume, without reading all of it twice.
_MOST_SAMPLED = 32


@dataclass(frozen=True, eq=False)
class Tile:
    """The `box` of a frame that is solved, and the `core` inside it that is kept."""

    core: Box
    box: Box

    @property
    def kept(self) -> Box:
        """The core, counted from the corner of the box."""
        pairs = zip(self.core, self.box, strict=True)
        return tuple(slice(core.start - box.start, core.stop - box.start) for core, box in pairs)


@dataclass(frozen=True)
class Tiling:
    """A grid of tiles with cores of one shape, each widened by `halo` on every inner side."""

    shape: Shape
    halo: Shape
    core: Shape

    @property
    def largest(self) -> Shape:
        """The shape of the largest box."""
        return tuple(max(box.stop - box.start for _, box in cuts) for cuts in self._cuts())

    @property
    def work(self) -> int:
        """The number of pixels solved in all, halos included."""
        return math.prod(sum(box.stop - box.start for _, box in cuts) for cuts in self._cuts())

    def tiles(self) -> list[Tile]:
        """Return the tiles, whose cores cover the frame once."""
        return [Tile(*zip(*cuts, strict=True)) for cuts in itertools.product(*self._cuts())]

    def finer(self, axis: int) -> "Tiling | None":
        """Return the next tiling with smaller boxes along an axis, if there is a sensible one."""
        size, smallest = self.shape[axis], max(self.halo[axis] // 2, _SMALLEST_CORE)
        for count in range(math.ceil(size / self.core[axis]) + 1, size // smallest + 1):
            core = (*self.core[:axis], math.ceil(size / count), *self.core[axis + 1 :])
            if (tiling := Tiling(self.shape, self.halo, core)).largest[axis] < self.largest[axis]:
                return tiling
        return None

    def _cuts(self) -> list[list[tuple[slice, slice]]]:
        return [
            [
                (
                    slice(at, min(at + core, size)),
                    slice(max(at - halo, 0), min(at + core + halo, size)),
                )
                for at in range(0, size, core)
            ]
            for size, halo, core in zip(self.shape, self.halo, self.core, strict=True)
        ]


def plan_tiles(shape: Shape, halo: Shape, fits: Callable[[Shape], bool]) -> Tiling:
    """Return a tiling with little overlap whose boxes fit, or else the finest that there is."""
    tiling = Tiling(shape, halo, shape)
    while not fits(tiling.largest):
        choices = [finer for axis in range(len(shape)) if (finer := tiling.finer(axis))]
        if not choices:
            break
        fitting = [each for each in choices if fits(each.largest)]
        prices = [(each.work if fitting else _price(tiling, each)) for each in fitting or choices]
        tiling = (fitting or choices)[int(np.argmin(prices))]
    return tiling


def _price(coarse: Tiling, fine: Tiling) -> float:
    """Return the work that is added for the memory that is saved."""
    saved = math.prod(coarse.largest) / math.prod(fine.largest)
    return math.log(fine.work / coarse.work) / math.log(saved)


def typical_tile(frames: Sequence[Any], tiles: Sequence[Tile]) -> int:
    """Return the tile of average contrast, to choose τ on, counting through the frames.

    The error of the whole is the sum over its tiles, so bright tiles count most: the mean of the
    variances is matched, not their median, which in a sparse volume is that of the background.
    """
    boxes = list(itertools.product(frames, (tile.box for tile in tiles)))
    sampled = sorted(np.random.default_rng(0).permutation(len(boxes))[:_MOST_SAMPLED])
    parts = (np.asarray(frame[box], np.float32) for frame, box in (boxes[i] for i in sampled))
    variances = np.nan_to_num([part.var() for part in parts]).clip(np.finfo(np.float32).tiny)
    return int(sampled[np.argmin(np.abs(np.log(variances) - np.log(variances.mean())))])
