"""What the results of a batch are called, and which files each is made from."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_sparse.batch.grouping import is_plain_folder
from napari_sparse.batch.sources import Sources
from napari_sparse.io.recipes import Recipe
from napari_sparse.io.writing import SUFFIXES
from napari_sparse.methods.base import Method

FORMATS = {"tif": ".ome.tif", "zarr": ".ome.zarr", "npz": ".npz", "csv": ".csv", "vti": ".vti"}
_FLOW_ONLY = (".csv", ".vti")


@dataclass(frozen=True)
class Target:
    """The files that are read as one dataset, and where each step's result goes."""

    sources: Sources
    outputs: tuple[Path, ...]

    @property
    def name(self) -> str:
        """What messages call this job."""
        first, *others = self.sources
        return f"{first} and {len(others)} more" if others else str(first)


def stem(path: Path) -> str:
    """Return a name without its suffix, also where that is double, as in .ome.tif or .nii.gz."""
    name = Path(os.path.abspath(path)).name  # noqa: PTH100 (a link keeps its own name)
    if is_plain_folder(path):
        return name
    return Path(name.removesuffix(".gz")).stem.removesuffix(".ome")


def names_a_file(output: Path) -> bool:
    """Tell whether OUTPUT is one result rather than a folder of them."""
    return output.suffix.lower() in SUFFIXES


def single_target(inputs: Sequence[Path], output: Path, recipe: Recipe) -> Target:
    """Return the job that reads all inputs as one dataset. Earlier steps are written beside it."""
    suffix, method = output.suffix.lower(), recipe.steps[-1].method
    if not (suffix == ".csv" and method.output == "labels"):
        _check_suffix(suffix, method)
    *earlier, _ = outputs_for(output.with_name(stem(output)), recipe, None)
    return Target(tuple(inputs), (*earlier, output))


def folder_targets(
    groups: Sequence[Sources], folder: Path, recipe: Recipe, form: str | None
) -> list[Target]:
    """Return one job for each group of files, with results named after it and the method."""
    names = [stem(group[0]) for group in groups]
    # Equal names from different folders, as of positions, are told apart by those folders.
    taken = Counter(name.casefold() for name in names)
    clashing = [i for i, name in enumerate(names) if taken[name.casefold()] > 1]
    paths = [Path(os.path.abspath(groups[i][0])) for i in clashing]  # noqa: PTH100
    root = os.path.commonpath([path.parent for path in paths]) if paths else ""
    siblings = Counter((path.parent, stem(path).casefold()) for path in paths)
    for index, path in zip(clashing, paths, strict=True):
        own = path.name if siblings[path.parent, stem(path).casefold()] > 1 else stem(path)
        names[index] = "_".join([*path.parent.relative_to(root).parts, own.replace(".", "_")])
    if twice := [name for name, count in Counter(map(str.casefold, names)).items() if count > 1]:
        raise ValueError(f"Two inputs would share the result {twice[0]!r}. Rename one of them.")
    pairs = zip(groups, names, strict=True)
    return [Target(group, outputs_for(folder / name, recipe, form)) for group, name in pairs]


def outputs_for(base: Path, recipe: Recipe, form: str | None) -> tuple[Path, ...]:
    """Return the path of each step's result, such as cells_phase.ome.tif for the base cells."""
    outputs = []
    seen: Counter[str] = Counter()
    for method in (step.method for step in recipe.steps):
        seen[method.name] += 1
        suffix = FORMATS[form or ("npz" if method.output == "vectors" else "tif")]
        _check_suffix(suffix, method)
        again = seen[method.name] if seen[method.name] > 1 else ""
        outputs.append(base.with_name(f"{base.name}_{method.name}{again}{suffix}"))
    return tuple(outputs)


def _check_suffix(suffix: str, method: Method[Any]) -> None:
    if suffix in _FLOW_ONLY and method.output != "vectors":
        raise ValueError(f"{method.name} makes an image, which {suffix} cannot hold. Use .tif.")
