"""Off-axis holograms: finding the side band, and the complex field that it holds.

Frequencies are in cycles per camera pixel.
"""

import numpy as np
import scipy.fft
from scipy import ndimage
from skimage.filters import window
from skimage.restoration import unwrap_phase
from skimage.segmentation import watershed

from napari_sparse.core.arrays import Array
from napari_sparse.operators.coherent import central, centred, fft, ifft

_SMALLEST_HOLOGRAM = 16
# The spectrum is smoothed over this many cycles per pixel, so that speckle has one summit.
_SMOOTHING = 0.015
# A side band has at least this many times the power of the valley between it and the centre.
_PROMINENCE = 3.0
# What has less than this share of the summit's power does not count towards the band's extent.
_FAINTEST = 0.02
# A peak with this share of its band's power is the unscattered light; diffuse objects have none.
_SPECULAR_SHARE = 0.02
# A pupil ends at the last of these rings whose power is this share of that near its middle.
_RINGS = 48
_PUPIL_EDGE = 0.2
# Slopes of the phase are measured over this fraction of the field, to stand out from the noise.
_LAGS_ACROSS = 16


def find_sideband(hologram: Array) -> Array | None:
    """Return the centre of one of the two side bands, which mirror each other, if there are any."""
    if min(hologram.shape) < _SMALLEST_HOLOGRAM:
        raise ValueError(f"A hologram of shape {hologram.shape} is too small to hold fringes.")
    power = _power(hologram)
    widths = np.maximum(_SMOOTHING * np.array(power.shape), 1)
    smooth = ndimage.gaussian_filter(power, widths, mode="wrap", truncate=3)
    if (carrier := _summit(smooth)) is None:
        return None
    band = power * (_distance(power.shape, carrier) <= band_radius(carrier))
    if is_specular(band):
        carrier = _wrap(_level(hologram, _wrap(_refine_peak(band))))
    else:
        carrier = _wrap(_centre_of_band(smooth, carrier))
    return carrier if carrier[np.argmax(np.abs(carrier))] > 0 else -carrier


def is_specular(power: Array) -> bool:
    """Return whether a band's power spectrum has the peak of light that was not scattered."""
    return bool(power.max() > _SPECULAR_SHARE * power.sum())


def band_radius(carrier: Array) -> float:
    """Return half the distance to the central band, or to the twin's alias if that is nearer."""
    return float(min(np.hypot(*carrier), np.hypot(*_wrap(2 * carrier))) / 2)


