"""The systems of radar and ultrasound, and the grids of their images."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.coherent.settings import CoherentSettings
from napari_sparse.methods.coherent.system import System
from napari_sparse.operators.coherent import as_shape
from napari_sparse.operators.echoes import SpotlightSar, Ultrasound, polar_grid

# At this many bandwidths from its centre, a Gaussian pulse has a fifth of its amplitude.
_PULSE_REACH = 0.75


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


def radar_system(data: Array, settings: CoherentSettings) -> System:
    """Return the system of an (angle, frequency) phase history."""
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


def ultrasound_system(data: Array, settings: CoherentSettings) -> System:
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
