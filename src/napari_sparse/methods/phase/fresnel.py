"""The nonlinear model: ``½·Σ_k ‖ |P_k(A·exp(jφ))|² − I_k ‖²``, with P_k Fresnel propagation.

ADMM meets it as a sequence of quadratic upper bounds that are diagonal in the Fourier basis, so
every prior works unchanged. The bound's curvature is the CTF's plus a term for the way a smooth
phase moves existing fringes sideways. That term dominates at low frequencies, and a Gauss-Newton
step without it diverges.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs, workers
from napari_sparse.methods.phase.linear import LinearProblem
from napari_sparse.methods.phase.planes import Planes
from napari_sparse.operators.fourier import Periodic, fast_shape
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.diagonal import DiagonalStep

# The gradient costs several ADMM steps, so each bound serves a few of them.
_STEPS_PER_BOUND = 3
_MARGIN = (8, 48)  # pixels on each side
_FLOOR = 0.2  # per plane, a tenth of the mean response
# Damping that one hard stretch called for wears off by this factor with each bound.
_EASING = 0.95


class Fresnel:
    """The misfit of a phase on a periodic support that holds the planes in its corner.

    With an unknown boundary the support has a margin in which nothing is measured.
    """

    def __init__(self, planes: Planes, amplitude: Array, pupil: float, *, periodic: bool) -> None:
        self.noise = planes.noise
        self.field_of_view = tuple(slice(length) for length in planes.shape)
        reach = np.abs(planes.defocus).max() * min(pupil, 0.5) / np.pi
        margin = 2 * int(np.clip(reach, *_MARGIN))
        shape = planes.shape if periodic else fast_shape([n + margin for n in planes.shape])
        self.basis = Periodic(shape)
        # A plane in focus does not depend on the phase, unless the pupil cuts some of it off.
        used = (planes.defocus != 0) | (pupil < 0.5)
        self._defocus, self._pupil = planes.defocus[used], pupil
        padding = [(0, 0), *((0, n - m) for n, m in zip(shape, planes.shape, strict=True))]
        trusted = (
            np.ones(planes.intensity.shape, bool) if planes.trusted is None else planes.trusted
        )
        self._measured = np.pad(planes.intensity[used], padding)
        self._trusted = np.pad(trusted[used] & planes.lit, padding)
        self._amplitude = self.extend(amplitude)
        lines = [np.fft.fftfreq(n) ** 2 for n in shape]
        passed = np.add.outer(*lines) <= pupil**2
        self._propagators = [
            np.multiply.outer(*(np.exp(-1j * d * f).astype(np.complex64) for f in lines)) * passed
            for d in self._defocus
        ]

    def extend(self, image: Array) -> Array:
        """Continue an image over the margin, blending the reflections of its opposite edges."""
        for axis, length in enumerate(self.basis.shape):
            image = image.swapaxes(0, axis)
            if margin := length - len(image):
                padded = np.pad(image, [(margin, margin), (0, 0)], "symmetric")
                blend = np.sin(np.linspace(0, np.pi / 2, margin))[:, None] ** 2
                image = np.vstack([image, (1 - blend) * padded[-margin:] + blend * padded[:margin]])
            image = image.swapaxes(0, axis)
        return np.ascontiguousarray(image, np.float32)

    def gradient(self, phase: Array) -> tuple[Array, float]:
        """Return the gradient of the misfit, and the mean squared residual of a pixel."""
        threads, count = workers(2 * phase.size), phase.size
        field = self._field(phase)
        spectrum = scipy.fft.fft2(field, workers=threads)
        total, wave, squares = np.zeros_like(spectrum), np.empty_like(spectrum), 0.0
        for propagator, measured, trusted in zip(
            self._propagators, self._measured, self._trusted, strict=True
        ):
            np.multiply(spectrum, propagator, out=wave)
            wave = scipy.fft.ifft2(wave, overwrite_x=True, workers=threads)
            flat = wave.ravel(), measured.ravel(), trusted.ravel()
            squares += sum(over_slabs(_weigh_by_residual, count, count, *flat))
            wave = scipy.fft.fft2(wave, overwrite_x=True, workers=threads)
            flat = total.ravel(), wave.ravel(), propagator.ravel()
            over_slabs(_add_propagated_back, count, count, *flat)
        total = scipy.fft.ifft2(total, overwrite_x=True, workers=threads)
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

    def linearised(self, phase: Array) -> LinearProblem:
        """Return the linear problem that this one resembles near `phase`."""
        gram = self.curvature(phase)
        back = gram * self.basis.forward(phase) - self.basis.forward(self.gradient(phase)[0])
        back[gram == 0] = 0  # The mean phase is not seen; what is there is rounding.
        return LinearProblem(self.basis, gram, back, self.noise)

    def _waves(self, phase: Array) -> Iterator[Array]:
        threads = workers(2 * phase.size)
        spectrum = scipy.fft.fft2(self._field(phase), workers=threads)
        for propagator in self._propagators:
            yield scipy.fft.ifft2(spectrum * propagator, overwrite_x=True, workers=threads)

    def _field(self, phase: Array) -> Array:
        field = np.empty(phase.shape, np.complex64)
        np.multiply(np.cos(phase), self._amplitude, out=field.real)
        np.multiply(np.sin(phase), self._amplitude, out=field.imag)
        return field


class FresnelStep(DataStep):
    """ADMM's data step on the present upper bound of a `Fresnel` misfit."""

    def __init__(self, model: Fresnel, symbol: Array, start: Array) -> None:
        self._model, self._basis = model, model.basis
        self._curvature = model.curvature(start) + model.floor()
        self._damping = 1.0
        self._phase, self._spectrum = start, self._basis.forward(start)
        self._step = DiagonalStep(self._basis, self._curvature.copy(), 0 * self._spectrum, symbol)
        self._anchor: tuple[Array, Array] | None = None
        self._age = 0
        self.residual = self.misfit = np.inf

    def solve(self, pull: Array, penalty: float) -> Array:
        """Minimise the bound, after renewing it if it is due."""
        if self._age % _STEPS_PER_BOUND == 0:
            self._renew()
        self._age += 1
        self._spectrum = self._step.solve_spectrum(pull, penalty)
        self._phase = self._basis.inverse(self._spectrum)
        return self._phase

    def warm_start(self, previous: DataStep) -> None:
        """Take the first bound at the previous solution."""
        if isinstance(previous, FresnelStep):
            self._phase, self._spectrum = previous._phase, previous._spectrum

    def _renew(self) -> None:
        gradient, self.misfit = self._model.gradient(self._phase)
        slope = self._basis.forward(gradient)
        if self._anchor is not None:
            move = self._spectrum - self._anchor[0]
            bound = inner(move, self._curvature * move)
            if bound > 0:
                met = inner(move, slope - self._anchor[1]) / bound
                # The curvature met along the last move shows whether the bound held.
                self._damping = max(1.0, _EASING * self._damping, met)
            signal = inner(self._spectrum, self._curvature * self._spectrum)
            self.residual = (bound / signal) ** 0.5 / _STEPS_PER_BOUND if signal else 0.0
        self._anchor = self._spectrum, slope
        np.multiply(self._curvature, self._damping, out=self._step.gram)
        np.subtract(self._step.gram * self._spectrum, slope, out=self._step.back)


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
