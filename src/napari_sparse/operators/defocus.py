"""The paraxial, linear models of defocus contrast: TIE and CTF, frequency by frequency.

Frequencies are in cycles per pixel, and a plane's defocus is πλz/pixel².
"""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.bright_field import Optics

# The phase of propagation up to which the TIE agrees with the CTF (Bostan 2016, equation 5.23).
_TIE_LIMIT = np.pi / 10
# Planes up to this many times as far out as the nearest defocused one are used at all frequencies.
_NEAR = 1.5
_RADII = 1024
_SOURCE_SAMPLES = 256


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


def transfer(defocus: float, squared: Array, optics: Optics) -> tuple[Array, Array]:
    """Return the contrast that unit phase and unit log-amplitude give at the frequencies |f|²."""
    if not optics.source:
        angle = np.float32(defocus) * squared
        passed = np.float32(2) * (squared <= optics.pupil**2)
        return passed * np.sin(angle), passed * np.cos(angle)
    # Each source point u adds exp(−j·defocus·(|u + f|² − |u|²)) if u + f is in the pupil. With f
    # along x that depends on u_x alone, so the disc is summed in chords.
    f = np.linspace(0, 0.5**0.5, _RADII)[:, None]
    width = 2 * optics.source / _SOURCE_SAMPLES
    u = (np.arange(_SOURCE_SAMPLES) + 0.5) * width - optics.source
    whole = np.sqrt(optics.source**2 - u**2)
    chord = np.minimum(whole, np.sqrt(np.maximum(optics.pupil**2 - (u + f) ** 2, 0)))
    envelope = chord * np.sinc(defocus * f * width / np.pi)
    total = 2 * (envelope * np.exp(-1j * defocus * f * (f + 2 * u))).sum(axis=1) / whole.sum()
    # The phase response starts as f², so its ratio to f² is what interpolates well.
    slope = -total.imag[1:] / f[1:, 0] ** 2
    radius = np.sqrt(squared)
    phase = np.interp(radius, f[1:, 0], slope) * squared
    return phase.astype(np.float32), np.interp(radius, f[:, 0], total.real).astype(np.float32)


def extend(image: Array, shape: tuple[int, ...], *, slopes: bool = False) -> Array:
    """Continue an image over a margin, blending the reflections of its opposite edges.

    With `slopes` they are reflected in value too, so that a slope goes on.
    """
    for axis, length in enumerate(shape):
        image = image.swapaxes(0, axis)
        if margin := length - len(image):
            padded = np.pad(
                image,
                [(margin, margin), (0, 0)],
                "symmetric",
                reflect_type="odd" if slopes else "even",
            )
            blend = np.sin(np.linspace(0, np.pi / 2, margin, dtype=np.float32))[:, None] ** 2
            image = np.vstack([image, (1 - blend) * padded[-margin:] + blend * padded[:margin]])
        image = image.swapaxes(0, axis)
    return np.ascontiguousarray(image, np.float32)
