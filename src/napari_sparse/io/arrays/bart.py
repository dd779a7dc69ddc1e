"""Reading BART's .cfl files, whose sizes are in a .hdr file beside them."""

import re
from pathlib import Path

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import raw, reshaped, taken, transposed
from napari_sparse.io.flows.text import read_lines
from napari_sparse.io.formats import companions
from napari_sparse.io.hints import Hints

# BART's numbers for its dimensions. The first three are those of space, or of k-space.
_COILS, _MAPS, _TIME, _SLICES = 3, 4, 10, 13
_VOLUME = (
    "It has three axes of space. If it is k-space, the MRI method needs slices: make them with "
    "'bart fft -iu 1 IN TMP' and 'bart transpose 0 13 TMP OUT'."
)


def read_cfl(path: Path, hints: Hints) -> Dataset:
    """Return k-space, an image or coil maps, unread, with BART's first dimension last."""
    sizes = _sizes(companions(path)[0])
    maps, notes = sizes[_MAPS], []
    space = [number for number in range(3) if sizes[number] > 1]
    space = sorted([*space, *(n for n in range(3) if n not in space)][: max(len(space), 2)])
    letters = dict(zip(space, "XYZ", strict=False)) | {_COILS: "C"}
    if len(space) == 3:
        notes.append(_VOLUME)
    others = [n for n, size in enumerate(sizes) if size > 1 and n > _MAPS]
    for number in sorted(others, key=lambda number: number not in (_TIME, _SLICES)):
        free = [a for a in ("ZPT" if number == _SLICES else "TP") if a not in letters.values()]
        if not free:
            raise ValueError(f"It has too many dimensions, {sizes}. Take a part with 'bart slice'.")
        letters[number] = free[0]
    # Without a C, the MRI method would take slices for coils.
    if sizes[_COILS] == 1 and "Z" not in letters.values():
        del letters[_COILS]
    whole = raw(path, 0, sizes[::-1], "<c8")
    data = taken(whole, len(sizes) - 1 - _MAPS, hints.number(maps))
    if maps > 1 and hints.key is None:
        notes.append(f"Read the first of {maps} sets of maps. Choose another with key.")
    stored = sorted(letters, reverse=True)
    axes = "".join(axis for axis in "PTZCYX" if axis in letters.values())
    order = [[letters[number] for number in stored].index(axis) for axis in axes]
    data = transposed(reshaped(data, [sizes[number] for number in stored]), order)
    return Dataset(
        data, axes, metadata={"notes": notes, **({"encoded": "ZYX"} if len(space) == 3 else {})}
    )


def _sizes(header: Path) -> list[int]:
    if not header.is_file():
        raise ValueError(f"Its sizes are in {header.name}, which is missing. Copy both files.")
    text = "\n".join(line for _, line in read_lines(header))
    if not (listed := re.search(r"^\W*Dimensions\W*\n([\d \t]+)$", text, re.MULTILINE | re.I)):
        raise ValueError(f"{header.name} lacks the line of sizes that follows '# Dimensions'.")
    sizes = [int(size) for size in listed[1].split()]
    return sizes + [1] * (_SLICES + 1 - len(sizes))
