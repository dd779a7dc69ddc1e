"""The edges of the field: whether they join, and the light that crosses them.

Defocus contrast shows the Laplacian of the phase. Where the sample goes on beyond the field, any
harmonic function can therefore be added to it, and a solve with mirrored or periodic edges adds a
wrong one, often larger than the phase itself.
"""

import numpy as np
import scipy.fft
from scipy.signal.windows import tukey

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.coarse import CoarseGrid, texture

_STRIP = 32
_RINGS = 32
_SIGNIFICANT = 3.0  # standard deviations of chance
# The correction lowers the variation of a truly periodic image too, by about 1%.
_WORTHWHILE = 1.02
# Cut fields stay below about 4, and a ramp in the illumination below about 8.
_FLOOD = 12.0
_MODES_PER_EDGE = 16
_REWEIGHTINGS = 8
_LEAST_TRUST = 0.03


def repeats(intensity: Array, periodic: Array, mirrored: Array) -> bool:
    """Return whether planes repeat beyond their edges, given their phase in either basis."""
    return _edges_join(intensity) or _wraps_round(periodic, mirrored)


def _edges_join(intensity: Array) -> bool:
    """Return whether opposite edges predict each other, as those of a periodic image do."""
    terms = np.concatenate([_seam(intensity), _seam(intensity.transpose(0, 2, 1))], axis=1)
    seam, control = terms.sum(axis=1) / np.sqrt((terms**2).sum(axis=1) + 1e-30)
    # A camera's row noise or a striped sample ties any two strips together, not just these.
    return bool(seam - max(control - 1, 0) > _SIGNIFICANT)


def _wraps_round(periodic: Array, mirrored: Array) -> bool:
    """Return whether a step from one edge to the other shows in a periodic and a mirrored solution.

    Its fringe is bright on one edge and dark on the other. With mirrored edges that reads as a
    flood of light, far more than the periodic solution leaves to correct.
    """
    correction = edge_correction(periodic, np.ones(periodic.shape, bool))
    return bool(np.std(periodic - mirrored) > _FLOOD * correction.std())


def edges_matter(periodic: Array) -> bool:
    """Return whether light across the edges would explain much of a periodic solution."""
    grid = CoarseGrid(periodic.shape)
    down, across = (np.delete(each, [-4, -3], axis=0) for each in _harmonics(*periodic.shape))
    corrected = periodic + _least_variation(periodic, down, across, np.ones(grid.shape))
    before, after = (np.hypot(*np.gradient(grid.reduce(x))).sum() for x in (periodic, corrected))
    return bool(before > _WORTHWHILE * after)


