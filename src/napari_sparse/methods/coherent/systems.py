"""From the name of an imaging system and its settings to an operator and the data that it fits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.methods.base import Values
from napari_sparse.methods.coherent import offaxis
from napari_sparse.methods.coherent.settings import CoherentSettings, foreign_parameters
from napari_sparse.operators.coherent import ComplexPsf, as_shape, fft
from napari_sparse.operators.echoes import SpotlightSar, Ultrasound, polar_grid
from napari_sparse.operators.holography import FourierHologram, Propagation
from napari_sparse.operators.linear import MatrixOperator, Operator

# From soft X-rays to terahertz waves, in µm: a value outside is in nanometres or metres.
_WAVELENGTHS = (1e-5, 150.0)
# At this many bandwidths from its centre, a Gaussian pulse has a fifth of its amplitude.
_PULSE_REACH = 0.75


@dataclass(frozen=True)
class System:
    """An operator, the complex data that it explains, and what was decided on the way."""

    operator: Operator
    data: Array
    choices: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def build_system(data: Any, settings: CoherentSettings, inputs: Values, custom: Any) -> System:
    """Check the data against the operator that `settings` names, or the user's `custom` one."""
    name = settings.operator
    _refuse_foreign(settings, inputs)
    values = as_numbers(data, "the data", np.complex64 if np.iscomplexobj(data) else np.float32)
    if not values.any():
        raise ValueError("The data are zero everywhere. Check the file or layer.")
    if name == "custom":
        return _custom(values, settings, custom)
    if name == "psf":
        if "psf" not in inputs:
            raise ValueError("Please give psf: the system's complex point spread function.")
        return System(ComplexPsf(values.shape, inputs["psf"]), values)
    if values.ndim != 2:
        raise ValueError(
            f"The operator {name} takes one 2D array, not the shape {values.shape}. "
            "Pick one frame or channel."
        )
    if name == "sar":
        return _radar(values, settings)
    if name in ("ultrasound", "plane-wave"):
        return _ultrasound(values, settings)
    if not np.iscomplexobj(values):
        return _off_axis(values, settings, inputs.get("background"))
    return _field(values, settings, inputs)


def _refuse_foreign(settings: CoherentSettings, inputs: Values) -> None:
    given = set(settings.model_dump(exclude_defaults=True)) | set(inputs)
    # A calibrated file supplies these two whatever the operator.
    if unused := given & foreign_parameters(settings.operator) - {"pixel_size", "wavelength"}:
        raise ValueError(
            f"The operator {settings.operator} has no use for {', '.join(sorted(unused))}. "
            "Leave that out, or choose another operator."
        )


def _custom(data: Array, settings: CoherentSettings, operator: Any) -> System:
    if operator is None:
        raise ValueError(
            "A custom operator can only be passed from Python, as in "
            "reconstruct_coherent(data, operator). Here, choose one of the named operators."
        )
    if not isinstance(operator, Operator):
        operator = MatrixOperator(operator, settings.shape, data.shape)
    if data.shape != operator.output_shape:
        raise ValueError(
            f"The data have the shape {data.shape}, but the operator gives {operator.output_shape}."
        )
    if settings.shape not in (None, operator.input_shape):
        raise ValueError(f"The operator was built for {operator.input_shape}. Leave out shape.")
    return System(operator, data)


def _field(data: Array, settings: CoherentSettings, inputs: Values) -> System:
    """Return the system of a hologram that is complex already."""
    if settings.sideband != "auto" or "background" in inputs:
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
    return System(_propagation(data.shape, band, settings), data)


def _propagation(camera: tuple[int, ...], band: Array, settings: CoherentSettings) -> Propagation:
    """Return the propagation on the grid of `band`, which spans the `camera`."""
    wavelength = pixel = 1.0
    if settings.distance:
        wavelength, pixel = settings.require("wavelength"), settings.require("pixel_size")
        if not _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[1]:
            raise ValueError(f"wavelength is {wavelength:g}. Give it in µm: red light is 0.633.")
    return Propagation(
        band.shape,
        wavelength=wavelength,
        distance=settings.distance,
        pixel_size=pixel * np.divide(camera, band.shape),
        model=settings.operator,
        band=band,
    )


def _off_axis(hologram: Array, settings: CoherentSettings, background: Any) -> System:
    if background is not None:
        background = as_numbers(background, "the background")
        if background.shape != hologram.shape:
            raise ValueError(
                f"The background's shape is {background.shape}, but the hologram's is "
                f"{hologram.shape}. Record both with the same camera settings."
            )
    if settings.sideband == "auto":
        carrier = offaxis.find_sideband(hologram if background is None else background)
    else:
        carrier = np.array(settings.sideband)
    radius = offaxis.band_radius(carrier) if settings.aperture == "auto" else settings.aperture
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
    if settings.sideband != "auto":
        return System(operator, data, choices)
    if settings.operator != "fourier" and _is_twin(data, operator, settings.distance):
        carrier, data = -carrier, data.conj()
    note = f"Side band at ({carrier[0]:.4f}, {carrier[1]:.4f}) cycles/pixel, radius {radius:.3f}."
    return System(operator, data, {**choices, "sideband": tuple(carrier.tolist())}, (note,))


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


