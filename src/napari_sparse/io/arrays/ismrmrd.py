"""Reading Cartesian k-space from the ISMRM's raw data format (Inati et al. 2017)."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np
from scipy import fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.limits import check_memory
from napari_sparse.io.units import calibrated_image, to_micrometres


def _flags(*numbers: int) -> int:
    """Return the bits of flags, which the format counts from 1."""
    return sum(1 << number - 1 for number in numbers)


# Noise, navigators, phase correction, feedback, dummy scans, and corrections of coil and phase.
_NOT_IMAGING = _flags(19, 23, 24, 26, 27, 28, 29, 30, 31)
_CALIBRATION, _ALSO_IMAGING, _REVERSED = _flags(20), _flags(21), _flags(22)
_COUNTERS = {
    "slice": "ZPT",
    "repetition": "TP",
    "phase": "TP",
    "contrast": "TP",
    "set": "PT",
}
_HYBRID = (
    "The 3D scan was transformed along its readout, which is now Z: each Z holds the k-space of "
    "one slice across it."
)
_SEPARATE = (
    "The calibration lines are a scan of their own, and fill the centre of k-space where the "
    "image has no lines. If their contrast differs, that shows as ringing."
)


def find_scan(path: Path, key: str | None) -> str | None:
    """Return the group that holds acquisitions, if this is such a file."""
    with h5py.File(path, "r") as file:
        groups = {name: file.get(name) for name in ([key] if key else file)}
        scans = [
            name
            for name, group in groups.items()
            if isinstance(group, h5py.Group) and {"xml", "data"} <= set(group)
            if "head" in (getattr(group["data"], "dtype", np.dtype(bool)).names or ())
        ]
    if len(scans) > 1:
        raise ValueError(f"It holds the scans {', '.join(scans[:12])}. Name one with key.")
    return scans[0] if scans else None


def read_ismrmrd(path: Path, group: str) -> Dataset:
    """Return k-space with its centre at n // 2, zeros where nothing was measured, and coils as C.

    Repeated lines are averaged, and the oversampling of the readout is removed.
    """
    check_memory((2, path.stat().st_size), np.uint8, "Split the scan.")
    with h5py.File(path, "r") as file:
        encoding = ElementTree.fromstring(file[group]["xml"][0]).find("{*}encoding")
        lines = file[group]["data"][()]
    if encoding is None or (kind := encoding.findtext("{*}trajectory")) != "cartesian":
        raise ValueError(
            f"Its trajectory is {kind if encoding is not None else 'not stated'}, and only "
            "Cartesian scans are read. Grid it first, for example with BART or Gadgetron."
        )
    heads = lines["head"]
    lines = lines[(heads["flags"] & _NOT_IMAGING == 0) & (heads["encoding_space_ref"] == 0)]
    if not len(lines):
        raise ValueError("It holds only noise or calibration scans. Give the imaging scan's file.")
    matrix = [int(_number(encoding, f"encodedSpace/matrixSize/{axis}") or 1) for axis in "zyx"]
    matrix[0] = matrix[0] if np.ptp(lines["head"]["idx"]["kspace_encode_step_2"]) else 1
    places, axes = _frames(lines["head"]["idx"], volume=matrix[0] > 1)
    kspace, notes = _filled(lines, places, matrix, encoding)
    fields = [_number(encoding, f"encodedSpace/fieldOfView_mm/{axis}") for axis in "zyx"]
    steps = [to_micrometres(f and f / n, "mm") for f, n in zip(fields, matrix, strict=True)]
    # The reconstruction's matrix may be interpolated, so only its field of view counts.
    shown = _number(encoding, "reconSpace/fieldOfView_mm/x")
    width = min(round(matrix[2] * shown / fields[2]), matrix[2]) if shown and fields[2] else None
    kspace = _along_readout(kspace, width or matrix[2], back=matrix[0] == 1)
    if matrix[0] == 1:
        plane = {"Y": steps[1], "X": steps[2]}
        return calibrated_image(kspace[..., 0, :, :], f"{axes}CYX", plane, notes=notes)
    across = dict(zip("YXZ", steps, strict=True))
    hybrid = np.moveaxis(kspace, -1, len(axes))
    return calibrated_image(hybrid, f"{axes}ZCYX", across, notes=[*notes, _HYBRID])


def _number(encoding: Any, path: str) -> float | None:
    text = encoding.findtext("/".join(f"{{*}}{name}" for name in path.split("/")))
    return float(text) if text else None


def _frames(counters: Array, *, volume: bool) -> tuple[Array, str]:
    """Return each line's place along the counters that vary, and a letter for each of those."""
    found: dict[str, Array] = {}
    for name, letters in _COUNTERS.items():
        if np.ptp(counters[name]):
            free = [a for a in letters if a not in found and not (volume and a == "Z")]
            if not free:
                raise ValueError(f"It has too many loops to add one for {name}. Split the scan.")
            found[free[0]] = np.unique(counters[name], return_inverse=True)[1]
    axes = "".join(axis for axis in "PTZ" if axis in found)
    return np.array([found[axis] for axis in axes], int).reshape(len(axes), len(counters)).T, axes


