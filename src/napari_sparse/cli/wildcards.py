"""Matching the wildcards that a shell has left, as those of Windows do."""

import glob
from pathlib import Path

from napari_sparse.batch.fingerprint import is_stray
from napari_sparse.io.file_names import natural_order


def expand(pattern: Path) -> list[Path]:
    """Return the paths that match, in natural order, or the pattern itself if none does."""
    paths = [Path()]
    for part in pattern.parts:
        paths = [match for folder in paths for match in _matches(folder, part)]
    return natural_order(paths) or [pattern]


def _matches(folder: Path, part: str) -> list[Path]:
    """Match one name. Brackets are first taken as they stand, and only then as a set."""
    if _exists(folder / part):
        return [folder / part]
    names = glob.glob(part.replace("[", "[[]"), root_dir=folder)  # noqa: PTH207
    names = names or glob.glob(part, root_dir=folder)  # noqa: PTH207
    return [folder / name for name in names if not is_stray(name)]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False
