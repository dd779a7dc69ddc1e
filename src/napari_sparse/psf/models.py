"""PSFs computed from the optics."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.special import erf, roots_legendre

from napari_sparse.core.arrays import Array
from napari_sparse.psf.measured import MOST_VOXELS, normalised, per_axis
from napari_sparse.psf.optics import Optics

Lengths = float | Sequence[float]

_FWHM_PER_SIGMA = 2.3548
# Radial samples per Nyquist step, enough for linear interpolation to be exact to 10⁻⁴.
_TABLE_SAMPLES = 48
# A pixel of more Nyquist steps than this holds the whole PSF: its size is in the wrong unit.
_COARSEST_PIXEL = 100
_SAMPLES_AT_ONCE = 100_000


def widefield(
    shape: Sequence[int],
    spacing: Lengths,
    na: float,
    wavelength: float,
    immersion_index: float | None = None,
    *,
    sample_index: float | None = None,
    depth: float = 0.0,
    aberration: float = 0.0,
) -> Array:
    """Compute the PSF of a widefield microscope by scalar diffraction.

    In focus it is the Airy pattern. Pixels larger than ``wavelength / (4·na)`` are integrated over.

    Parameters
    ----------
    shape
        ``(y, x)`` for the focal plane, or ``(z, y, x)``. The focus moves into the sample as z
        grows, and the brightest plane is the central one.
    spacing
        The step along each axis, in µm.
    na
        The objective's numerical aperture.
    wavelength
        The emission wavelength in vacuum, in µm.
    immersion_index
        The immersion's refractive index. By default air, water or oil: the first that `na` allows.
    sample_index
        The sample's refractive index. By default that of the immersion.
    depth
        The emitter's distance from the coverslip, in µm. With unequal indices, it causes
        spherical aberration.
    aberration
        Further spherical aberration: the waves of the pupil's phase ``6ρ⁴ − 6ρ² + 1``.
    """
    optics = Optics.create(na, wavelength, immersion_index, sample_index, depth, aberration)
    grid = _Grid(shape, spacing, optics.nyquist)
    return grid.render(optics.profile(optics.focus() + grid.z, grid.radius))


def confocal(
    shape: Sequence[int],
    spacing: Lengths,
    na: float,
    wavelength: float,
    immersion_index: float | None = None,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
    sample_index: float | None = None,
    depth: float = 0.0,
    aberration: float = 0.0,
) -> Array:
    """Compute a confocal PSF: the excitation's, times the emission's seen through the pinhole.

    Parameters
    ----------
    shape, spacing, na, wavelength, immersion_index, sample_index, depth, aberration
        As for `widefield`.
    excitation
        The laser's wavelength in µm. By default 0.9 times the emission's, a typical Stokes shift.
    pinhole
        The pinhole's diameter in Airy units of the emission.
    """
    if not 0 <= pinhole <= 20:
        raise ValueError(f"pinhole is {pinhole}. Give its diameter in Airy units, from 0 to 20.")
    media = immersion_index, sample_index, depth, aberration
    emitted = Optics.create(na, wavelength, *media)
    laser = Optics.create(na, 0.9 * wavelength if excitation is None else excitation, *media)
    grid = _Grid(shape, spacing, 1 / (1 / emitted.nyquist + 1 / laser.nyquist))
    positions, opening = emitted.focus() + grid.z, pinhole * 0.61 * wavelength / na
    lit = laser.profile(positions, grid.radius)
    seen = emitted.profile(positions, lit.x[-1] + opening)
    # The pinhole is sampled on rings; by symmetry, half of each is enough.
    nodes, weights = roots_legendre(4 + int(4 * pinhole))
    turns = np.exp(1j * np.pi * (np.arange(2 * len(nodes)) + 0.5) / (2 * len(nodes)))
    passed = sum(
        weight * ring * seen(np.abs(lit.x - opening * ring * turn))
        for ring, weight in zip((nodes + 1) / 2, weights, strict=True)
        for turn in turns
    )
    return grid.render(CubicSpline(lit.x, lit(lit.x) * passed))


def gaussian(
    shape: Sequence[int],
    sigma: Lengths | None = None,
    *,
    spacing: Lengths = 1.0,
    na: float | None = None,
    wavelength: float | None = None,
    immersion_index: float | None = None,
) -> Array:
    """Compute a Gaussian PSF, of a given width or as wide as the core of the widefield PSF.

    Along an axis whose step exceeds `sigma`, it is integrated over the pixel.

    Parameters
    ----------
    shape
        One to three lengths.
    sigma
        The standard deviation, or one for each axis, in the unit of `spacing`.
    spacing
        The step along each axis: in µm with `na` and `wavelength`, otherwise in any unit.
    na, wavelength, immersion_index
        As for `widefield`, in place of `sigma`.
    """
    shape = _checked(shape, (1, 2, 3))
    if sigma is None and na is not None and wavelength is not None:
        optics = Optics.create(na, wavelength, immersion_index)
        widths = optics.axial_width, *(0.514 * wavelength / na,) * 2
        sigma = [width / _FWHM_PER_SIGMA for width in widths[-len(shape) :]]
    elif sigma is None or na is not None or wavelength is not None:
        raise ValueError("Give the Gaussian either sigma, or both na and wavelength.")
    steps = np.divide(
        per_axis(spacing, len(shape), "spacing"), per_axis(sigma, len(shape), "sigma")
    )
    psf = np.ones(())
    for length, step in zip(shape, steps / 2**0.5, strict=True):
        x = (np.arange(length) - length // 2) * step
        line = np.exp(-(x**2)) if step <= 2**-0.5 else erf(x + step / 2) - erf(x - step / 2)
        psf = np.multiply.outer(psf, line)
    return normalised(psf)


class _Grid:
    """The voxels on which a PSF with rotational symmetry is drawn."""

    def __init__(self, shape: Sequence[int], spacing: Lengths, nyquist: float) -> None:
        self.shape = _checked(shape, (2, 3))
        steps = per_axis(spacing, len(self.shape), "spacing")
        if not nyquist / 1e3 < max(steps[-2:]) < _COARSEST_PIXEL * nyquist:
            raise ValueError(f"The spacing {steps} does not suit these optics. Give it in µm.")
        planes = self.shape[0] if len(self.shape) == 3 else 1
        self.z = (np.arange(planes) - planes // 2) * steps[0]
        self._table_step = nyquist / _TABLE_SAMPLES
        self._y, self._x = (
            _samples(length, step, nyquist)
            for length, step in zip(self.shape[-2:], steps[-2:], strict=True)
        )
        self.radius = math.hypot(self._y.max(), self._x.max()) + 2 * self._table_step

    def render(self, profile: Callable[[Array], Array]) -> Array:
        """Sum ``profile(radii)``, of shape ``(radii, planes)``, over each pixel of a quadrant."""
        table = profile(np.arange(0, self.radius, self._table_step)).clip(0).astype(np.float32)
        parts = np.array_split(self._y, 1 + self._y.size * self._x.size // _SAMPLES_AT_ONCE)
        sums = np.concatenate([self._interpolation(y, len(table)) @ table for y in parts if y.size])
        quadrant = sums.T.reshape(-1, len(self._y), len(self._x))
        y, x = (np.abs(np.arange(length) - length // 2) for length in self.shape[-2:])
        return normalised(quadrant.take(x, 2).take(y, 1).reshape(self.shape))

    def _interpolation(self, y: Array, radii: int) -> sparse.csr_array:
        """Return the matrix from a table of `radii` values to the pixels of the rows `y`."""
        position = np.sqrt(y[:, None, :, None] ** 2 + self._x[:, None] ** 2) / self._table_step
        below = position.astype(np.int32)
        weights = np.stack([1 + below - position, position - below], -1, dtype=np.float32).ravel()
        starts = np.arange(0, len(weights) + 1, 2 * position[0, 0].size)
        entries = weights, np.stack([below, below + 1], -1).ravel(), starts
        return sparse.csr_array(entries, shape=(len(starts) - 1, radii))


def _samples(length: int, step: float, nyquist: float) -> Array:
    """Return the positions that are summed for each pixel from the centre outwards."""
    count = 1 if step <= nyquist else 2 + math.ceil(2 * step / nyquist)
    return step * (np.arange(length // 2 + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5)


def _checked(shape: Sequence[int], ranks: tuple[int, ...]) -> tuple[int, ...]:
    lengths = np.atleast_1d(shape)
    if len(lengths) not in ranks or lengths.dtype.kind not in "iu" or lengths.min() < 1:
        raise ValueError(f"The PSF's shape is {shape}. Give (y, x) or (z, y, x) in whole pixels.")
    if math.prod(lengths.tolist()) > MOST_VOXELS:
        raise ValueError(f"The PSF's shape {shape} has over {MOST_VOXELS:,} voxels. Give fewer.")
    return tuple(lengths.tolist())
