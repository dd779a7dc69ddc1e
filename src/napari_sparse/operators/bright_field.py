"""Bright-field images of a thin specimen in partially coherent light, at any angle.

The specimen is t = b·exp(jφ), with the amplitude b and the phase φ. Light from the condenser's
point s, diffracted by the frequency f, passes the objective if |s + f| is within its pupil, and
gains the phase ``d·κ(|s + f|²)`` on the way to a plane. Frequencies are in cycles per pixel, the
defocus d is πλz/pixel², and κ(f²) = −2f²/(1 + cos θ) is the exact form of the paraxial −f².

The sum over all points s would take hundreds of transforms. Here the condenser is a few small
discs, the *modes*. The points of one disc give nearly the same image, moved sideways, so a mode is
one coherent image, blurred. Its pupil is the share of the disc that passes, and its rays go where
the passed rays go on average. The terms that are linear in φ and b are then replaced by the exact
ones, so that only the higher terms depend on the number of modes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import j1

from napari_sparse.core.arrays import Array
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators import bright_field_kernels as kernels
from napari_sparse.operators.fourier import Basis, Periodic, fft2, ifft2

# Radial functions are tabulated at these |f|², up to the corner of the spectrum. They are even in
# √|f|, so that powers of |f| interpolate well down to the period of the largest field.
SQUARES = 0.5 * np.linspace(0, 1, 4096) ** 4
_RADII = 192
_CHORDS = 32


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
        nodes, weights = (each[4:] for each in np.polynomial.legendre.leggauss(8))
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
        radii = np.linspace(0, 1, _RADII) ** 1.5 * 0.5**0.5
        carrier, fine = (
            np.exp(1j * np.outer(defocus, self.path(np.minimum(each, self.pupil**2))))
            for each in (radii**2, SQUARES)
        )
        envelopes = self.weak_response(defocus, radii) / carrier
        return fine * np.array([np.interp(SQUARES, radii**2, each) for each in envelopes])


def on_grid(table: Array, basis: Basis) -> Array:
    """Return a real function that is tabulated at `SQUARES`, on the spectrum's grid."""
    rows, columns = (f.ravel() ** 2 / np.float32(SQUARES[1]) for f in basis.frequencies())
    out = np.empty((len(rows), len(columns)), np.float32)
    over_slabs(
        kernels.look_up_rows, len(rows), out.size, out, rows, columns, table.astype(np.float32)
    )
    return out


