"""Reading Nikon's .nd2 files."""

from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import Deferred, Index, native
from napari_sparse.io.hints import Hints, explained
from napari_sparse.io.images.optics import (
    Channel,
    airy_units,
    channel_metadata,
    immersion_index,
    modality,
    plane_positions,
    positive,
    usual_step,
)
from napari_sparse.io.images.vendor import in_usual_order
from napari_sparse.io.units import calibrated_image

# The time step is found from this many time points, since each one's stamp is a separate read.
_TIMES_READ = 16


def read_nd2(path: Path, hints: Hints) -> Dataset:
    """Return the image in an .nd2 file, unread: all its positions, or the one that a key names."""
    with nd2.ND2File(path) as file:
        sizes, dtype = dict(file.sizes), native(file.dtype)
        # The file is a list of frames, each of which holds all channels of one plane.
        loops = [axis for axis in sizes if axis not in "CYXS"]
        frames = np.arange(np.prod([sizes[axis] for axis in loops], dtype=int))
        frames = frames.reshape([sizes[axis] for axis in loops])
        position = hints.number(sizes.get("P", 1))
        if hints.key and "P" in loops:
            frames = frames.take([position], loops.index("P"))
        metadata = {"steps": {}} if file.is_legacy else _described(file, frames, loops)
    inner = tuple(sizes.values())[len(loops) :]
    fetch = partial(_fetch, path.absolute(), frames, inner, dtype)
    names = ["an unnamed loop" if axis == "U" else axis for axis in sizes]
    data, axes, notes = in_usual_order(Deferred((*frames.shape, *inner), dtype, fetch), names)
    return calibrated_image(data, axes, **metadata, notes=notes)


def _fetch(path: Path, frames: Array, shape: tuple[int, ...], dtype: Any, index: Index) -> Array:
    chosen, inner = np.asarray(frames[index[: frames.ndim]]), index[frames.ndim :]
    out = np.empty((*chosen.shape, *np.broadcast_to(0, shape)[inner].shape), dtype)
    with explained(path), nd2.ND2File(path) as file:
        for place, number in np.ndenumerate(chosen):
            out[place] = file.read_frame(number).reshape(shape)[inner]
    return out


def _described(file: Any, frames: Array, loops: list[str]) -> dict[str, Any]:
    """Return the arguments of `calibrated_image`."""
    channels = file.metadata.channels
    if not channels:
        return {"steps": {}}

    def along(axis: str, most: int | None = None) -> list[Any]:
        numbers = np.ravel(frames[tuple(slice(most) if a == axis else 0 for a in loops)])
        return [file.frame_metadata(int(number)).channels[0] for number in numbers]

    volume, lens = channels[0].volume, channels[0].microscope
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    z = [plane.position.stagePositionUm.z for plane in along("Z")]
    return {
        "steps": {axis: step for axis, step, calibrated in steps if calibrated},
        "z": plane_positions(z, file.sizes),
        "time_step": usual_step(p.time.relativeTimeMs / 1e3 for p in along("T", _TIMES_READ)),
        "na": positive(lens.objectiveNumericalAperture),
        "immersion_index": immersion_index(lens.immersionRefractiveIndex, lens.objectiveName),
        **channel_metadata([_channel(each.channel, each.microscope) for each in channels]),
    }


def _channel(light: Any, lens: Any) -> Channel:
    flags, emission = lens.modalityFlags, positive(light.emissionLambdaNm, 1e-3)
    plain = "fluorescence" in flags and not {"multiphoton", "TIRF", "SIM", "iSIM"} & {*flags}
    scanned = "onfocal" in " ".join(flags)
    optics = lens.pinholeDiameterUm, lens.objectiveMagnification, lens.objectiveNumericalAperture
    diameter, magnification, na = map(positive, optics)
    return Channel(
        light.name,
        emission,
        positive(light.excitationLambdaNm, 1e-3),
        modality(" ".join(flags)) if scanned else "widefield" if plain else None,
        airy_units(diameter, magnification, emission, na),
    )