def _sweep(count: int, settings: CoherentSettings) -> Array:
    """Return the evenly spaced frequencies of spectral data."""
    centre = settings.require("frequency")
    width = settings.require("bandwidth") if count > 1 else 0
    if width >= 2 * centre:
        raise ValueError("bandwidth must be less than twice the frequency. Give both in Hz.")
    return np.linspace(centre - width / 2, centre + width / 2, count)


def radar_geometry(
    history: tuple[int, ...], settings: CoherentSettings
) -> tuple[Array, Array, Array]:
    """Return the angles and frequencies of a phase history of this shape, and the scene's pixel."""
    if min(history) < 2:
        raise ValueError(f"A phase history needs several angles and frequencies, not {history}.")
    angles = settings.require("angle_span") * np.linspace(-0.5, 0.5, history[0])
    frequencies = _sweep(history[1], settings)
    if settings.grid_step:
        return angles, frequencies, np.full(2, settings.grid_step)
    # The scene that the sampling leaves unambiguous, whatever the number of its pixels.
    scene = np.subtract(history, 1) / np.ptp(polar_grid(frequencies, angles), axis=(1, 2))
    return angles, frequencies, scene / as_shape(settings.shape or history, ndim=2)


def _radar(data: Array, settings: CoherentSettings) -> System:
    if not np.iscomplexobj(data):
        raise ValueError("A radar's phase history is complex, but the data are real. Pass I + jQ.")
    angles, frequencies, spacing = radar_geometry(data.shape, settings)
    shape = settings.shape or data.shape
    return System(
        SpotlightSar(shape, frequencies=frequencies, angles=angles, spacing=spacing), data
    )


def ultrasound_grid(samples: int, settings: CoherentSettings) -> tuple[Array, int]:
    """Return the depths of the image's rows, and its columns per pitch. The pixels are square."""
    pitch, speed = settings.require("pitch"), settings.sound_speed
    # The lateral frequencies of a two-way path are twice as high.
    ways = 2 if settings.operator == "ultrasound" else 1
    wanted = settings.grid_step or speed / settings.require("frequency") / ways
    columns = max(round(pitch / wanted), 1)
    step = pitch / columns
    if settings.depth is None and settings.sampling_rate:
        near = max(speed * settings.start_time / 2, step)
        far = speed * (settings.start_time + samples / settings.sampling_rate) / 2
    else:
        near, far = settings.require("depth")
    if not 1 <= (far - near) / step <= 1e5:
        raise ValueError(
            f"Cannot image from {near:g} m to {far:g} m in steps of {step:g} m. Give the nearest "
            "depth first, and check the units: metres, hertz and seconds."
        )
    return near + step * np.arange(round((far - near) / step) + 1), columns


def _ultrasound(data: Array, settings: CoherentSettings) -> System:
    """Return the system of real (time, position) or complex (frequency, position) data."""
    if np.iscomplexobj(data):
        if settings.sampling_rate:
            raise ValueError(
                "Complex ultrasound data are read as spectra, which have no sampling_rate. Leave "
                "it out, or pass the real RF samples."
            )
        spectra, frequencies, pulse, end = data, _sweep(len(data), settings), None, np.inf
    else:
        spectra, frequencies, pulse = _pulse_spectra(data, settings)
        end = settings.start_time + len(data) / settings.require("sampling_rate")
    depths, columns = ultrasound_grid(len(data), settings)
    operator = Ultrasound(
        frequencies=frequencies,
        positions=data.shape[1],
        pitch=settings.require("pitch"),
        depths=depths,
        columns_per_pitch=columns,
        sound_speed=settings.sound_speed,
        transmit="monostatic" if settings.operator == "ultrasound" else "plane-wave",
        element_width=settings.element_width,
        pulse=pulse,
        last_echo=end,
    )
    return System(operator, spectra)


def _pulse_spectra(samples: Array, settings: CoherentSettings) -> tuple[Array, Array, Array]:
    """Return the RF samples' spectra within the pulse's band, its frequencies and amplitudes."""
    rate, centre, width = map(settings.require, ("sampling_rate", "frequency", "bandwidth"))
    count = len(samples)
    # Band-pass sampling is fine: the band only has to stay within one Nyquist zone.
    zone = np.floor(2 * centre / rate)
    bins = np.arange(np.floor(zone * count / 2) + 1, (zone + 1) * count / 2).astype(int)
    bins = bins[np.abs(bins * rate / count - centre) <= _PULSE_REACH * width]
    if not bins.size:
        raise ValueError("No recorded frequency lies within the bandwidth. Give it in Hz.")
    frequencies = bins * rate / count
    spectra = np.fft.fft(samples, axis=0, norm="ortho")[bins % count]
    spectra *= np.exp(-2j * np.pi * frequencies * settings.start_time)[:, None]
    return spectra, frequencies, 0.5 ** ((2 * (frequencies - centre) / width) ** 2)
