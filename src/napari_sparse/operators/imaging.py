"""The images of `bright_field`, from a few coherent modes, and their derivative.

The sum over all points s would take hundreds of transforms. Here the condenser is a few small
discs, the *modes*. The points of one disc give nearly the same image, moved sideways, so a mode is
one coherent image, blurred. Its pupil is the share of the disc that passes, and its rays go where
the passed rays go on average. The terms that are linear in φ and b are then replaced by the exact
ones, so that only the higher terms depend on the number of modes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import j1

from napari_sparse.core.arrays import Array
from napari_sparse.operators import bright_field_kernels as kernels
from napari_sparse.operators.bright_field import RADII, SQUARES, Optics, looked_up, over_rows
from napari_sparse.operators.fourier import Periodic, fft2, ifft2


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
    step
        The pixels from one sample of the grid to the next.
    """

    def __init__(
        self,
        basis: Periodic,
        optics: Optics,
        defocus: Array,
        exact: Array,
        rings: int = 0,
        step: int = 1,
    ) -> None:
        self.basis, self._exact, self._step = basis, exact, step
        centres, radius = _modes(rings)
        source = min(optics.source, optics.pupil)
        disc = Optics(optics.sine, optics.pupil, radius * source)
        reach = min(0.5**0.5 / step + source * np.abs(centres).max(), optics.pupil + disc.source)
        radii = np.linspace(0, reach, 2 * RADII)
        share, _, _, slope = disc.rays(radii)
        passed = share.sum(axis=1)
        slope = np.sum(share * slope, axis=1) / passed.clip(1e-30)
        path = np.r_[0, np.cumsum(slope[1:] + slope[:-1])] * radii[1] / 2
        squares = np.linspace(0, reach**2, 4 * len(SQUARES))
        path, passed = (np.interp(squares, radii**2, each) for each in (path, passed))
        centres = source * centres
        passed /= np.interp(np.abs(centres) ** 2, squares, passed).sum()
        self._tables = np.pad(passed**0.5 * np.exp(1j * np.outer(defocus, path)), [(0, 0), (0, 1)])
        self._tables = self._tables.astype(np.complex64)
        rows, columns = (np.fft.fftfreq(length, step) for length in basis.shape)
        self._half = len(rows) // 2 + 1
        self._modes = [
            [
                (line**2 / squares[1]).astype(np.float32)
                for line in (rows[: None if rings else self._half] + c.real, columns + c.imag)
            ]
            for c in centres
        ]
        # The disc's rays, at their root mean square angle, land on a disc too.
        tangent = disc.source / optics.cosine(source**2 * 2 / 3)
        self._blurs = [_airy(2 * abs(d) * tangent * SQUARES**0.5) for d in defocus]
        # A single mode is used again and again, so its pupils, filters and waves are kept.
        self._pupils = [] if rings else [next(self._pupils_of(k)) for k in range(len(defocus))]
        self._filters = [
            self._corrections(k, self._response(pupil)) for k, pupil in enumerate(self._pupils)
        ]
        self._waves = [np.empty(basis.shape, np.complex64) for _ in self._pupils]

    def forward(self, x: Array, shifts: Array, field: tuple[int, ...]) -> Array:
        """Return the planes in the grid's corner `field`, each moved by its (y, x) shift.

        `x` holds φ and b − 1. Their spectra are left in the attribute `spectra`.
        """
        self._turn, self._absorption = np.empty_like(x), x[1]
        np.cos(x[0], out=self._turn[0])
        np.sin(x[0], out=self._turn[1])
        spectrum = np.empty(x.shape[1:], np.complex64)
        over_rows(kernels.transmit_rows, spectrum, self._turn, self._absorption)
        spectrum, self.spectra = fft2(spectrum, overwrite=True), self.basis.forward(x)
        self._ramps = [self._ramp(shift) for shift in shifts]
        planes = np.empty((len(shifts), *field), np.float32)
        for k, ramps in enumerate(self._ramps):
            if self._pupils:
                self._waves[k], plane = _coherent_image(spectrum, self._pupils[k], self._waves[k])
                filters = self._filters[k]
            else:
                plane, filters = self._sum_of_modes(k, spectrum)
            image = self.basis.forward(plane)
            over_rows(kernels.blur_rows, image, self.spectra, filters, *ramps)
            planes[k] = self.basis.inverse(image, overwrite=True, crop=field)
        return planes

    def adjoint(self, planes: Array, linear: Array) -> Array:
        """Return the gradient by x of ⟨planes, last `forward`⟩. It needs a single mode.

        The spectra `linear` are added to the gradient's, and are destroyed.
        """
        total = np.zeros(self.basis.shape, np.complex64)
        for k, plane in enumerate(planes):
            image, wave = self.basis.forward(plane), self._waves[k]
            over_rows(kernels.unblur_rows, image, linear, self._filters[k], *self._ramps[k])
            over_rows(kernels.scale_rows, wave, self.basis.inverse(image, overwrite=True))
            over_rows(kernels.gather_rows, total, fft2(wave, overwrite=True), self._pupils[k])
        total, gradient = ifft2(total, overwrite=True), self.basis.inverse(linear, overwrite=True)
        over_rows(kernels.untransmit_rows, gradient, total, self._turn, self._absorption)
        return gradient

    def _sum_of_modes(self, plane: int, spectrum: Array) -> tuple[Array, Array]:
        """Return the modes' intensity, and the filters that go with it."""
        total, own = np.zeros(self.basis.shape, np.float32), np.zeros((), np.complex64)
        wave = np.empty_like(spectrum)
        for pupil in self._pupils_of(plane):
            total += _coherent_image(spectrum, pupil, wave)[1]
            own = own + self._response(pupil)
        return total, self._corrections(plane, own)

    def _pupils_of(self, plane: int) -> Iterator[Array]:
        for rows, columns in self._modes:
            pupil = np.empty((len(rows), len(columns)), np.complex64)
            over_rows(kernels.pupil_rows, pupil, rows, columns, self._tables[plane])
            yield pupil

    def _response(self, pupil: Array) -> Array:
        """Return a mode's share of the weak-object response, at the non-negative frequencies."""
        return pupil[0, 0].conj() * pupil[: self._half, : pupil.shape[1] // 2 + 1]

    def _corrections(self, plane: int, own: Array) -> Array:
        """Return the blur, and what the modes' response `own` lacks for phase and amplitude."""
        down, across = (f.ravel() / self._step for f in self.basis.frequencies())
        blur, real, imag = (
            looked_up(table, down[: self._half], across)
            for table in (self._blurs[plane], self._exact[plane].real, self._exact[plane].imag)
        )
        return np.stack([blur, 2 * (blur * own.imag - imag), 2 * (real - blur * own.real)])

    def _ramp(self, shift: Sequence[float]) -> list[Array]:
        ramps = []
        for f, by in zip(self.basis.frequencies(), shift, strict=True):
            ramp = np.exp(-2j * np.pi * by / self._step * f.ravel()).astype(np.complex64)
            ramps.append(np.where(np.abs(f.ravel()) == 0.5, ramp.real, ramp))
        return ramps


def _coherent_image(spectrum: Array, pupil: Array, wave: Array) -> tuple[Array, Array]:
    """Return the wave behind a pupil, which may reuse the given array, and its intensity."""
    intensity = np.empty(spectrum.shape, np.float32)
    over_rows(kernels.diffract_rows, wave, spectrum, pupil)
    wave = ifft2(wave, overwrite=True)
    over_rows(kernels.intensity_rows, intensity, wave)
    return wave, intensity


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
