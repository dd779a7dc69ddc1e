"""Reading DeltaVision's .dv and .r3d files."""

from pathlib import Path
from typing import Any

import numpy as np
from mrc import DVFile, lenses

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import load, raw
from napari_sparse.io.hints import Hints
from napari_sparse.io.images.optics import (
    Channel,
    channel_metadata,
    immersion_index,
    plane_positions,
    positive,
    usual_step,
)
from napari_sparse.io.images.vendor import in_usual_order
from napari_sparse.io.units import calibrated_image

_HEADER_BYTES = 1024
# Places among the numbers that the extended header has for each plane.
_TIME, _STAGE_Z, _EXCITATION = 1, 4, 10


def read_dv(path: Path, hints: Hints) -> Dataset:
    """Return the image in a DeltaVision file, unread."""
    hints.number(1)
    with DVFile(path) as file:
        header, sizes, dtype = file.hdr, file.sizes, file.dtype
    pixels = raw(path, _HEADER_BYTES + header.ext_hdr_len, list(sizes.values()), dtype)
    data, axes, _ = in_usual_order(pixels, list(sizes))
    planes = _plane_records(path, header, sizes)
    # The header has room for five wavelengths.
    emission = [getattr(header, f"wave{number + 1}", None) for number in range(sizes["C"])]
    channels = [
        Channel(f"{nm} nm" if nm else None, positive(nm, 1e-3), positive(lit, 1e-3), "widefield")
        for nm, lit in zip(emission, planes[0, :, 0, _EXCITATION], strict=True)
    ]
    lens: Any = lenses.D.get(header.lens_num, {})
    return calibrated_image(
        data,
        axes,
        {"Z": positive(header.dz), "Y": positive(header.dy), "X": positive(header.dx)},
        z=plane_positions(
            planes[0, 0, :, _STAGE_Z].round(4).tolist(), sizes if "Z" in axes else {}
        ),
        time_step=usual_step(planes[:, 0, 0, _TIME]),
        na=positive(lens.get("lensNA")),
        immersion_index=immersion_index(None, lens.get("immersion")),
        **channel_metadata(channels),
    )


def _plane_records(path: Path, header: Any, sizes: dict[str, int]) -> Array:
    """Return the extended header's floats as (T, C, Z, number), or zeros if there is none."""
    shape = [*list(sizes.values())[:3], header.n_ints + header.n_floats]
    if header.n_floats <= _EXCITATION or header.ext_hdr_len < 4 * np.prod(shape):
        return np.zeros((sizes["T"], sizes["C"], sizes["Z"], _EXCITATION + 1))
    with path.open("rb") as file:
        little = file.read(_HEADER_BYTES)[96:98] == b"\xa0\xc0"
    records = load(raw(path, _HEADER_BYTES, shape, "<f4" if little else ">f4"))
    return records[..., header.n_ints :].transpose(*map(list(sizes).index, "TCZ"), 3).astype(float)