def _seam(intensity: Array) -> Array:
    """Return the coherence of two strips laid side by side, by frequency along their seam.

    The first row is for the two edges, the second for two strips that lie far apart. The planes
    are whitened with their own covariance, so the test needs no model of the optics.
    """
    count, height, length = intensity.shape
    width = min(_STRIP, length // 4)
    taper = tukey(2 * width, 0.5).astype(np.float32)

    def spectrum(start: int, stop: int, place: int) -> Array:
        strip = np.zeros((count, height, 2 * width), np.float32)
        strip[:, :, place : place + stop - start] = intensity[:, :, start:stop] - 1
        return scipy.fft.rfft2(strip * taper, axes=(2, 1)).transpose(1, 2, 0)

    starts = np.linspace(0, length - 2 * width, 4).astype(int)
    samples = np.stack([spectrum(start, start + 2 * width, 0) for start in starts], axis=2)
    radius = np.hypot(np.fft.rfftfreq(height)[:, None], np.fft.fftfreq(2 * width))
    ring = (radius * _RINGS).astype(int)
    whitener = np.zeros((ring.max() + 1, count, count), np.float32)
    for index in np.unique(ring):
        values = samples[ring == index].reshape(-1, count)
        power, axes = np.linalg.eigh((values.T @ values.conj()).real / len(values))
        whitener[index] = axes / np.sqrt(power.clip(0) + 1e-2 * power.max() + 1e-20)

    def coherence(end: int, start: int) -> Array:
        before, after = (
            np.einsum("yxk,yxkl->yxl", each, whitener[ring]).reshape(len(ring), -1)
            for each in (spectrum(end - width, end, 0), spectrum(start, start + width, width))
        )
        sizes = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)
        return -(before.conj() * after).real.sum(axis=1) / (sizes + 1e-30)

    return np.stack([coherence(length, 0), coherence(3 * length // 4, length // 4)])


def edge_correction(phase: Array, lit: Array, *, stop: bool = True) -> Array:
    """Return the harmonic function, plus a bowl, whose addition leaves the least variation.

    The bowl stands for light that enters or leaves the field as a whole, which the planes'
    normalisation hides. Light that crosses a field stop is recorded beside it, so inside a whole
    `stop` that was solved for too, only the tilt is open, which cannot be told from drift.
    """
    grid = CoarseGrid(phase.shape)
    down, across = _harmonics(*phase.shape)
    if stop and not (lit[[0, -1]].any() or lit[:, [0, -1]].any()):
        down, across = down[-2:], across[-2:]
    # Where there is no texture the phase is most likely flat, so those places count most.
    detail, inside = texture(phase, grid), grid.reduce(lit) > 0.99
    if not inside.any():
        return np.zeros_like(phase)
    trust = inside * (_LEAST_TRUST + 1 / (1 + detail / (np.median(detail[inside]) + 1e-12)) ** 2)
    return _least_variation(phase, down, across, trust)


def _least_variation(phase: Array, down: Array, across: Array, trust: Array) -> Array:
    """Return the mix of separable modes that leaves the least variation, weighted by `trust`."""
    grid = CoarseGrid(phase.shape)
    trust = np.minimum(trust[1:, 1:], np.minimum(trust[:-1, 1:], trust[1:, :-1]))
    pairs = trust > 0
    if not pairs.any():
        return np.zeros_like(phase)
    weights = trust = trust[pairs].astype(np.float32)
    modes = (down @ grid.rows.T)[:, :, None] * (across @ grid.columns.T)[:, None, :]
    # A ridge on this energy holds down the modes that lie mostly behind a field stop.
    energy = sum((np.diff(modes, axis=axis) ** 2).sum(axis=(1, 2)) for axis in (1, 2))

    def slopes(image: Array) -> Array:
        here = image[..., 1:, 1:]
        steps = here - image[..., :-1, 1:], here - image[..., 1:, :-1]
        return np.stack([step[..., pairs] for step in steps], axis=-2)

    given, design = slopes(grid.reduce(phase)), slopes(modes).reshape(len(modes), -1)
    for _ in range(_REWEIGHTINGS):
        weighted = design * np.tile(weights, 2)
        normal = (weighted @ design.T).astype(np.float64)
        normal += np.diag(1e-4 * weights.mean() * energy + 1e-30)
        amounts = -np.linalg.solve(normal, weighted @ given.ravel())
        size = np.hypot(*(given + (amounts @ design).reshape(2, -1)))
        weights = (trust / (size + 0.3 * np.median(size) + 1e-12)).astype(np.float32)
    return (down.T * amounts.astype(np.float32)) @ across


def _harmonics(height: int, width: int) -> tuple[Array, Array]:
    """Return the y and x factors of cosines along each edge that decay into the field.

    They are followed by y², x², y and x.
    """

    def factors(length: int, depth: int) -> tuple[Array, Array]:
        k = np.pi * np.arange(1, min(_MODES_PER_EDGE, length // 8) + 1)[:, None] / length
        along = np.cos(k * (np.arange(length) + 0.5))
        rate = np.arccosh(2 - np.cos(k))  # Exact for the five-point Laplacian.
        inward = np.exp(-rate * np.arange(depth))
        inward[inward < 1e-7] = 0  # Products of subnormal numbers are slow.
        return np.vstack([along, along]), np.vstack([inward, inward[:, ::-1]])

    along_x, from_top = factors(width, height)
    along_y, from_left = factors(height, width)
    y, x = np.linspace(-1, 1, height), np.linspace(-1, 1, width)
    down = np.vstack([from_top, along_y, y**2, y**0, y, y**0])
    across = np.vstack([along_x, from_left, x**0, x**2, x**0, x])
    return down.astype(np.float32), across.astype(np.float32)