def pupil_radius(hologram: Array, carrier: Array) -> float:
    """Return `band_radius`, or the radius of a lens's pupil where a diffuse object outlines one."""
    power, radius = _power(hologram), band_radius(carrier)
    distance = _distance(power.shape, carrier)
    inside = distance <= radius
    count = min(_RINGS, int(radius * min(power.shape) / 2))
    if count < _RINGS / 4 or is_specular(power[inside]):
        return radius
    rings = (distance[inside] / radius * count).astype(int)
    profile = np.array(ndimage.median(power[inside], rings, np.arange(count)))
    lit = np.flatnonzero(profile >= _PUPIL_EDGE * np.median(profile[: count // 4]))
    return radius * float(lit[-1] + 1) / count


def band_shape(shape: tuple[int, ...], radius: float) -> tuple[int, ...]:
    """Return the smallest quick grid that holds a band."""
    return tuple(min(scipy.fft.next_fast_len(2 * int(radius * n) + 1), n) for n in shape)


def pupil(grid: tuple[int, ...], shape: tuple[int, ...], radius: float) -> Array:
    """Return the band as a centred mask on `grid`, which spans a hologram of `shape`."""
    fy, fx = np.ix_(*(centred(m) / n for m, n in zip(grid, shape, strict=True)))
    return np.hypot(fy, fx) <= radius


def demodulate(hologram: Array, carrier: Array, radius: float, grid: tuple[int, ...]) -> Array:
    """Return the field in the band around `carrier`, sampled on `grid` over the same area."""
    ramps = (
        np.exp(-2j * np.pi * f * np.arange(n)) for f, n in zip(carrier, hologram.shape, strict=True)
    )
    spectrum = fft((hologram - hologram.mean()) * np.outer(*ramps))
    kept = tuple(map(min, grid, hologram.shape))
    band = np.zeros(grid, np.complex64)
    band[central(kept, grid)] = spectrum[central(kept, hologram.shape)]
    band *= np.fft.ifftshift(pupil(grid, hologram.shape, radius))
    return ifft(band) * (band.size / hologram.size) ** 0.5


def phase_of(field: Array, *, unwrap: bool) -> Array:
    """Return the phase in radians. Unwrapped, its median lies within ±π."""
    phase = np.angle(field)
    if unwrap and phase.size > 1:
        phase = unwrap_phase(phase.squeeze(), rng=0).reshape(phase.shape)
        phase -= 2 * np.pi * np.round(np.median(phase) / (2 * np.pi))
    return phase.astype(np.float32)


def sharpness(field: Array) -> float:
    """Return how few and strong the magnitude's edges are, which peaks in focus."""
    magnitude = np.abs(field).astype(np.float64)
    edges = ndimage.gaussian_gradient_magnitude(magnitude, 1.5)
    return float(edges.std() / (edges.mean() or 1))


def _power(hologram: Array) -> Array:
    taper = np.outer(*(window("hann", n) for n in hologram.shape))
    tapered = (hologram - hologram.mean()) / (np.ptp(hologram) or 1) * taper
    return np.abs(fft(tapered)).astype(np.float64) ** 2


def _wrap(frequency: Array) -> Array:
    return frequency - np.round(frequency)


def _distance(shape: tuple[int, ...], centre: Array) -> Array:
    """Return the distance of each frequency of an FFT from `centre`."""
    lines = (_wrap(np.fft.fftfreq(n) - f) for n, f in zip(shape, centre, strict=True))
    return np.hypot(*np.ix_(*lines))


def _summit(smooth: Array) -> Array | None:
    """Return the strongest summit of the spectrum that a valley parts from the centre."""
    summits = np.argwhere(smooth == ndimage.maximum_filter(smooth, 3, mode="wrap"))
    # Against the typical power, a hill of noise in a small spectrum does not count.
    floor = max(np.median(smooth), 1e-6 * smooth.max())
    for index in summits[np.argsort(-smooth[tuple(summits.T)])[:20]]:
        carrier = _wrap(index / smooth.shape)
        line = np.outer(carrier * smooth.shape, np.linspace(0, 1, 64))
        valley = ndimage.map_coordinates(smooth, line, order=1, mode="grid-wrap").min()
        # An in-line hologram's spectrum has valleys too, but between rings.
        turns = np.exp(2j * np.pi * np.arange(64) / 64) * np.hypot(*carrier)
        circle = np.array([turns.real, turns.imag]) * np.array(smooth.shape)[:, None]
        ring = np.median(ndimage.map_coordinates(smooth, circle, order=1, mode="grid-wrap"))
        resolved = band_radius(carrier) * min(smooth.shape) >= 2
        if resolved and smooth[tuple(index)] > _PROMINENCE * max(valley, ring, floor):
            return carrier
    return None


def _refine_peak(power: Array) -> Array:
    """Return the peak's frequency between the bins, from its neighbours under a Hann window."""
    peak = np.array(np.unravel_index(np.argmax(power), power.shape))
    position = peak.astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        below, here, above = (
            power[tuple((peak + k * step) % power.shape)] ** 0.5 for k in (-1, 0, 1)
        )
        position[axis] += 2 * (above - below) / (below + 2 * here + above)
    return position / power.shape


def _level(hologram: Array, carrier: Array) -> Array:
    """Take out the median slope of the phase, because objects pull the peak aside and tilt it."""
    radius = band_radius(carrier)
    field = demodulate(hologram, carrier, radius, band_shape(hologram.shape, radius))
    field /= np.abs(field).max()
    cycles = []
    for lines in field, field.T:
        lag = max(len(lines) // _LAGS_ACROSS, 1)
        pairs = lines[lag:] * lines[:-lag].conj()
        step = np.quantile(np.angle(pairs), 0.5, weights=np.abs(pairs), method="inverted_cdf")
        cycles.append(step / (2 * np.pi) * len(lines) / lag)
    return carrier + np.divide(cycles, hologram.shape)


def _centre_of_band(smooth: Array, summit: Array) -> Array:
    """Return the middle of the hill around `summit`, however bright its parts are."""
    shape = np.array(smooth.shape)
    index = np.rint(summit * shape).astype(int)
    markers = np.zeros(smooth.shape, int)
    markers[0, 0] = markers[tuple(-index)] = 2
    markers[tuple(index)] = 1
    # With the summit in the middle, its hill does not run over the spectrum's edge.
    heights, markers = (np.roll(each, shape // 2 - index, (0, 1)) for each in (smooth, markers))
    floor = max(_PROMINENCE * np.quantile(smooth, 0.25), _FAINTEST * smooth[tuple(index)])
    hill = np.argwhere(watershed(-heights, markers, mask=heights > floor) == 1)
    return (index + (hill.min(0) + hill.max(0)) / 2 - shape // 2) / shape
