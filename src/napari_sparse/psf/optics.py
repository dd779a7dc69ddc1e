"""The scalar diffraction integral of an objective that focuses into a mismatched sample."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import j0, roots_legendre

from napari_sparse.core.arrays import Array

_IMMERSIONS = (1.0, 1.333, 1.518)
_WAVELENGTHS = (0.1, 20.0)
# Radial samples per Nyquist step, enough for a cubic spline to be exact to 10⁻⁴.
_RADIAL_SAMPLES = 6
_BESSEL_VALUES_AT_ONCE = 2_000_000
# Beyond these, in radians across the pupil and in terms of the sum, a PSF would take minutes.
_MOST_TURNS, _MOST_TERMS = 30_000, 5e8


@dataclass(frozen=True)
class Optics:
    """An objective, a wavelength and an emitter `depth` µm behind the coverslip.

    `aberration` is further spherical aberration: the waves of the phase ``6ρ⁴ − 6ρ² + 1``.
    """

    na: float
    wavelength: float
    immersion_index: float
    sample_index: float
    depth: float
    aberration: float = 0.0

    @classmethod
    def create(
        cls,
        na: float,
        wavelength: float,
        immersion_index: float | None = None,
        sample_index: float | None = None,
        depth: float = 0.0,
        aberration: float = 0.0,
    ) -> "Optics":
        """Check the values. The immersion defaults to air, water or oil, as the NA demands."""
        if not _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[1]:
            raise ValueError(f"The wavelength is {wavelength}. Give it in µm: 520 nm is 0.52.")
        if immersion_index is None:
            immersion_index = next((n for n in _IMMERSIONS if na < 0.96 * n), _IMMERSIONS[-1])
        sample_index = immersion_index if sample_index is None else sample_index
        for name, index in ("immersion_index", immersion_index), ("sample_index", sample_index):
            if not 1 <= index < 5:
                raise ValueError(f"{name} is {index}, but air has 1, water 1.33 and oil 1.52.")
        if not 0 < na < immersion_index:
            raise ValueError(
                f"The numerical aperture na={na} must be above 0 and below the immersion index, "
                f"{immersion_index}. Check both on the objective."
            )
        if not 0 <= depth < math.inf:
            raise ValueError(f"depth is {depth}. Give the distance behind the coverslip in µm.")
        if not abs(aberration) <= 5:
            raise ValueError(f"aberration is {aberration}. Give it in waves, from -5 to 5.")
        return cls(na, wavelength, immersion_index, sample_index, depth, aberration)

    @property
    def nyquist(self) -> float:
        """The largest lateral step that samples the widefield image fully."""
        return self.wavelength / (4 * self.na)

    @property
    def axial_width(self) -> float:
        """The full width at half maximum along the axis, without aberration."""
        n = self.immersion_index
        return 0.886 * self.wavelength / (n - math.sqrt(n**2 - self.na**2))

    def focus(self) -> float:
        """Return the position of the objective, measured in the immersion, that is brightest."""
        if not self.aberration and (self.sample_index == self.immersion_index or not self.depth):
            return self.depth
        paraxial = self.depth * self.immersion_index / self.sample_index
        span = 2 * abs(paraxial - self.depth) + (2 + 4 * abs(self.aberration)) * self.axial_width
        positions = paraxial + np.linspace(-span, span, 1001)
        return float(positions[self._intensity(positions, np.zeros(1))[0].argmax()])

    def waves_per_depth(self) -> float:
        """Return the aberration that a µm of depth adds, after refocusing: peak to valley."""
        squared = np.linspace(0, min(self.na, self.sample_index) ** 2, 32, endpoint=False)
        sample, immersion = np.sqrt(np.c_[[self.sample_index, self.immersion_index]] ** 2 - squared)
        refocused = np.polynomial.Polynomial.fit(immersion, sample, 1)(immersion)
        return float(np.ptp(sample - refocused)) / self.wavelength

    def profile(self, positions: Array, radius: float) -> CubicSpline:
        """Return the intensity as a function of radii up to `radius`, for each focus position."""
        step = self.nyquist / _RADIAL_SAMPLES
        radii = step * np.arange(math.ceil(radius / step) + 4)
        flat = (1, np.zeros(len(positions)))
        return CubicSpline(radii, self._intensity(positions, radii), bc_type=(flat, "natural"))

    def _intensity(self, positions: Array, radii: Array) -> Array:
        """Integrate over the pupil (Gibson and Lanni's model, with the design coverslip)."""
        k, n = 2 * np.pi / self.wavelength, self.immersion_index
        widest = math.asin(self.na / n)
        turns = k * n * widest * (radii[-1] + np.abs(positions).max() + self.depth)
        if turns > _MOST_TURNS or turns * (len(radii) + len(positions)) > _MOST_TERMS:
            raise ValueError(
                "This PSF would span too many wavelengths to compute. Check that spacing, depth "
                "and wavelength are in µm, or give a smaller psf_shape."
            )
        # Over the angle, the integrand stays smooth up to the rim of a high aperture.
        nodes, weights = roots_legendre(48 + int(turns / 2 + 20 * abs(self.aberration)))
        angles = widest * (nodes + 1) / 2
        lateral, axial = n * np.sin(angles), n * np.cos(angles)
        # Beyond the critical angle the root is imaginary, and the wave decays with depth.
        path = self.depth * np.emath.sqrt(self.sample_index**2 - lateral**2)[:, None]
        pupil = np.exp(1j * k * (path - np.outer(axial, positions)))
        squared = (lateral / self.na) ** 2
        spherical = np.exp(12j * np.pi * self.aberration * squared * (squared - 1))
        pupil *= (weights * lateral * axial * spherical)[:, None]
        parts = np.array_split(radii, 1 + len(radii) * len(angles) // _BESSEL_VALUES_AT_ONCE)
        fields = [j0(k * np.outer(part, lateral)) @ pupil.view(float) for part in parts]
        return np.abs(np.concatenate(fields).view(complex)) ** 2
