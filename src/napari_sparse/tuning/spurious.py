"""Spurious vectors, as the far tail of the likelihood: they tell nothing of the flow.

A flow hangs together, along walls and thin jets too, whereas false correlation peaks are alone or
in clusters no wider than an interrogation window. So neighbours are linked where they differ by
no more than is usual thereabouts, and what belongs to no long chain of links is suspect. A suspect
stays if the vectors that are not suspect predict it. Suspects never vouch for each other, so it
does not matter how many lie together.

Values are shaped ``(components, *grid)``, and the last `ndim` axes of the grid are space.
"""

from itertools import product

import numpy as np
import scipy.sparse
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.operators.masked import shifted

# The widest cluster of false peaks, in steps: a window at an overlap of 87.5%.
_CLUSTER = 8
# The usual step is at least this share of the flow's variation, so that an even flow is not judged
# by its rounding errors. It is at most that of the range of all vectors, at which one in twenty
# random vectors would be linked: far too few to form a chain.
_LEAST, _MOST = 0.04, 0.07
# Random vectors are seldom nearer to each other than this share of their size.
_ALIKE = 0.25
_ROUNDS = 5
# The share of false peaks that `limit` allows for.
_RARE = 0.01


def find_spurious(
    values: Array, weights: Array, domain: Array, ndim: int, limit: float, doubtful: Array
) -> Array:
    """Return the vectors that are further than `limit` deviations from what the flow predicts.

    `weights` are inverse variances, about 1, and 0 where there is no vector. Those in the mask
    `doubtful` are suspect from the start.
    """
    known, lead = weights > 0, (0,) * (weights.ndim - ndim)
    offsets = [lead + each for each in product((-1, 0, 1), repeat=ndim) if each > (0,) * ndim]
    offsets.sort(key=np.count_nonzero)
    faint = 1 / np.where(known, np.minimum(weights, 1), 1).astype(np.float32)
    steps = []
    for offset in offsets:
        change = shifted(values, (0, *offset)) - values
        power = np.einsum("c...,c...->...", change, change) / np.count_nonzero(offset)
        both = known & shifted(known, offset)
        steps.append(np.where(both, 2 * power / (faint + shifted(faint, offset)), np.inf))
    if not np.isfinite(steps[:ndim]).any():
        return np.zeros_like(known)
    usual = _usual_step(values, np.array(steps[:ndim]), known, limit)
    links = [step <= limit**2 * usual for step in steps]
    sound = known & _in_long_chains(links, offsets, ndim) & ~doubtful
    if np.count_nonzero(rest := known & ~sound & ~doubtful) > _CLUSTER:
        # A jet in still fluid changes by far more than is usual, but by little for its speed.
        span = _spans(values, known) * rest
        alike = (np.minimum(span, shifted(span, offset)) * _ALIKE**2 for offset in offsets)
        sound |= _in_long_chains(list(map(np.less, steps, alike)), offsets, ndim)
    # Where nothing in a body of fluid hangs together, there is nothing to judge by.
    bodies, count = ndimage.label(domain, _within_frames(domain.ndim, ndim))
    measured, chained = (np.bincount(bodies[each], None, count + 1) for each in (known, sound))
    sound |= known & (chained <= measured / 10)[bodies]
    spurious = known & ~sound
    if spurious.any():
        checkpoint()
        surprise = np.zeros(known.shape, np.float32)
        surprise[spurious] = _surprise(values, sound, spurious, usual * faint, ndim)
        # False peaks keep company, and one among many fits by chance: the odds are local.
        wild, fair = (
            ndimage.uniform_filter(each.astype(np.float32), 5, axes=range(-ndim, 0)).clip(0)
            for each in (surprise > limit**2, known & (surprise <= limit**2))
        )
        odds = (wild + _RARE) / (fair + _RARE) / _RARE
        spurious &= surprise > limit**2 - 2 * np.log(odds.clip(1))
    return spurious


def _spans(values: Array, known: Array) -> Array:
    """Return each vector's squared distance from the median one."""
    centre = np.median(values[:, known], axis=1).reshape(-1, *(1,) * known.ndim)
    return np.sum((values - centre) ** 2, axis=0)