class Imaging:
    """The intensity in each plane, on a periodic grid, and the adjoint of its derivative.

    Parameters
    ----------
    basis, optics
        The grid and the microscope.
    defocus
        That of each plane.
    exact
        Each plane's `Optics.weak_table`.
    rings
        The rings of modes round the central one: 0, 1 or 2 give 1, 7 or 19 modes.
    """

    def __init__(
        self, basis: Periodic, optics: Optics, defocus: Array, exact: Array, rings: int = 0
    ) -> None:
        self.basis, self._exact = basis, exact
        centres, radius = _modes(rings)
        source = min(optics.source, optics.pupil)
        disc = Optics(optics.sine, optics.pupil, radius * source)
        reach = min(0.5**0.5 + source * np.abs(centres).max(), optics.pupil + disc.source)
        radii = np.linspace(0, reach, 2 * _RADII)
        share, _, _, slope = disc.rays(radii)
        passed = share.sum(axis=1)
        slope = np.sum(share * slope, axis=1) / passed.clip(1e-30)
        path = np.r_[0, np.cumsum(slope[1:] + slope[:-1])] * radii[1] / 2
        squares = np.linspace(0, reach**2, 4 * len(SQUARES))
        path, passed = (np.interp(squares, radii**2, each) for each in (path, passed))
        centres = source * centres
        passed /= np.interp(np.abs(centres) ** 2, squares, passed).sum()
        self._pupils = np.pad(passed**0.5 * np.exp(1j * np.outer(defocus, path)), [(0, 0), (0, 1)])
        self._pupils = self._pupils.astype(np.complex64)
        rows, columns = map(np.fft.fftfreq, basis.shape)
        self._modes = [
            [
                (line**2 / squares[1]).astype(np.float32)
                for line in (rows + c.real, columns + c.imag)
            ]
            for c in centres
        ]
        # The disc's rays, at their root mean square angle, land on a disc too.
        tangent = disc.source / optics.cosine(source**2 * 2 / 3)
        self._blurs = [_airy(2 * abs(d) * tangent * SQUARES**0.5) for d in defocus]
        self._filters: dict[int, list[Array]] = {}

    def forward(
        self, phase: Array, amplitude: Array, shifts: Array, field: tuple[int, ...]
    ) -> Array:
        """Return the planes in the grid's corner `field`, each moved by its (y, x) shift."""
        self._turn = np.empty(phase.shape, np.complex64)
        self._turn.real, self._turn.imag = np.cos(phase), np.sin(phase)
        self._amplitude, self._waves = amplitude, []
        self._ramps = [self._ramp(shift) for shift in shifts]
        spectrum = fft2(self._turn * amplitude, overwrite=True)
        linear = self.basis.forward(phase), self.basis.forward(amplitude - 1)
        planes = np.empty((len(shifts), *field), np.float32)
        size, half, single = phase.size, linear[0].shape[1], len(self._modes) == 1
        for k, pupil in enumerate(self._pupils):
            known, plane = k in self._filters, np.zeros_like(phase)
            own = np.zeros((len(phase), 0 if known else half), np.complex64)
            for mode in self._modes:
                wave = np.empty_like(spectrum)
                over_slabs(
                    kernels.diffract_rows, len(wave), size, wave, spectrum, *mode, pupil, own
                )
                wave = ifft2(wave, overwrite=True)
                over_slabs(kernels.add_intensity_rows, len(wave), size, plane, wave)
            filters = self._filters[k] if known else self._corrections(k, own)
            if single:
                self._filters[k] = filters
                self._waves.append(wave)
            image = self.basis.forward(plane)
            over_slabs(
                kernels.blur_rows, len(image), size, image, *linear, *filters, *self._ramps[k]
            )
            planes[k] = self.basis.inverse(image, overwrite=True, crop=field)
        return planes

    def adjoint(self, planes: Array) -> tuple[Array, Array]:
        """Return the gradients by φ and b of ⟨planes, last `forward`⟩. It needs a single mode."""
        total, size = np.zeros_like(self._turn), self._turn.size
        linear = np.zeros((2, *self._filters[0][0].shape), np.complex64)
        for k, (plane, wave) in enumerate(zip(planes, self._waves, strict=True)):
            image = self.basis.forward(plane)
            over_slabs(
                kernels.unblur_rows,
                len(image),
                size,
                image,
                *linear,
                *self._filters[k],
                *self._ramps[k],
            )
            wave *= self.basis.inverse(image, overwrite=True)
            wave = fft2(wave, overwrite=True)
            over_slabs(
                kernels.gather_rows, len(wave), size, total, wave, *self._modes[0], self._pupils[k]
            )
        self._waves = []
        total = ifft2(total, overwrite=True)
        total *= np.conjugate(self._turn, out=self._turn)
        phase, amplitude = (self.basis.inverse(each, overwrite=True) for each in linear)
        phase += 2 * self._amplitude * total.imag
        amplitude += 2 * total.real
        return phase, amplitude

    def _corrections(self, plane: int, own: Array) -> list[Array]:
        """Return the blur, and what the modes' response `own` lacks for phase and amplitude."""
        blur, exact = on_grid(self._blurs[plane], self.basis), self._exact[plane]
        phase = 2 * (blur * own.imag - on_grid(exact.imag, self.basis))
        return [blur, phase, 2 * (on_grid(exact.real, self.basis) - blur * own.real)]

    def _ramp(self, shift: Sequence[float]) -> list[Array]:
        ramps = []
        for f, by in zip(self.basis.frequencies(), shift, strict=True):
            ramp = np.exp(-2j * np.pi * by * f.ravel()).astype(np.complex64)
            ramps.append(np.where(np.abs(f.ravel()) == 0.5, ramp.real, ramp))
        return ramps


def _modes(rings: int) -> tuple[Array, float]:
    """Return the centres, as y + jx, and the radius of discs that share a unit disc equally."""
    count = 1 + 3 * rings * (rings + 1)
    centres = [np.zeros(1, complex)]
    for ring in range(1, rings + 1):
        # This distance gives a ring of discs the second moment of the annulus that it stands for.
        distance = ((0.5 + 3 * ring**2) / count) ** 0.5
        centres.append(distance * np.exp(2j * np.pi * (np.arange(6 * ring) + 0.5) / (6 * ring)))
    return np.concatenate(centres), count**-0.5


def _airy(x: Array) -> Array:
    return 2 * j1(x + 1e-12) / (x + 1e-12)
