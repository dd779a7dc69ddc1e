"""The systems of holograms: complex fields, and off-axis intensities."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.methods.coherent import offaxis
from napari_sparse.methods.coherent.settings import PARAMETERS, CoherentSettings
from napari_sparse.methods.coherent.system import System
from napari_sparse.operators.base import Operator
from napari_sparse.operators.coherent import as_shape, fft
from napari_sparse.operators.holography import FourierHologram, Propagation
from napari_sparse.tuning.noise.white import spectral_floor

# From soft X-rays to terahertz waves, in µm: a value outside is in nanometres or metres.
_WAVELENGTHS = (1e-5, 150.0)


IN_LINE = (0.0, 0.0)
"""The side band of a hologram whose reference is the light that passes the object."""


def with_sideband(
    data: Array, settings: CoherentSettings, background: Any
) -> tuple[CoherentSettings, bool]:
    """Return the settings with a recorded hologram's side band, and whether it had to be found."""
    recorded = "sideband" in PARAMETERS[settings.operator] and not np.iscomplexobj(data)
    if not recorded or settings.sideband != "auto":
        return settings, False
    carrier = offaxis.find_sideband(data if background is None else as_background(background, data))
    if carrier is None and (settings.operator == "fourier" or not settings.distance):
        raise ValueError(
            "Found no side band: real values are read as a hologram, but these show no off-axis "
            "fringes. For an in-line hologram, use the operator angular-spectrum with distance, "
            "wavelength and pixel_size. Otherwise give sideband, or pass a complex field."
        )
    sideband = IN_LINE if carrier is None else tuple(carrier.tolist())
    return settings.model_copy(update={"sideband": sideband}), True


def as_background(value: Any, hologram: Array) -> Array:
    """Return the hologram of the empty field, checked against that of the object."""
    background = as_numbers(value, "the background")
    if background.shape != hologram.shape:
        raise ValueError(
            f"The background's shape is {background.shape}, but the hologram's is "
            f"{hologram.shape}. Record both with the same camera settings."
        )
    return background


def optics_of(settings: CoherentSettings) -> tuple[float, float]:
    """Return the wavelength and the pixel size, which do not matter in focus."""
    if not settings.distance:
        return 1.0, 1.0
    wavelength, pixel = settings.require("wavelength"), settings.require("pixel_size")
    if not _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[1]:
        raise ValueError(f"wavelength is {wavelength:g}. Give it in µm: red light is 0.633.")
    return wavelength, pixel


def hologram_system(
    data: Array, settings: CoherentSettings, background: Any, either_band: bool
) -> System:
    """Return the system of a complex hologram, or of the side band of a real one."""
    if not np.iscomplexobj(data):
        return _off_axis(data, settings, background, either_band)
    if settings.sideband != "auto" or background is not None:
        raise ValueError(
            "The data are complex, so there are no fringes to demodulate. Leave out sideband and "
            "background, or pass the recorded intensity."
        )
    band = np.ones(data.shape, bool)
    if settings.aperture != "auto":
        band = offaxis.pupil(data.shape, data.shape, settings.aperture)
    if settings.operator == "fourier":
        operator = FourierHologram(settings.shape or data.shape, band & (data != 0))
        return System(operator, data * band)
    if settings.shape not in (None, data.shape):
        raise ValueError("A complex field is propagated on its own grid. Leave out shape.")
    return System(_propagation(data.shape, band, settings), data, noise=spectral_floor(data))


def _propagation(camera: tuple[int, ...], band: Array, settings: CoherentSettings) -> Propagation:
    """Return the propagation on the grid of `band`, which spans the `camera`."""
    wavelength, pixel = optics_of(settings)
    return Propagation(
        band.shape,
        wavelength=wavelength,
        distance=settings.distance,
        pixel_size=pixel * np.divide(camera, band.shape),
        model=settings.operator,
        band=band,
    )


def _off_axis(
    hologram: Array, settings: CoherentSettings, background: Any, either_band: bool
) -> System:
    if background is not None:
        background = as_background(background, hologram)
    carrier = np.array(settings.sideband)
    if settings.aperture != "auto":
        radius = settings.aperture
    elif settings.operator == "angular-spectrum":
        radius = offaxis.pupil_radius(hologram, carrier)
    else:
        # Far from the object the side band is its picture, whose dim margins must stay.
        radius = offaxis.band_radius(carrier)
    if radius * min(hologram.shape) < 1:
        raise ValueError("The side band is under one frequency wide. Check sideband and aperture.")
    grid = offaxis.band_shape(hologram.shape, radius)
    if settings.operator != "fourier":
        grid = as_shape(settings.shape or grid, ndim=2)
    data = offaxis.demodulate(hologram, carrier, radius, grid)
    if background is not None:
        data *= np.exp(-1j * np.angle(offaxis.demodulate(background, carrier, radius, grid)))
    # The reference wave's phase is arbitrary; this puts that of the unscattered light near zero.
    data *= np.exp(-1j * np.angle(data.sum()))

    operator = _side_band_operator(data, hologram.shape, radius, settings)
    choices: dict[str, Any] = {"aperture": radius} if settings.aperture == "auto" else {}
    # The band passes the share of the camera's noise that it has of the spectrum.
    noise = spectral_floor(hologram) * np.pi**0.5 * radius
    if not either_band:
        return System(operator, data, choices, noise=noise)
    if settings.operator != "fourier" and _is_twin(data, operator, settings.distance):
        carrier, data = -carrier, data.conj()
    note = f"Side band at ({carrier[0]:.4f}, {carrier[1]:.4f}) cycles/pixel, radius {radius:.3f}."
    return System(operator, data, {**choices, "sideband": tuple(carrier.tolist())}, (note,), noise)


def _side_band_operator(
    data: Array, camera: tuple[int, ...], radius: float, settings: CoherentSettings
) -> Operator:
    if settings.operator == "fourier":
        return FourierHologram(settings.shape or data.shape, data.shape)
    # A smooth object scatters little beyond the band, so there zero counts as measured. Left free,
    # those frequencies would even out the magnitude at the price of ripples in the phase.
    smooth = offaxis.is_specular(np.abs(fft(data / (np.abs(data).max() or 1))) ** 2)
    return _propagation(camera, offaxis.pupil(data.shape, camera, radius) | smooth, settings)


def _is_twin(data: Array, operator: Operator, distance: float) -> bool:
    """Whether the other side band comes to a better focus or, in focus, has the denser object."""
    if distance:
        this, other = (offaxis.sharpness(operator.adjoint(each)) for each in (data, data.conj()))
        return other > this
    phase = offaxis.phase_of(data, unwrap=True)
    return bool(np.mean((phase - phase.mean()) ** 3) < 0)
