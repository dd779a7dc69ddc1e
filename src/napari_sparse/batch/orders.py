"""Which files make one job, and what its results are called."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_sparse.batch.sources import Sources, read_quietly
from napari_sparse.io.file_names import arrange, natural_order
from napari_sparse.io.formats import TEXT_SUFFIXES, TIFF_SUFFIXES, is_zarr
from napari_sparse.io.images.tiff import joined_files
from napari_sparse.io.reading import is_readable
from napari_sparse.io.recipes import Recipe
from napari_sparse.io.writing import SUFFIXES
from napari_sparse.methods.base import Method, Values

FORMATS = {"tif": ".ome.tif", "zarr": ".ome.zarr", "npz": ".npz", "csv": ".csv", "vti": ".vti"}
_FLOW_ONLY = (".csv", ".vti")


@dataclass(frozen=True)
class Order:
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


def single_order(inputs: Sequence[Path], output: Path, recipe: Recipe) -> Order:
    """Return the job that reads all inputs as one dataset. Earlier steps are written beside it."""
    suffix, method = output.suffix.lower(), recipe.steps[-1].method
    if not (suffix == ".csv" and method.output == "labels"):
        _check_suffix(suffix, method)
    *earlier, _ = outputs_for(output.with_name(stem(output)), recipe, None)
    return Order(tuple(inputs), (*earlier, output))


def folder_orders(
    groups: Sequence[Sources], folder: Path, recipe: Recipe, form: str | None
) -> list[Order]:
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
    return [Order(group, outputs_for(folder / name, recipe, form)) for group, name in pairs]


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


def group_inputs(
    inputs: Sequence[Path], method: Method[Any], reading: Values, ignored: Iterable[Path] = ()
) -> list[Sources]:
    """Return the files of each job: one each, but for the planes of a stack.

    A folder stands for its files, apart from the `ignored`.
    """
    inputs = list(dict.fromkeys(inputs))
    if method.stacked and len(inputs) > 1 and all(is_plane(path, reading) for path in inputs):
        return [tuple(inputs)]
    groups: list[Sources] = []
    for path in inputs:
        if not is_plain_folder(path):
            groups.append((path,))
        elif not (files := list_folder(path, method, ignored)):
            raise ValueError(f"There is no file in {path} that {method.name} can read.")
        elif _is_one_stack(files, method, reading):
            groups.append((path,))
        else:
            groups += [(file,) for file in files]
    return _each_set_once(groups)


def _each_set_once(groups: list[Sources]) -> list[Sources]:
    """Keep one file of each TIFF series that spans several, since any of them opens it all."""
    kept: list[Sources] = []
    covered: set[Path] = set()
    for group in groups:
        if (path := group[0]) not in covered:
            kept.append(group)
            if path.suffix.lower() in TIFF_SUFFIXES:
                # A file that cannot be read fails later, as a job of its own.
                with suppress(ValueError):
                    covered.update(map(path.with_name, joined_files(path)))
    return kept


def list_folder(folder: Path, method: Method[Any], ignored: Iterable[Path] = ()) -> list[Path]:
    """Return the entries of a folder that may be the method's data, in natural order."""
    left_out = {path.resolve() for path in ignored}
    return natural_order(
        path
        for path in folder.iterdir()
        if _may_be_data(path, method) and path.resolve() not in left_out
    )


def _may_be_data(path: Path, method: Method[Any]) -> bool:
    if path.suffix.lower() not in TEXT_SUFFIXES:
        return is_readable(path)
    # A damaged table is not recognised as one, but must not drop out of a batch unreported.
    numbered = any(map(str.isdigit, path.stem)) and not path.name.startswith(".")
    return method.output == "vectors" and (numbered or is_readable(path))


def is_plain_folder(path: Path) -> bool:
    """Tell a folder of files from a file, and from a zarr, which is one dataset."""
    return path.is_dir() and not is_zarr(path) and path.suffix.lower() != ".zarr"


def is_plane(path: Path, reading: Values) -> bool:
    """Tell whether a file holds a single plane."""
    try:
        sizes = read_quietly((path,), {"key": reading.get("key")}).sizes
    except ValueError:
        return False
    return all(size == 1 or axis in "YX" for axis, size in sizes.items())


def _is_one_stack(files: list[Path], method: Method[Any], reading: Values) -> bool:
    """Tell whether the files of a folder are planes that belong together."""
    try:
        named = "Z" in arrange(files).sizes
    except ValueError:
        # Files are missing from a numbered set, which reading the folder will say.
        named = True
    together = named or method.stacked or reading.get("axes", "YX") != "YX"
    return together and all(is_plane(path, reading) for path in files)


def _check_suffix(suffix: str, method: Method[Any]) -> None:
    if suffix in _FLOW_ONLY and method.output != "vectors":
        raise ValueError(f"{method.name} makes an image, which {suffix} cannot hold. Use .tif.")
