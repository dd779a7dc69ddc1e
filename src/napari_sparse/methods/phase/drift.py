"""Sideways drift between planes.

Plain cross-correlation fails on a transparent sample, whose contrast flips sign through focus and
again from one ring of frequencies to the next. Up to that sign, though, the cross-spectrum of two
planes is real, so its phase still shows their shift, whatever the optics.
"""

from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.signal.windows import tukey

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.operators.fourier import Periodic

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
    basis, spectra = _spectra(intensity, lit)
    between = cache(lambda fixed, moved: _shift(basis, spectra[fixed], spectra[moved]))
    order = np.argsort(defocus)
    anchor = int(order[np.argmin(np.abs(defocus[order]))])
    if not any(between(anchor, k) is not None for k in order if k != anchor):
        anchor = int(min(order[order != anchor], key=lambda k: abs(defocus[k])))
    shifts = {anchor: np.zeros(2)}
    for k in sorted(order, key=lambda k: abs(defocus[k] - defocus[anchor])):
        if k not in shifts:
            # A plane at the opposite defocus shows the same pattern; a neighbour a similar one.
            partner = min(shifts, key=lambda j: abs(abs(defocus[j]) - abs(defocus[k])))
            if (shift := between(partner, k)) is not None:
                shifts[int(k)] = shifts[partner] + shift
    known = sorted(shifts, key=lambda k: defocus[k])
    found = np.array([shifts[k] for k in known])
    if len(known) > 2 and found.any():
        found = _refine(basis, spectra[known], found)
    drift = np.array([np.interp([*defocus, 0], defocus[known], column) for column in found.T]).T
    drift[known] = found
    drift = drift[:-1] - drift[-1]
    return drift if np.hypot(*drift.T).max() >= _SMALLEST_DRIFT else 0 * drift


def undo_drift(intensity: Array, drift: Array, *, periodic: bool) -> Array:
    """Return the planes moved back, by Fourier interpolation, which leaves the noise white."""
    pad = 0 if periodic else _PAD + int(np.abs(drift).max())
    basis = Periodic([n + 2 * pad for n in intensity.shape[1:]])
    moved = np.empty_like(intensity)
    for plane, shift, out in zip(intensity, drift, moved, strict=True):
        spectrum = basis.forward(np.pad(plane, pad, "symmetric") if pad else plane)
        for ramp in shift_ramps(basis, shift):
            spectrum *= ramp
        back = basis.inverse(spectrum, overwrite=True)
        out[...] = back[pad : pad + out.shape[0], pad : pad + out.shape[1]]
    return moved


def shift_ramps(basis: Periodic, shift: Array) -> list[Array]:
    """Return the factors, by row and by column, that take a shift out of a spectrum."""
    pairs = zip(basis.frequencies(), shift.tolist(), strict=True)
    return [np.exp(2j * np.pi * by * f) for f, by in pairs]


def _spectra(intensity: Array, lit: Array) -> tuple[Periodic, Array]:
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
    basis = Periodic(size)
    return basis, basis.forward((window - window.mean(axis=(1, 2), keepdims=True)) * taper)


