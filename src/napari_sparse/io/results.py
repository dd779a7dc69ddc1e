"""A method's result as the dataset that is saved."""

from dataclasses import replace

from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.methods import METHODS, get_method
from napari_sparse.methods.base import Result


def dataset_of(result: Result, like: Dataset | None) -> Dataset:
    """Return a result as a command would save it, given the dataset that it was made from."""
    step = result.recipe["steps"][-1]
    frame = like or Dataset(result.data, _axes(result))
    if step["method"] in METHODS:
        method = get_method(step["method"])
        try:
            output = method.dataset_of(frame, result, method.settings.create(step["settings"]))
        except ValueError as error:
            raise ValueError(
                f"The result does not fit the axes {frame.axes}. Give as `like` the frame that "
                f"was solved, such as dataset.at({{'T': 0}}). {error}"
            ) from error
    else:
        fits = frame.data.shape == result.data.shape
        output = frame.with_data(result.data, frame.axes if fits else _axes(result))
        output = replace(output, metadata={**output.metadata, "warnings": list(result.warnings)})
    return replace(output, metadata={**output.metadata, "recipe": result.recipe})


def _axes(result: Result) -> str:
    """Return the axes of a result whose input is not at hand."""
    step, shape = result.recipe["steps"][-1], result.data.shape
    if step["method"] == "unmix":
        return "C" + default_axes(len(shape) - 1)
    if step["method"] != "flow":
        return default_axes(len(shape))
    if (layout := step["settings"].get("layout", "auto")) != "auto":
        return layout
    if len(shape) < 3 or shape[-1] not in (2, 3):
        return default_axes(len(shape))
    return ("TZYXV" if shape[-1] == 3 or len(shape) > 4 else "TYXV")[-len(shape) :]
