"""Bright-field images of a thin specimen in partially coherent light, at any angle.

The specimen is t = b·exp(jφ), with the amplitude b and the phase φ. Light from the condenser's
point s, diffracted by the frequency f, passes the objective if |s + f| is within its pupil, and
gains the phase ``d·κ(|s + f|²)`` on the way to a plane. Frequencies are in cycles per pixel, the
defocus d is πλz/pixel², and κ(f²) = −2f²/(1 + cos θ) is the exact form of the paraxial −f².
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators import bright_field_kernels as kernels
from napari_sparse.operators.fourier import Basis

# Radial functions are tabulated at these |f|², up to the corner of the spectrum. They are even in
# √|f|, so that powers of |f| interpolate well down to the period of the largest field.
SQUARES = 0.5 * np.linspace(0, 1, 4096) ** 4
RADII = 192
_CHORDS = 32
_HALF_CHORD = [each[4:] for each in np.polynomial.legendre.leggauss(8)]


@dataclass(frozen=True)
class Optics:
    """A microscope in the units of its pixels.

    Attributes
    ----------
    sine
        The sine of the angle by which one cycle per pixel diffracts: λ/pixel, in air.
    pupil, source
        The radii of the objective's and the condenser's apertures, in cycles per pixel.
    """

    sine: float
    pupil: float
    source: float

    def cosine(self, squared: Array | float) -> Array:
        """Return cos θ at |f|². Beyond the pupil it stays that of the pupil's rim."""
        return np.sqrt(1 - self.sine**2 * np.minimum(squared, self.pupil**2))

    def path(self, squared: Array) -> Array:
        """Return κ(|f|²)."""
        return -2 * squared / (1 + self.cosine(squared))

    def spread(self, defocus: float, frequency: float) -> float:
        """Return how many pixels sideways the light of a frequency travels."""
        return float(abs(defocus) * frequency / (np.pi * self.cosine(frequency**2)))

    def rays(self, radii: Array, chords: int = _CHORDS) -> tuple[Array, Array, Array, Array]:
        """Sample the source's points s that pass both undiffracted and diffracted by each radius.

        Returns their shares of the light, |s|², |s + f|², and the slope of κ along f at s + f.
        """
        source, f = min(self.source, self.pupil), radii[:, None, None]
        if not source:
            after = f[:, 0] ** 2
            return (
                1.0 * (after <= self.pupil**2),
                0 * after,
                after,
                -2 * f[:, 0] / self.cosine(after),
            )
        # The overlap of two discs, in chords across f that crowd towards its ends.
        left, right = -source, np.minimum(source, self.pupil - f).clip(-source)
        angle = np.pi * (np.arange(chords)[:, None] + 0.5) / chords
        x = left + (right - left) * (1 - np.cos(angle)) / 2
        half = np.sqrt(np.minimum(source**2 - x**2, self.pupil**2 - (x + f) ** 2).clip(0))
        nodes, weights = _HALF_CHORD
        share = half * weights * (right - left) * np.sin(angle) / (chords * source**2)
        before, after = x**2 + (half * nodes) ** 2, (x + f) ** 2 + (half * nodes) ** 2
        slope = -2 * (x + f) / self.cosine(after)
        return tuple(each.reshape(len(radii), -1) for each in (share, before, after, slope))

    def weak_response(self, defocus: Array, radii: Array) -> Array:
        """Return G by plane and radius. A weak specimen has the contrast 2·(Re G·b̂ − Im G·φ̂)."""
        share, before, after, _ = self.rays(radii, 2 * _CHORDS)
        delay = self.path(after) - self.path(before)
        mean = np.sum(share * delay, axis=1) / share.sum(axis=1).clip(1e-30)
        delay, share = (delay - mean[:, None]).astype(np.float32), share.astype(np.float32)
        # Where neighbouring chords differ by many turns, their sum is nearly 0 but its samples not.
        step = np.ptp(delay, axis=1) * np.pi / (4 * _CHORDS)
        responses = []
        for d in np.asarray(defocus).tolist():
            total = np.sum(share * np.cos(d * delay), 1) + 1j * np.sum(share * np.sin(d * delay), 1)
            responses.append(total * np.exp(1j * d * mean - (d * step / 5) ** 8))
        return np.array(responses)

    def weak_table(self, defocus: Array) -> Array:
        """Return `weak_response` at `SQUARES`."""
        radii = np.linspace(0, 1, RADII) ** 1.5 * 0.5**0.5
        carrier, fine = (
            np.exp(1j * np.outer(defocus, self.path(np.minimum(each, self.pupil**2))))
            for each in (radii**2, SQUARES)
        )
        envelopes = self.weak_response(defocus, radii) / carrier
        return fine * np.array([np.interp(SQUARES, radii**2, each) for each in envelopes])


def on_grid(table: Array, basis: Basis, step: int = 1) -> Array:
    """Return a real function that is tabulated at `SQUARES`, on the spectrum's grid.

    The basis has a sample every `step` pixels.
    """
    return looked_up(table, *(f.ravel() / step for f in basis.frequencies()))


def looked_up(table: Array, down: Array, across: Array) -> Array:
    """Return such a function at all pairs of a row's and a column's frequency."""
    rows, columns = (f**2 / np.float32(SQUARES[1]) for f in (down, across))
    out = np.empty((len(rows), len(columns)), np.float32)
    over_rows(kernels.look_up_rows, out, rows, columns, table.astype(np.float32))
    return out


def over_rows(kernel: Callable[..., None], out: Array, *arrays: Array) -> None:
    """Run a kernel on the rows of `out`, in parallel."""
    over_slabs(kernel, out.shape[-2], out.size, out, *arrays)