def _filled(
    lines: Array, places: Array, matrix: list[int], encoding: Any
) -> tuple[Array, list[str]]:
    """Return k-space as (*frames, coil, kz, ky, kx), and a notice of any doubt."""
    heads = lines["head"]
    frames, coils = (places.max(0) + 1).tolist(), int(heads["active_channels"][0])
    check_memory((4, *frames, coils, *matrix), np.complex64, "Split the scan.")
    total = np.zeros((*frames, coils, *matrix), np.complex64)
    counts = np.zeros((*frames, 1, *matrix), np.float32)
    rows = np.zeros((2, len(lines)), int)
    for row, step, size in zip(rows, (2, 1), matrix, strict=False):
        centre = _number(encoding, f"encodingLimits/kspace_encoding_step_{step}/center")
        shift = 0 if centre is None else size // 2 - int(centre)
        row += (heads["idx"][f"kspace_encode_step_{step}"].astype(int) + shift) * (size > 1)
        # Some writers leave the centre at 0, and count the lines from the edge.
        row -= shift * (size > 1 and not 0 <= row.min() <= row.max() < size)
        if row.max() >= size:
            raise ValueError("Its lines lie outside the matrix that it states. Convert it again.")
    separate = encoding.findtext("{*}parallelImaging/{*}calibrationMode") == "separate"
    spare = separate & (heads["flags"] & (_CALIBRATION | _ALSO_IMAGING) == _CALIBRATION)
    for number in np.argsort(spare, stable=True):
        samples, start = _readout(lines[number], matrix[2])
        at = (*places[number], slice(None), *rows[:, number], slice(start, start + len(samples.T)))
        if not (spare[number] and counts[at].any()):
            total[at] += samples
            counts[at] += 1
    return total / np.maximum(counts, 1), [_SEPARATE] * bool(spare.any())


def _readout(line: Any, size: int) -> tuple[Array, int]:
    """Return the samples of a line as (coil, kx), and where the first of them belongs."""
    head = line["head"]
    count, centre = int(head["number_of_samples"]), int(head["center_sample"])
    samples = line["data"].view(np.complex64).reshape(-1, count)
    first, last = int(head["discard_pre"]), count - int(head["discard_post"])
    if head["flags"] & _REVERSED:
        samples, first, last = samples[:, ::-1], count - last, count - first
    # A whole line fits in one way only, and a writer need not have set its centre.
    start = 0 if count == size else size // 2 - (centre or count // 2)
    first, last = max(first, -start), min(last, size - start)
    return samples[:, first:last], start + first


def _along_readout(kspace: Array, width: int, *, back: bool) -> Array:
    """Transform the readout, keep the middle `width` pixels, and go `back` to k-space if asked."""
    size = kspace.shape[-1]
    if back and width == size:
        return kspace
    image = fft.fftshift(fft.ifft(fft.ifftshift(kspace, -1), norm="ortho"), -1)
    image = image[..., size // 2 - width // 2 :][..., :width]
    if not back:
        return image
    cropped = fft.fftshift(fft.fft(fft.ifftshift(image, -1), norm="ortho"), -1)
    # Cropping spreads the samples into the part that a partial echo left empty.
    nearest = np.rint((np.arange(width) - width // 2) * size / width).astype(int) + size // 2
    return cropped * (kspace != 0).any(-4, keepdims=True)[..., nearest.clip(0, size - 1)]
