"""Transparent cells, and the defocus stack that a microscope records of them."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_sparse.core.arrays import Array

# In radians: a cell ends where its phase falls below this.
_OUTLINE = 0.05
_PLACES = 60


def defocus_stack(
    phase: Array,
    z: Sequence[float],
    wavelength: float,
    pixel_size: float,
    intensity: Array | float = 1.0,
) -> Array:
    """Return the intensity at each z of the periodic field ``√intensity·exp(j·phase)``."""
    fy, fx = np.ix_(*(np.fft.fftfreq(length, pixel_size) for length in phase.shape))
    spectrum = scipy.fft.fft2(np.sqrt(intensity) * np.exp(1j * phase))
    angle = np.pi * wavelength * (fy**2 + fx**2)
    fields = (scipy.fft.ifft2(spectrum * np.exp(-1j * angle * distance)) for distance in z)
    return np.stack([np.abs(field) ** 2 for field in fields]).astype(np.float32)


def cells(shape: tuple[int, int], radius: float, count: int, seed: int = 0) -> tuple[Array, Array]:
    """Return the phase, of peak about 2 rad, and the labels of up to `count` adherent cells.

    Each is a lobed dome with a nucleus, a nucleolus and granules. Neighbours may touch.
    """
    rng = np.random.default_rng(seed)
    y, x = np.indices(shape, np.float32)
    phase, labels = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    centres: list[Array] = []
    for centre in rng.uniform(1.3 * radius, np.array(shape) - 1.3 * radius, (40 * count, 2)):
        if len(centres) == count or any(np.hypot(*(centre - c)) < 2.1 * radius for c in centres):
            continue
        centres.append(centre)
        offset = y - centre[0] + 1j * (x - centre[1])
        lobes = sum(
            rng.uniform(0, 0.35 / k) * np.cos(k * np.angle(offset) + rng.uniform(0, 2 * np.pi))
            for k in range(2, 6)
        )
        reach = np.abs(offset) / (radius * rng.uniform(0.8, 1.05) * (1 + lobes))
        nucleolus = np.abs(offset - 0.1 * radius * complex(*rng.standard_normal(2))) / radius
        dome = 0.2 * np.clip(1 - reach**2, 0, 1) ** 0.5 + 0.9 * np.clip(1 - reach**2, 0, 1)
        dome += 0.5 * np.clip(1 - (np.abs(offset) / (0.4 * radius)) ** 2, 0, 1) ** 0.5
        dome += 0.3 * np.exp(-((nucleolus / 0.08) ** 2))
        dome *= rng.uniform(0.8, 1.1)
        labels[dome > np.maximum(phase, 0.01)] = len(centres)
        phase = np.maximum(phase, dome.astype(np.float32))
    granules = ndimage.gaussian_filter(rng.standard_normal(shape), radius / 25)
    phase += 0.03 * np.minimum(phase, 0.6) * (granules / granules.std()).astype(np.float32)
    return ndimage.gaussian_filter(phase, 1), labels


def round_cell(radius: float, height: float, rng: np.random.Generator) -> Array:
    """Return the phase of a rounded cell: between a ball and a soft dome, with granules."""
    side = 2 * int(1.2 * radius) + 7
    y, x = np.indices((side, side)) - side // 2
    turned = (y + 1j * x) * np.exp(2j * np.pi * rng.random())
    stretch = rng.uniform(1, 1.2)
    inside = 1 - ((turned.real / stretch) ** 2 + (turned.imag * stretch) ** 2) / radius**2
    dome = inside.clip(0) ** rng.uniform(0.5, 1.5)
    granules = ndimage.gaussian_filter(rng.standard_normal(dome.shape), radius / 12)
    dome *= 1 + 0.02 * granules / granules.std()
    return ndimage.gaussian_filter(height * dome / dome.max(), 0.7).astype(np.float32)


def dish(
    shape: tuple[int, int],
    cover: float,
    draw: Callable[[np.random.Generator], Array],
    seed: int = 0,
) -> tuple[Array, Array]:
    """Return the phase and the labels of cells that cover a share of a periodic dish.

    `draw` returns the phase of one cell, with zeros round it, such as a `round_cell` or one cut
    from a real image. Each settles on the freest of a few places, and overlapping cells add up.
    """
    rng = np.random.default_rng(seed)
    phase, tallest = np.zeros((2, *shape), np.float32)
    labels = np.zeros(shape, np.int32)
    for label in range(1, labels.size):
        if np.mean(labels > 0) >= cover:
            break
        cell = draw(rng)[: shape[0], : shape[1]]
        body = cell > _OUTLINE
        places = [
            np.ix_(*((a + np.arange(m)) % n for a, m, n in zip(at, cell.shape, shape, strict=True)))
            for at in rng.integers(0, shape, (_PLACES, 2))
        ]
        place = min(places, key=lambda each: np.count_nonzero(labels[each][body]))
        phase[place] += cell
        labels[place] = np.where(body & (cell > tallest[place]), label, labels[place])
        tallest[place] = np.maximum(tallest[place], cell)
    return phase, labels
