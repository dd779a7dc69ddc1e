"""Which of the input files are read together, as one dataset."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_sparse.batch.sources import Sources, read_quietly
from napari_sparse.io.file_names import arrange, natural_order
from napari_sparse.io.formats import TEXT_SUFFIXES, TIFF_SUFFIXES, is_zarr
from napari_sparse.io.images.tiff import joined_files
from napari_sparse.io.reading import is_readable
from napari_sparse.methods.base import Method, Values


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
