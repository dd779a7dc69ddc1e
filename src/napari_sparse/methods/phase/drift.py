"""Sideways drift between planes.

Plain cross-correlation fails on a transparent sample, whose contrast flips sign through focus and
again from one ring of frequencies to the next. Up to that sign, though, the cross-spectrum of two
planes is real, so its phase still shows their shift, whatever the optics.
"""

import numpy as np
import scipy.fft
from scipy.optimize import minimize
from scipy.signal.windows import tukey

from napari_sparse.core.arrays import Array
from napari_sparse.core.threads import workers

_WINDOW = 384
_RINGS = 96
# A sloping phase moves the light too. Below this many pixels, a shift is left to the models.
_SMALLEST_DRIFT = 0.3
# In standard deviations of chance; a transparent sample in focus has nothing to align by.
_SIGNIFICANT = 10.0
# A shift counts only if the unshifted planes agree less than this share as well.
_NO_BETTER = 0.9
_PAD = 32


def find_drift(intensity: Array, defocus: Array, lit: Array) -> Array:
    """Return each plane's (y, x) shift against the plane of focus; zeros if there is no drift."""
    spectra = _spectra(intensity, lit)
    order = np.argsort(defocus)
    anchor = int(order[np.argmin(np.abs(defocus[order]))])
    if not any(_shift(spectra[anchor], spectra[k]) is not None for k in order if k != anchor):
        anchor = int(min(order[order != anchor], key=lambda k: abs(defocus[k])))
    shifts = {anchor: np.zeros(2)}
    for k in sorted(order, key=lambda k: abs(defocus[k] - defocus[anchor])):
        if k not in shifts:
            # A plane at the opposite defocus shows the same pattern; a neighbour a similar one.
            partner = min(shifts, key=lambda j: abs(abs(defocus[j]) - abs(defocus[k])))
            if (shift := _shift(spectra[partner], spectra[k])) is not None:
                shifts[int(k)] = shifts[partner] + shift
    known = sorted(shifts, key=lambda k: defocus[k])
    found = np.array([shifts[k] for k in known])
    if len(known) > 2 and found.any():
        found = _refine(spectra[known], found)
    drift = np.array([np.interp([*defocus, 0], defocus[known], column) for column in found.T]).T
    drift[known] = found
    drift = drift[:-1] - drift[-1]
    return drift if np.hypot(*drift.T).max() >= _SMALLEST_DRIFT else 0 * drift


def undo_drift(intensity: Array, drift: Array, *, periodic: bool) -> Array:
    """Return the planes moved back, by Fourier interpolation, which leaves the noise white."""
    pad = 0 if periodic else _PAD + int(np.abs(drift).max())
    moved = np.empty_like(intensity)
    for plane, (dy, dx), out in zip(intensity, drift, moved, strict=True):
        padded, threads = np.pad(plane, pad, "symmetric"), workers(plane.size)
        spectrum = scipy.fft.rfft2(padded, workers=threads)
        spectrum *= np.exp(2j * np.pi * dy * np.fft.fftfreq(len(padded)))[:, None]
        spectrum *= np.exp(2j * np.pi * dx * np.fft.rfftfreq(padded.shape[1]))
        back = scipy.fft.irfft2(spectrum, padded.shape, workers=threads)
        out[...] = back[pad : pad + out.shape[0], pad : pad + out.shape[1]]
    return moved


