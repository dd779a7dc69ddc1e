"""A series is one experiment: one frame makes the choices of series scope, and the others follow.

The functions use the loop here. The batch, and with it the widgets, spreads the same order of
work over workers.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.base import Callback, Method, Result, Values

Position = dict[str, int]


def channels(dataset: Dataset, frame_axes: str) -> list[list[Position]]:
    """Return the frames that share their choices: all those of one channel."""
    positions = list(dataset.positions(frame_axes))
    count = 1 if "C" in frame_axes else dataset.sizes.get("C", 1)
    return [[each for each in positions if each.get("C", 0) == index] for index in range(count)]


def shared_choices(method: Method[Any], step: Mapping[str, Any]) -> dict[str, Any]:
    """Return those automatic choices in a recipe's step that hold for the whole series."""
    own = method.settings.of_frame()
    return {name: step["settings"][name] for name in step["automatic"] if name not in own}


def solve_series(
    method: Method[Any],
    dataset: Dataset,
    options: Values,
    inputs: Values,
    callback: Callback | None = None,
) -> Iterator[tuple[Position, Result, bool]]:
    """Yield each frame's position and result, and whether it chose for its channel."""
    for positions in channels(dataset, method.frame_axes(dataset, options, inputs)):
        positions.insert(0, positions.pop(method.leader(dataset, positions)))
        shared: Values = {}
        for position in positions:
            frame, settings, arrays = method.prepare(dataset, position, options, inputs)
            result = method.solve(frame.data, {**dict(settings), **shared}, arrays, callback)
            if leads := position is positions[0]:
                shared = shared_choices(method, result.recipe["steps"][0])
            yield position, result, leads
