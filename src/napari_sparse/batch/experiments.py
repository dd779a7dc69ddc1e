"""Which files are one experiment, so that one of them makes the choices for the others."""

import os
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from napari_sparse.batch.replay import ByChannel
from napari_sparse.batch.sources import Sources, read_quietly
from napari_sparse.batch.targets import Target
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.images.optics import PER_CHANNEL
from napari_sparse.io.steps import Step
from napari_sparse.methods.base import Values
from napari_sparse.tuning.samples import contrast, typical

Share = Literal["numbered", "all", "none"]

# Of a longer series, a plane of this many files is read to find a typical one.
_MOST_READ = 16
# A stage reports its z with a little jitter, as a share of the largest value.
_SAME_OPTICS = 0.02
_OPTICS = ("channel_names", "na", *PER_CHANNEL)
# A number, unless it counts channels, as in ch2 or w1, or is a wavelength, as in 488nm.
_NUMBER = re.compile(r"(?<![a-z])(?:c|ch|channel|w)[ _=-]*\d+|\d+ ?nm|(\d+)")


@dataclass(frozen=True, eq=False)
class Acquisition:
    """What files must have in common for the same choices to suit them."""

    layout: Hashable
    optics: Values

    @classmethod
    def of(cls, dataset: Dataset, step: Step) -> Self:
        """Describe a dataset without reading it."""
        axes = step.method.frame_axes(dataset, step.options, step.inputs)
        frame = dataset.at({axis: 0 for axis in dataset.axes if axis not in axes})
        layout = frame.axes, frame.data.shape, frame.data.dtype, dataset.sizes.get("C", 1)
        stated = {name: dataset.metadata.get(name) for name in _OPTICS}
        return cls(layout, {**stated, "spacing": frame.spacing, **step.method.calibration(frame)})

    def matches(self, other: "Acquisition") -> bool:
        """Tell whether the frames have one shape and type, and the files state the same optics."""
        if self.layout != other.layout or self.optics.keys() != other.optics.keys():
            return False
        return all(_close(value, other.optics[name]) for name, value in self.optics.items())


@dataclass(frozen=True, eq=False)
class Leader:
    """The file that has made an experiment's choices of series scope, and its warnings on them."""

    name: str
    acquisition: Acquisition
    choices: ByChannel
    warnings: Sequence[str]


class Experiments:
    """The leaders so far, for each step of a recipe.

    `share` says which files may be one experiment, if they were also acquired alike: those whose
    paths differ only in numbers, all, or none.
    """

    def __init__(self, share: Share = "numbered") -> None:
        self.share = share
        self._leaders: dict[Hashable, dict[Hashable, list[Leader]]] = {}

    def family(self, target: Target) -> Hashable:
        """Return what the names of one experiment's files have in common."""
        if self.share == "numbered":
            path = os.path.abspath(target.sources[0]).lower()  # noqa: PTH100
            return _NUMBER.sub(lambda match: "#" if match[1] else match[0], path)
        return "all" if self.share == "all" else target

    def has_leaders(self, step: int, target: Target) -> bool:
        """Tell whether any file of a target's family has made choices."""
        return (step, self.family(target)) in self._leaders

    def leader(self, step: int, target: Target, acquisition: Acquisition) -> Leader | None:
        """Return the leader that a file follows, if there is one yet."""
        leaders = self._leaders.get((step, self.family(target)), {}).get(acquisition.layout, ())
        return next((each for each in leaders if each.acquisition.matches(acquisition)), None)

    def add(self, step: int, target: Target, leader: Leader) -> None:
        """Let later files of the same experiment follow this one."""
        if self.share != "none":
            by_layout = self._leaders.setdefault((step, self.family(target)), {})
            by_layout.setdefault(leader.acquisition.layout, []).append(leader)

    def families(self, targets: Sequence[Target]) -> list[list[Target]]:
        """Return the targets that may belong together, in their order."""
        families: dict[Hashable, list[Target]] = {}
        for target in targets:
            families.setdefault(self.family(target), []).append(target)
        return list(families.values())


def typical_file(files: Sequence[Sources], reading: Values) -> int:
    """Return which of the files has a middle plane of typical contrast."""
    if len(files) == 1:
        return 0
    sampled = np.unique(np.linspace(0, len(files) - 1, _MOST_READ).astype(int))
    contrasts = np.array([_contrast(files[index], reading) for index in sampled])
    return int(sampled[typical(contrasts, 1)[0]])


def _contrast(sources: Sources, reading: Values) -> float:
    # A file that cannot be read fails later, as a job of its own.
    with suppress(Exception):
        dataset = read_quietly(sources, reading)
        middle = {axis: size // 2 for axis, size in dataset.sizes.items() if axis not in "YXV"}
        return contrast(np.asarray(dataset.at(middle).data))
    return 0.0


def _close(first: Any, second: Any) -> bool:
    if repr(first) == repr(second):
        return True
    try:
        a, b = np.asarray(first, float), np.asarray(second, float)
    except (TypeError, ValueError):
        return False
    return a.shape == b.shape and bool(np.all(abs(a - b) <= _SAME_OPTICS * abs(a).max(initial=0)))
