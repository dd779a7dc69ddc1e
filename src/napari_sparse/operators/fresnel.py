"""Coherent light: ``½·Σ_k ‖ |P_k(A·exp(jφ))|² − I_k ‖²``, with P_k Fresnel propagation."""

from collections.abc import Iterator

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.defocus import extend
from napari_sparse.operators.fourier import Periodic, fast_shape, fft2, ifft2

_MARGIN = (8, 48)  # pixels on each side
_FLOOR = 0.2  # per plane, a tenth of the mean response


class Fresnel:
    """The misfit of a phase on a periodic support that holds the planes in its corner.

    With an unknown boundary the support has a margin in which nothing is measured.
    """

    def __init__(
        self,
        intensity: Array,
        trusted: Array,
        defocus: Array,
        amplitude: Array,
        pupil: float,
        *,
        periodic: bool,
    ) -> None:
        field = intensity.shape[1:]
        self.field_of_view = tuple(slice(length) for length in field)
        reach = np.abs(defocus).max() * min(pupil, 0.5) / np.pi
        margin = 2 * int(np.clip(reach, *_MARGIN))
        shape = field if periodic else fast_shape([n + margin for n in field])
        self.basis = Periodic(shape)
        # A plane in focus does not depend on the phase, unless the pupil cuts some of it off.
        used = (defocus != 0) | (pupil < 0.5)
        self._used = used
        self._defocus, self._pupil = defocus[used], pupil
        padding = [(0, 0), *((0, n - m) for n, m in zip(shape, field, strict=True))]
        self._measured = np.pad(intensity[used], padding)
        self._trusted = np.pad(trusted[used], padding)
        self._amplitude = extend(amplitude, shape)
        lines = [np.fft.fftfreq(n) ** 2 for n in shape]
        passed = np.add.outer(*lines) <= pupil**2
        self._propagators = [
            np.multiply.outer(*(np.exp(-1j * d * f).astype(np.complex64) for f in lines)) * passed
            for d in self._defocus
        ]

    def gradient(self, phase: Array) -> tuple[Array, float]:
        """Return the gradient of the misfit, and the mean squared residual of a pixel."""
        count = phase.size
        field = self._field(phase)
        spectrum = fft2(field)
        total, wave, squares = np.zeros_like(spectrum), np.empty_like(spectrum), 0.0
        for propagator, measured, trusted in zip(
            self._propagators, self._measured, self._trusted, strict=True
        ):
            np.multiply(spectrum, propagator, out=wave)
            wave = ifft2(wave, overwrite=True)
            flat = wave.ravel(), measured.ravel(), trusted.ravel()
            squares += sum(over_slabs(_weigh_by_residual, count, count, *flat))
            wave = fft2(wave, overwrite=True)
            flat = total.ravel(), wave.ravel(), propagator.ravel()
            over_slabs(_add_propagated_back, count, count, *flat)
        total = ifft2(total, overwrite=True)
        total *= np.conjugate(field, out=field)
        return 2 * total.imag, squares / max(int(np.count_nonzero(self._trusted)), 1)

    def curvature(self, phase: Array) -> Array:
        """Return the typical curvature of the misfit near `phase`, by frequency."""
        squared = self.basis.squared_frequency()
        total = np.zeros_like(squared)
        for d, wave in zip(self._defocus.tolist(), self._waves(phase), strict=True):
            intensity = np.abs(wave[self.field_of_view]) ** 2
            # A ripple of frequency f shears the wave by d·f/π pixels. The change that this makes
            # grows with the slope of the fringes until they no longer overlap.
            slope = sum(float(np.mean(np.diff(intensity, axis=axis) ** 2)) for axis in (0, 1)) / 2
            shear, ceiling = (d / np.pi) ** 2 * slope * squared, 4 * float(intensity.var()) + 1e-12
            total += 4 * np.sin(d * squared) ** 2 * (squared <= self._pupil**2)
            total += shear * ceiling / (shear + ceiling)
        return total

    def floor(self) -> Array:
        """Return a curvature that fills the CTF's zeros, which a sloping phase moves about."""
        rising = (float(np.abs(self._defocus).max()) * self.basis.squared_frequency()) ** 4
        return _FLOOR * len(self._defocus) * rising / (1 + rising)

    def close_margin(self, phase: Array) -> None:
        """Take what `phase` predicts in the margin for measured from now on.

        Left free for good, the margin would let the prior tilt and bend the whole field.
        """
        margin = np.ones(self.basis.shape, bool)
        margin[self.field_of_view] = False
        if margin.any():
            for measured, wave in zip(self._measured, self._waves(phase), strict=True):
                measured[margin] = np.abs(wave[margin]) ** 2
            self._trusted |= margin

    def errors(self, phase: Array) -> Array:
        """Return the planes less their prediction; 0 where the phase has no say."""
        errors = np.zeros((len(self._used), *self.basis.shape), np.float32)
        predicted = np.abs(list(self._waves(phase))) ** 2
        errors[self._used] = (self._measured - predicted) * self._trusted
        return errors[:, self.field_of_view[0], self.field_of_view[1]]

    def _waves(self, phase: Array) -> Iterator[Array]:
        spectrum = fft2(self._field(phase))
        for propagator in self._propagators:
            yield ifft2(spectrum * propagator, overwrite=True)

    def _field(self, phase: Array) -> Array:
        field = np.empty(phase.shape, np.complex64)
        np.multiply(np.cos(phase), self._amplitude, out=field.real)
        np.multiply(np.sin(phase), self._amplitude, out=field.imag)
        return field


@kernel
def _weigh_by_residual(
    start: int, stop: int, wave: Array, measured: Array, trusted: Array
) -> float:
    u, y, keep = wave[start:stop], measured[start:stop], trusted[start:stop]
    squares = 0.0
    for i in range(len(u)):
        residual = (u[i].real * u[i].real + u[i].imag * u[i].imag - y[i]) * np.float32(keep[i])
        u[i] *= residual
        squares += residual * residual
    return squares


@kernel
def _add_propagated_back(start: int, stop: int, total: Array, wave: Array, forward: Array) -> None:
    out, u, p = total[start:stop], wave[start:stop], forward[start:stop]
    for i in range(len(out)):
        out[i] += u[i] * p[i].conjugate()
