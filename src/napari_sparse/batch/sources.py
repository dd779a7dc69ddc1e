"""Reading the files of one job, and fitting a step to what they hold."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_sparse.core.dataset import MICROMETRE, Dataset
from napari_sparse.io.file_names import arrange
from napari_sparse.io.reading import read
from napari_sparse.io.steps import Step
from napari_sparse.methods.base import Values

Sources = tuple[Path, ...]


def read_quietly(sources: Sources, reading: Values) -> Dataset:
    """Open files lazily. The reader's notices stay in the notes, and are reported with those."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return read(sources, lazy=True, **reading)


def open_sources(sources: Sources, step: Step, reading: Values) -> tuple[Dataset, Step]:
    """Return the dataset in some files, and the step to run on it."""
    dataset = read_quietly(sources, reading)
    if step.method.stacked and len(sources) == dataset.data.shape[0] > 1:
        dataset = _in_meant_order(dataset, sources, step.options.get("z"))
    if step.calibration and set(dataset.units) == {MICROMETRE}:
        step = step.override(step.calibration, {})
    if "valid" in step.stored and _has_flags(dataset):
        # A recipe's flags were about the vectors of the field that it was made on.
        step = replace(step, inputs={k: v for k, v in step.inputs.items() if k != "valid"})
        dataset = _noting(dataset, "Used the file's own flags, not the recipe's valid mask.")
    return dataset, step


def _in_meant_order(dataset: Dataset, sources: Sources, z: object) -> Dataset:
    """Undo the reader's sorting where the user has listed the planes to match --z or the PSFs.

    An alphabetical list comes from a wildcard, and names that give z speak for themselves.
    """
    found = arrange(sources)
    ranks = [found.paths.index(path) for path in sources]
    if ranks == sorted(ranks):
        return dataset
    if found.z:
        listed = isinstance(z, list | tuple) and len(z) == len(ranks)
        meant = listed and np.array_equal(np.argsort(np.array(z, float)), np.argsort(ranks))
    else:
        meant = all(list(sources) != sorted(sources, key=key) for key in (str, _as_a_locale_sorts))
    if not meant:
        return _noting(dataset, f"The planes are {', '.join(each.name for each in found.paths)}.")
    kept = {k: v for k, v in dataset.metadata.items() if k not in ("z", "notes")}
    return replace(dataset, data=dataset.data[ranks], metadata=kept)


def _as_a_locale_sorts(path: object) -> str:
    return "".join(filter(str.isalnum, str(path).casefold()))


def _has_flags(dataset: Dataset) -> bool:
    if dataset.valid is None:
        return False
    return bool((np.isfinite(dataset.data).all(-1) & ~dataset.valid).any())


def _noting(dataset: Dataset, note: str) -> Dataset:
    notes = [*dataset.metadata.get("notes", ()), note]
    return replace(dataset, metadata={**dataset.metadata, "notes": notes})
