"""The statistics of a series of flows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.inputs import per_axis


@dataclass(frozen=True, eq=False)
class Statistics:
    """Averages over the frames of a series, with u′ for a vector less the mean at its point.

    Attributes
    ----------
    mean
        The mean flow, shaped like a frame.
    stresses
        The Reynolds stresses ⟨u′ᵢ·u′ⱼ⟩, shaped ``(*grid, components, components)``; NaN where
        fewer than two frames have a vector.
    count
        The number of frames that have a vector at each point.
    wavenumber
        In radians per unit of the spacing.
    spectrum
        The kinetic energy of u′ per unit of wavenumber along x. Its integral is about `energy`.
    """

    mean: Array
    stresses: Array
    count: Array
    wavenumber: Array
    spectrum: Array

    @property
    def energy(self) -> float:
        """The turbulent kinetic energy ½⟨u′·u′⟩, averaged over the points that have one."""
        each = np.trace(self.stresses, axis1=-2, axis2=-1)[self.count > 1]
        return float(each.mean()) / 2 if each.size else np.nan


def statistics(series: Any, spacing: Any = None, *, valid: Any = None) -> Statistics:
    """Return the mean, the Reynolds stresses and the energy spectrum of a series.

    Frames are read one at a time, so the series may stay on disk. Missing vectors are left out,
    and add nothing to the spectrum: each lag's covariance comes from the pairs that exist.

    Parameters
    ----------
    series
        Planes or volumes with time first and the components last, or a `Dataset` of them.
    spacing
        The distance between vectors along each axis of space.
    valid
        The vectors to count. Those that are NaN never count.
    """
    if isinstance(series, Dataset):
        if series.axes != f"T{series.grid_axes}V":
            raise ValueError(f"Statistics need the axes TYXV or TZYXV, not {series.axes}.")
        valid = series.valid if valid is None and "status" not in series.extras else valid
        series, spacing = series.data, series.spacing if spacing is None else spacing
    series = series if hasattr(series, "shape") else as_numbers(series, "the series", finite=False)
    if series.ndim not in (4, 5) or len(series) < 2 or series.shape[-1] not in (2, 3):
        raise ValueError(
            f"A series of shape {series.shape} has no statistics. Give at least two frames, with "
            "time first and the components last."
        )
    step = per_axis(spacing, "spacing", "ZYX"[5 - series.ndim :])[-1]
    *grid, components = series.shape[1:]
    total, count = np.zeros((*grid, components)), np.zeros(grid, int)
    for frame, seen in _frames(series, valid):
        total += frame
        count += seen
    mean, products = total / count.clip(1)[..., None], np.zeros((*grid, components, components))
    length = grid[-1]
    taper, power = np.hanning(length + 2)[1:-1], np.zeros((2, length + 1))
    # The mean of n frames has taken the share 1/n of their variance.
    unbiased = np.sqrt(count / (count - 1).clip(1))[..., None]
    for frame, seen in _frames(series, valid):
        change = (frame - mean) * seen[..., None] * unbiased
        products += change[..., None] * change[..., None, :]
        power += [_power(change.swapaxes(-1, -2) * taper), _power(seen * (count > 1) * taper)]
    covariance, pairs, whole = scipy.fft.irfft([*power, _power(taper)])
    covariance *= whole / whole[0] / np.where(pairs > 1e-9 * pairs[0], pairs, np.inf)
    spectrum = scipy.fft.rfft(covariance).real[::2].clip(0) * step / (2 * np.pi)
    return Statistics(
        mean=np.where(count[..., None] > 0, mean, np.nan).astype(np.float32),
        stresses=(products / np.where(count > 1, count, np.nan)[..., None, None]).astype(
            np.float32
        ),
        count=count,
        wavenumber=2 * np.pi * np.fft.rfftfreq(length, step),
        spectrum=spectrum,
    )


def _frames(series: Any, valid: Any) -> Iterator[tuple[Array, Array]]:
    """Yield each frame with zeros for its missing vectors, and the mask of the others."""
    for index in range(len(series)):
        checkpoint()
        frame = as_numbers(np.asanyarray(series[index]), "the series", np.float64, finite=False)
        seen: Any = np.isfinite(frame).all(axis=-1)
        if valid is not None:
            own = valid[index] if np.ndim(valid) > seen.ndim else valid
            seen &= as_mask(own, "valid", seen.shape)
        yield np.where(seen[..., None], frame, 0), seen


def _power(lines: Array) -> Array:
    """Return the summed power of lines that are padded to twice their length."""
    spectra = scipy.fft.rfft(lines, 2 * lines.shape[-1])
    return np.sum(np.abs(spectra.reshape(-1, spectra.shape[-1])) ** 2, axis=0)