def _usual_step(values: Array, steps: Array, known: Array, limit: float) -> Array:
    """Return the local mean square of those steps between neighbours that are linked."""
    # Steps of exactly 0 come from a mask, not from the flow.
    moving = steps[np.isfinite(steps) & (steps > 0)]
    ndim, median = len(steps), float(np.median(moving)) if moving.size else 0.0
    vectors, spans = values[:, known], _spans(values, known)[known]
    most = max(_MOST**2 * float(np.quantile(spans, 0.999)), 2 * median)
    nearest = steps.min(axis=0)[known]
    calm = nearest <= limit**2 * median
    least = _LEAST**2 * float(vectors[:, calm].var(axis=1).sum()) + 1e-12
    usual = np.full(known.shape, max(1.5 * median, least), np.float32)
    for _ in range(_ROUNDS):
        checkpoint()
        linked = (steps <= limit**2 * usual) & (steps > 0)
        total, count = (
            ndimage.uniform_filter(each, 5, axes=range(-ndim, 0))
            for each in (np.where(linked, steps, 0).mean(0), linked.mean(0, np.float32))
        )
        # The few links that random vectors form by chance must not outweigh the field's median.
        usual = np.clip((total + 0.2 * median) / (count + 0.2), least, max(most, least))
    return usual


def _in_long_chains(links: list[Array], offsets: list[tuple[int, ...]], ndim: int) -> Array:
    """Return the points whose connected set is longer than a cluster of false peaks."""
    shape = links[0].shape
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    # Linked along every axis, most points join at once; only the other links need a graph.
    solid = np.logical_and.reduce(links[:ndim])
    labels, count = ndimage.label(solid, _within_frames(len(shape), ndim))
    labels[~solid] = np.arange(count + 1, count + 1 + np.count_nonzero(~solid))
    flat, pairs = labels.ravel(), []
    for link, offset in zip(links, offsets, strict=True):
        first = np.flatnonzero(link & (labels != shifted(labels, offset)))
        pairs.append([flat[first], flat[first + strides @ offset]])
    ends = np.concatenate(pairs, axis=1)
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1], bool), ends), (flat.max() + 1,) * 2)
    chains = connected_components(graph, directed=False)[1][labels]
    length = np.zeros(chains.max() + 1, int)
    for along in np.indices(shape).reshape(len(shape), -1)[-ndim:]:
        low, high = np.full(len(length), along.max()), np.zeros(len(length), int)
        np.minimum.at(low, chains.ravel(), along)
        np.maximum.at(high, chains.ravel(), along)
        length = np.maximum(length, high - low + 1)
    return (length > min(_CLUSTER, max(shape[-ndim:]) // 3))[chains]


def _surprise(values: Array, sound: Array, suspects: Array, usual: Array, ndim: int) -> Array:
    """Return each suspect's squared distance from the nearest sound vectors, in their spread.

    At a wall their spread spans both sides, so a vector half-way between is no surprise.
    """
    lead = sound.ndim - ndim
    around = np.array([(0,) * lead + each for each in product((-1, 0, 1), repeat=ndim)]).T
    # A wall may be two vectors thick.
    around = np.hstack([around, 2 * around[:, around.any(axis=0)]])
    points, padded = np.argwhere(suspects).T, np.pad(sound, 2)

    def neighbours(centres: Array) -> tuple[Array, Array]:
        near = centres[..., None] + around[:, None]
        return near.clip(0, np.subtract(sound.shape, 1)[:, None, None]), padded[tuple(near + 2)]

    centres, alone = points.copy(), ~neighbours(points)[1].any(axis=1)
    if alone.any():
        apart = [sum(sound.shape)] * lead + [1] * ndim
        nearest = ndimage.distance_transform_edt(~sound, apart, False, True)
        centres[:, alone] = nearest[:, *points[:, alone]]
    near, seen = neighbours(centres)
    shares = seen / seen.sum(axis=1, keepdims=True)
    others = values[:, *near]
    mean = np.sum(shares * others, axis=-1)
    spread = np.sum(shares * (others - mean[..., None]) ** 2, axis=-1)
    spread += usual[suspects] / len(values) * np.linalg.norm(points - centres, axis=0).clip(1)
    return np.sum((values[:, suspects] - mean) ** 2 / spread, axis=0)


def _within_frames(axes: int, ndim: int) -> Array:
    """Return the structure that joins neighbours in space, and not in time."""
    structure = ndimage.generate_binary_structure(axes, 1)
    if axes > ndim:
        structure[[0, 2]] = False
    return structure