def _spectra(intensity: Array, lit: Array) -> Array:
    """Return the spectra of the planes in the lit window with the most detail."""
    size = [min(_WINDOW, length) for length in lit.shape]
    tops, lefts = (
        np.linspace(0, n - m, 5).astype(int) for n, m in zip(lit.shape, size, strict=True)
    )
    windows = {(a, b): np.s_[a : a + size[0], b : b + size[1]] for a in tops for b in lefts}
    change = np.ptp(intensity[:, ::2, ::2], axis=0) ** 2

    def merit(corner: tuple[int, int]) -> tuple[float, float]:
        a, b = corner[0] // 2, corner[1] // 2
        detail = change[a : a + size[0] // 2, b : b + size[1] // 2].mean()
        return round(float(lit[windows[corner]].mean()), 2), float(detail)

    window = intensity[(slice(None), *windows[max(windows, key=merit)])]
    taper = np.outer(*(tukey(length, 0.3) for length in size)).astype(np.float32)
    return scipy.fft.fft2((window - window.mean(axis=(1, 2), keepdims=True)) * taper)


def _shift(fixed: Array, moved: Array) -> Array | None:
    """Return how far `moved` is displaced from `fixed`; None if they share no pattern."""
    fy, fx = np.meshgrid(*map(np.fft.fftfreq, fixed.shape), indexing="ij")
    radius = np.hypot(fy, fx)
    rings = min(_RINGS, min(fixed.shape) // 4)
    ring = np.minimum((2 * radius * rings).astype(int), rings).ravel()
    cross = (moved * fixed.conj()).ravel()
    # Evening out the sizes keeps a few strong frequencies from outvoting the rest.
    cross = cross / np.sqrt(np.abs(cross) + 1e-20) * ((radius > 0.01) & (radius < 0.45)).ravel()
    power = np.bincount(ring, np.abs(cross) ** 2) + 1e-30
    wave = 2 * np.pi * np.stack([fy.ravel(), fx.ravel()])

    def agreement(shift: Array) -> tuple[Array, Array]:
        turned = cross * np.exp(1j * (shift @ wave).astype(np.float32))
        return turned, np.bincount(ring, turned.real) / np.sqrt(power)

    # Squaring removes the sign and doubles the shift; it fails in noise, where the plain
    # correlation's largest swing of either sign does better.
    unit = (cross / np.sqrt(power[ring] / np.bincount(ring)[ring])).reshape(fixed.shape)
    low = radius < 0.25
    guesses = [np.zeros(2), _peak(unit**2 * low) / 2, _peak(cross.reshape(fixed.shape))]
    shift = max(guesses, key=lambda guess: np.sum(agreement(guess)[1] ** 2))
    for _ in range(5):
        turned, scores = agreement(shift)
        weights = (scores * (np.abs(scores) > 2.5) / np.sqrt(power))[ring]
        curvature = np.sum(weights * turned.real * (wave**2).sum(axis=0)) / 2
        if curvature <= 0:
            return None
        shift = shift - np.clip((wave * weights * turned.imag).sum(axis=1) / curvature, -0.5, 0.5)
    moved_back, unmoved = (np.sum(agreement(each)[1] ** 2) for each in (shift, 0 * shift))
    if moved_back - 1.5 * rings < _SIGNIFICANT * 2 * rings**0.5:
        return None
    # A true shift of many pixels leaves hardly any agreement in place.
    share = _NO_BETTER / max(np.hypot(*shift) / 3, 1)
    return shift if unmoved < share * moved_back else 0 * shift


def _refine(spectra: Array, shifts: Array) -> Array:
    """Return the shifts at which the planes' covariance, ring by ring, has the least volume.

    Aligned planes are real mixtures of one phase and one absorption. Pairs cannot tell a shift
    from the sideways relief of differential interference contrast, but three planes or more can.
    """
    fy, fx = np.meshgrid(*map(np.fft.fftfreq, spectra.shape[1:]), indexing="ij")
    radius = np.hypot(fy, fx)
    used = (fx > 0) & (radius > 0.02) & (radius < 0.4)
    order = np.argsort(radius[used])
    size = max(len(order) // _RINGS, 8 * len(spectra))
    if len(order) < size:
        return shifts
    order = order[: len(order) // size * size].reshape(-1, size)
    values = spectra[:, used][:, order].transpose(1, 0, 2)
    wave = 2 * np.pi * np.stack([fy[used][order], fx[used][order]], axis=1).astype(np.float32)
    floor = 1e-4 * np.mean(np.abs(values) ** 2, axis=(1, 2), keepdims=True) + 1e-20

    def volume(flat: Array) -> tuple[float, Array]:
        moved = values * np.exp(1j * (flat.reshape(-1, 2).astype(np.float32) @ wave))
        parts = np.ascontiguousarray(moved).view(np.float32).astype(np.float64)
        covariance = parts @ parts.transpose(0, 2, 1) / size + floor * np.eye(len(spectra))
        pull = (np.linalg.inv(covariance) @ parts).view(np.complex128)
        slope = -2 * np.einsum("rkf,raf->ka", (pull.conj() * moved).imag, wave) / size
        return float(np.linalg.slogdet(covariance)[1].sum()), slope.ravel()

    # Pairs can be fooled by absorption that lies beside the phase, so no drift is tried too.
    still, moved = (
        minimize(volume, start, jac=True, method="L-BFGS-B", options={"maxiter": 25})
        for start in (np.zeros(shifts.size), shifts.ravel())
    )
    return min(still, moved, key=lambda fit: fit.fun).x.reshape(-1, 2)


def _peak(spectrum: Array) -> Array:
    """Return where the inverse transform is largest in size, as a signed shift."""
    size = np.array(spectrum.shape)
    index = np.unravel_index(np.argmax(np.abs(scipy.fft.ifft2(spectrum).real)), spectrum.shape)
    return ((index + size // 2) % size - size // 2).astype(float)
