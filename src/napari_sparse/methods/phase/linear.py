"""The linear models, TIE and CTF, as one least-squares problem per frequency.

The contrast of plane k has the spectrum ``p_k(f)·φ + a_k(f)·A``, with A the absorption. Fitting A
leaves a data term in φ alone, ``½·Σ gram·|φ|² − Re(back*·φ)`` up to a constant.
"""

from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.operators.fourier import Basis, Mirrored

# The phase of propagation up to which the TIE agrees with the CTF (Bostan 2016, equation 5.23).
_TIE_LIMIT = np.pi / 10
# Planes up to this many times as far out as the nearest defocused one are used at all frequencies.
_NEAR = 1.5
_RADII = 1024
_SOURCE_SAMPLES = 256


@dataclass(frozen=True)
class Apertures:
    """The radii of the objective's pupil and of the light source, in cycles per pixel."""

    pupil: float = np.inf
    source: float = 0.0

    @classmethod
    def of(cls, settings: PhaseSettings) -> "Apertures":
        """Convert the numerical apertures."""
        unit = settings.pixel_size / settings.wavelength
        pupil = settings.na * unit if settings.na else np.inf
        return cls(pupil, min((settings.condenser_na or 0) * unit, pupil))


@dataclass
class LinearProblem:
    """A data term that is diagonal in `basis`. The noise in `back` has variance noise²·gram."""

    basis: Basis
    gram: Array
    back: Array
    noise: float

    def add(self, phase: Array) -> None:
        """Change the data to what a sample with this much more phase would have given."""
        self.back += self.gram * self.basis.forward(phase.astype(np.float32))

    def rising(self) -> Array:
        """Return `gram` as it would be if it kept rising with f⁴, as it does at first."""
        squared = self.basis.squared_frequency()
        return self.gram[0, 1] * (squared / squared[0, 1]) ** 2

    def pilot(self) -> Array:
        """Return the least-squares phase, unbiased at low frequencies and free of any τ."""
        # The ridge bridges the CTF's zeros. It fades out below the first peak of the response.
        rising = self.rising()
        ridge = 0.2 * (rising / (1 + rising)) ** 2
        return self.basis.inverse(self.back / np.maximum(self.gram + ridge, np.float32(1e-30)))


def linear_problem(
    model: str, intensity: Array, defocus: Array, noise: float, basis: Basis, apertures: Apertures
) -> LinearProblem:
    """Return the data term of the "tie" or the "ctf" model."""
    squared = basis.squared_frequency()
    one = np.ones((), np.float32)
    if model == "tie":
        weights = tie_weights(defocus, squared)
        responses = [(np.float32(2 * d) * squared, np.full((), 2, np.float32)) for d in defocus]
    else:
        weights = [one] * len(defocus)
        responses = [transfer(d, squared, apertures) for d in defocus]
    phase, absorption = zip(*responses, strict=True)
    overlap = sum(w * p * a for w, p, a in zip(weights, phase, absorption, strict=True))
    overlap /= sum(w * a * a for w, a in zip(weights, absorption, strict=True)) + np.float32(1e-7)
    gram, back = np.zeros_like(squared), one - 1
    for plane, w, p, a in zip(intensity, weights, phase, absorption, strict=True):
        own = p - overlap * a
        gram += w * own * own
        back = back + w * own * basis.forward(plane - 1, overwrite=True)
    return LinearProblem(basis, gram, back, noise)


def quick_tie(intensity: Array, defocus: Array) -> Array:
    """Return the plain Poisson solve of the near planes: one transform each way."""
    near = nearest_planes(defocus)
    shares = np.where(near, defocus - defocus[near].mean(), 0)
    slope = np.einsum("k,kyx->yx", (shares / np.sum(shares**2)).astype(np.float32), intensity)
    basis = Mirrored(slope.shape)
    squared = basis.squared_frequency()
    # Periods beyond a third of the field are mostly cloud, and would hide the sample.
    return basis.filter(slope, squared / (2 * squared**2 + 2 * (3 / max(slope.shape)) ** 4))


def nearest_planes(defocus: Array) -> Array:
    """Return which planes are close to focus. They span at least two different z."""
    second = np.sort(np.abs(np.unique(defocus)))[1]
    return np.abs(defocus) <= _NEAR * second


def tie_weights(defocus: Array, squared: Array) -> list[Array]:
    """Return each plane's weight by frequency (Bostan 2016, section 5.4.1).

    A far plane fades out along a raised cosine around the frequency at which its TIE fails.
    """
    weights: list[Array] = []
    for d, near in zip(defocus, nearest_planes(defocus), strict=True):
        if near:
            weights.append(np.ones((), np.float32))
        else:
            beyond = np.sqrt(squared * np.float32(abs(d) / _TIE_LIMIT)) - 0.5
            weights.append(0.5 + 0.5 * np.cos(np.pi * beyond.clip(0, 1)))
    return weights


def transfer(defocus: float, squared: Array, apertures: Apertures) -> tuple[Array, Array]:
    """Return the contrast that unit phase and unit log-amplitude give at the frequencies |f|²."""
    if not apertures.source:
        angle = np.float32(defocus) * squared
        passed = np.float32(2) * (squared <= apertures.pupil**2)
        return passed * np.sin(angle), passed * np.cos(angle)
    # Each source point u adds exp(−j·defocus·(|u + f|² − |u|²)) if u + f is in the pupil. With f
    # along x that depends on u_x alone, so the disc is summed in chords.
    f = np.linspace(0, 0.5**0.5, _RADII)[:, None]
    width = 2 * apertures.source / _SOURCE_SAMPLES
    u = (np.arange(_SOURCE_SAMPLES) + 0.5) * width - apertures.source
    whole = np.sqrt(apertures.source**2 - u**2)
    chord = np.minimum(whole, np.sqrt(np.maximum(apertures.pupil**2 - (u + f) ** 2, 0)))
    envelope = chord * np.sinc(defocus * f * width / np.pi)
    total = 2 * (envelope * np.exp(-1j * defocus * f * (f + 2 * u))).sum(axis=1) / whole.sum()
    # The phase response starts as f², so its ratio to f² is what interpolates well.
    slope = -total.imag[1:] / f[1:, 0] ** 2
    radius = np.sqrt(squared)
    phase = np.interp(radius, f[1:, 0], slope) * squared
    return phase.astype(np.float32), np.interp(radius, f[:, 0], total.real).astype(np.float32)
