"""The way from a dataset back to a vector field in its source's axes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import GRID_AXES, PIXEL, Dataset
from napari_sparse.io.deferred import in_memory
from napari_sparse.io.flows.field import COMPONENTS, Field, component_order, source_frame
from napari_sparse.io.flows.quality import split_extras


def in_usual_order(flow: Dataset) -> Dataset:
    """Return a flow with axes such as XYZTV as TZYXV, with its components in that order too."""
    axes = "".join(axis for axis in "TZYXV" if axis in flow.axes)
    count = len(flow.grid_axes)
    if len(axes) < len(flow.axes) or axes == flow.axes or flow.sizes.get("V", 0) < count:
        return flow
    order = [flow.axes.index(axis) for axis in axes]
    along = [flow.grid_axes.index(axis) for axis in axes if axis in GRID_AXES]
    along += range(count, flow.sizes["V"])

    def turned(array: Any) -> Any:
        if getattr(array, "shape", None) == flow.data.shape[:-1]:
            return array.transpose(order[:-1])
        whole = getattr(array, "shape", None) == flow.data.shape
        return array.transpose(order)[..., along] if whole else array

    names, signs = source_frame(flow.axes, flow.metadata)
    names = "".join(names[index] for index in along[:count])
    frame = {"names": names, "signs": [signs[name] for name in names]}
    return replace(
        flow.with_data(turned(flow.data), axes),
        valid=turned(flow.valid),
        domain=turned(flow.domain),
        extras={name: turned(array) for name, array in flow.extras.items()},
        metadata={**flow.metadata, "source_frame": flow.metadata.get("source_frame", {}) | frame},
    )


def to_source(dataset: Dataset) -> Field:
    """Return a flow in its source's axes and signs. Its arrays keep their order, and stay lazy."""
    grid, count = dataset.grid_axes, dataset.data.shape[-1]
    if dataset.axes.removeprefix("T") != grid + "V" or not 2 <= len(grid) <= count <= 3:
        raise ValueError(
            "This format holds a vector field with two or three axes of space, T if any, and 2 or "
            f"3 components; these are {dataset.axes} {dataset.data.shape}. Write .tif or .zarr."
        )
    names, signs = source_frame(dataset.axes, dataset.metadata)
    steps = zip(names, grid, dataset.origin, dataset.spacing, strict=True)
    # Adding zero turns -0 into 0: "0 -0" would read as a missing vector.
    lines = {
        name: signs[name] * (start + step * np.arange(dataset.sizes[axis])) + 0.0
        for name, axis, start, step in steps
    }
    components = {
        name: signs.get(name, 1) * dataset.data[..., index] + 0.0
        for index, name in enumerate(component_order(names)[:count])
    }
    present = np.isfinite(dataset.data).all(-1)
    parts = "".join(COMPONENTS[name] for name in components)
    return Field(
        lines,
        dict(sorted(components.items())),
        valid=present if dataset.valid is None else present & (dataset.valid != 0),
        domain=None if dataset.domain is None else np.ones_like(present) & (dataset.domain != 0),
        extras=split_extras(dataset.extras, dataset.data.shape, parts),
        units={n: unit for n, unit in zip(names, dataset.units, strict=True) if unit != PIXEL},
        signs=signs,
        metadata=dataset.metadata,
    )


def source_frames(dataset: Dataset) -> Iterator[Field]:
    """Yield each time point of a flow in its source's axes, computing lazy data once."""
    for position in dataset.positions(GRID_AXES + "V"):
        yield to_source(in_memory(dataset.at(position)))