def _shift(basis: Periodic, fixed: Array, moved: Array) -> Array | None:
    """Return how far `moved` is displaced from `fixed`; None if they share no pattern."""
    radius, (fy, fx) = np.sqrt(basis.squared_frequency()), basis.frequencies()
    rings = min(_RINGS, min(basis.shape) // 4)
    ring = np.minimum((2 * radius * rings).astype(np.intp), rings)
    cross = (moved * fixed.conj()).astype(np.complex64)
    # Evening out the sizes keeps a few strong frequencies from outvoting the rest.
    cross *= ((radius > 0.01) & (radius < 0.45)) / np.sqrt(np.abs(cross) + 1e-20)
    # All columns but the first stand for their mirror images too.
    twice = np.broadcast_to(np.where(fx, np.float32(2), np.float32(1)), ring.shape)
    count, power = (
        np.bincount(ring.ravel(), each.ravel()) + 1e-30
        for each in (twice, twice * np.abs(cross) ** 2)
    )
    counted, waves = cross * twice, (2 * np.pi * fy.ravel(), 2 * np.pi * fx.ravel())

    def agreement(shift: Array) -> Array:
        ramps = (each.ravel() for each in shift_ramps(basis, shift))
        return _ring_sums(counted, ring, *ramps, *waves).T / np.sqrt(power)

    # Squaring removes the sign and doubles the shift; it fails in noise, where the plain
    # correlation's largest swing of either sign does better.
    squared = cross**2 * (radius < 0.25) * (count / power).astype(np.float32)[ring]
    guesses = [np.zeros(2), _peak(basis, squared) / 2, _peak(basis, cross)]
    shift = max(guesses, key=lambda guess: np.sum(agreement(guess)[0] ** 2))
    for _ in range(5):
        sums = agreement(shift)
        curvature, *slopes = sums[1:] @ (sums[0] * (np.abs(sums[0]) > 2.5))
        if curvature <= 0:
            return None
        shift = shift - np.clip(2 * np.array(slopes) / curvature, -0.5, 0.5)
    moved_back, unmoved = (np.sum(agreement(each)[0] ** 2) for each in (shift, 0 * shift))
    if moved_back - 1.5 * rings < _SIGNIFICANT * 2 * rings**0.5:
        return None
    # A true shift of many pixels leaves hardly any agreement in place.
    share = _NO_BETTER / max(np.hypot(*shift) / 3, 1)
    return shift if unmoved < share * moved_back else 0 * shift


@kernel
def _ring_sums(
    cross: Array, ring: Array, down: Array, across: Array, wy: Array, wx: Array
) -> Array:
    """Return each ring's sums of Re c, |w|²·Re c and w·Im c, for c = cross·down·across."""
    sums = np.zeros((ring.max() + 1, 4))
    for j in range(len(down)):
        for i in range(len(across)):
            c, at = cross[j, i] * down[j] * across[i], ring[j, i]
            sums[at, 0] += c.real
            sums[at, 1] += c.real * (wy[j] ** 2 + wx[i] ** 2)
            sums[at, 2] += c.imag * wy[j]
            sums[at, 3] += c.imag * wx[i]
    return sums


def _refine(basis: Periodic, spectra: Array, shifts: Array) -> Array:
    """Return the shifts at which the planes' covariance, ring by ring, has the least volume.

    Aligned planes are real mixtures of one phase and one absorption. Pairs cannot tell a shift
    from the sideways relief of differential interference contrast, but three planes or more can.
    """
    fy, fx = np.broadcast_arrays(*basis.frequencies())
    radius = np.hypot(fy, fx)
    used = (fx > 0) & (radius > 0.02) & (radius < 0.4)
    order = np.argsort(radius[used])
    size = max(len(order) // _RINGS, 8 * len(spectra))
    if len(order) < size:
        return shifts
    order = order[: len(order) // size * size].reshape(-1, size)
    values = spectra[:, used][:, order].transpose(1, 0, 2).astype(np.complex64, order="C")
    wave = 2 * np.pi * np.stack([fy[used][order], fx[used][order]], axis=1).astype(np.float32)
    floor = 1e-4 * np.mean(np.abs(values) ** 2, axis=(1, 2), keepdims=True) + 1e-20

    def volume(flat: Array) -> tuple[float, Array]:
        angle, moved = flat.reshape(-1, 2).astype(np.float32) @ wave, np.empty_like(values)
        moved.real, moved.imag = np.cos(angle), np.sin(angle)
        moved *= values
        parts = moved.view(np.float32).astype(np.float64)
        covariance = parts @ parts.transpose(0, 2, 1) / size + floor * np.eye(len(spectra))
        pull = (np.linalg.inv(covariance) @ parts).astype(np.float32).view(np.complex64)
        turning = pull.real * moved.imag - pull.imag * moved.real
        slope = -2 * np.sum(turning @ wave.transpose(0, 2, 1), axis=0, dtype=float) / size
        return float(np.linalg.slogdet(covariance)[1].sum()), slope.ravel()

    # Pairs can be fooled by absorption that lies beside the phase, so no drift is tried too.
    still, moved = (
        minimize(volume, start, jac=True, method="L-BFGS-B", options={"maxiter": 25})
        for start in (np.zeros(shifts.size), shifts.ravel())
    )
    return min(still, moved, key=lambda fit: fit.fun).x.reshape(-1, 2)


def _peak(basis: Periodic, spectrum: Array) -> Array:
    """Return where the inverse transform is largest in size, as a signed shift."""
    size = np.array(basis.shape)
    index = np.unravel_index(np.argmax(np.abs(basis.inverse(spectrum))), basis.shape)
    return ((index + size // 2) % size - size // 2).astype(float)
