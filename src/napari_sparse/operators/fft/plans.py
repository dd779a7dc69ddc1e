"""The tables that make a complex FFT of a block into each kind of transform.

Outside the block, lines are numbered vectors. For complex lines, vector 2j holds the real parts of
sample j and vector 2j + 1 the imaginary parts. Real lines are transformed in pairs, as the real
and imaginary part of one line z = a + i·b: vector 2j + g holds float j of the lines of group g.
With Z the FFT of z and k' = n − k, the FFTs of a and b are

    A[k] = (Z[k] + conj Z[k'])/2        B[k] = (Z[k] − conj Z[k'])/2i

and the cosine transform is ``Re(exp(−πi·k/2n)·A[k])`` if a holds the even samples, followed by the
odd ones backwards (Makhoul 1980).
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.vectors import LANES
from napari_sparse.operators.fft.butterflies import ELEMENT, RADICES

Kind = Literal["complex", "real", "cosine"]

# This many elements fill 32 KiB, a first-level cache. They pass all their stages in one go.
_CACHED = 32768 // (4 * ELEMENT)


class Plan(NamedTuple):
    """A transform of lines. Each vector outside has 1, 2 or 4 terms: a place and a weight each.

    Attributes
    ----------
    in_places, in_weights
        The offsets in the block to which an input vector is added, and with what weights.
    stages, roots
        See `butterflies.fft_block`.
    out_places, out_weights
        The offsets in the block whose weighted sum is an output vector, and those weights.
    """

    in_places: Array
    in_weights: Array
    stages: Array
    roots: Array
    out_places: Array
    out_weights: Array


@lru_cache(256)
def radices(length: int) -> tuple[int, ...]:
    """Return the radices of the stages, last stage first. Their product is `length`."""
    if length == 1:
        return ()
    odd = range(7, math.isqrt(length) + 1, 2)
    radix = next((each for each in (*RADICES, *odd) if length % each == 0), length)
    return radix, *radices(length // radix)


def lowest(count: int, length: int) -> Array:
    """Return the indices of the `count` lowest frequencies in an FFT of `length`, in its order."""
    return np.r_[: (count + 1) // 2, length - count // 2 : length]


@lru_cache(256)
def plan_for(kind: Kind, length: int, samples: int, bins: int, inverse: bool) -> Plan:
    """Return the plan between the first `samples` of `length`, and the lowest `bins` frequencies.

    All other samples or frequencies are zero in the input, and left out of the output.
    """
    signal, (places, weights, inverse_scale) = (
        _signal(kind, length, samples),
        _SPECTRA[kind](length, bins),
    )
    source, target = signal, (places, weights)
    if inverse:
        # The inverse is the transpose, scaled. F's transpose is F between two exchanges of the
        # real and imaginary parts.
        source, target = (places ^ 1, weights * inverse_scale), (signal[0] ^ 1, signal[1])
    # Sample e starts at the position whose digits, in the mixed radix, are those of e reversed.
    position = np.arange(length).reshape(radices(length)).T.ravel()
    return Plan(
        np.array(LANES * (2 * position[source[0] // 2] + source[0] % 2), np.int32, order="C"),
        np.array(source[1], np.float32, order="C"),
        np.array(_stages(length, 0, length), np.intp).reshape(-1, 5),
        np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64).view(np.float32),
        np.array(LANES * target[0], np.int32, order="C"),
        np.array(target[1], np.float32, order="C"),
    )


def _stages(size: int, start: int, length: int, count: int = 1) -> list[tuple[int, ...]]:
    """Return the stages of `count` adjacent transforms of `size` elements, within `length`."""
    if size == 1:
        return []
    radix = radices(size)[0]
    span = size // radix
    if size <= _CACHED or span == 1:
        earlier = _stages(span, start, length, count * radix)
    else:
        earlier = [row for q in range(radix) for row in _stages(span, start + q * span, length)]
    return [*earlier, (radix, span, length // size, start, start + count * size)]


def _parts(elements: Array) -> tuple[Array, Array]:
    """Return the terms of vectors that are the real and imaginary parts of `elements`."""
    places = (2 * elements[:, None] + [0, 1]).reshape(-1, 1)
    return places, np.ones(places.shape)


def _signal(kind: Kind, length: int, samples: int) -> tuple[Array, Array]:
    j = np.arange(samples)
    return _parts(np.where(j % 2, length - 1 - j // 2, j // 2) if kind == "cosine" else j)


def _complex(length: int, bins: int) -> tuple[Array, Array, Array | float]:
    """Return the spectrum's places and weights, and the factor on the weights of the inverse."""
    return *_parts(lowest(bins, length)), 1 / length


def _real(length: int, bins: int) -> tuple[Array, Array, Array | float]:
    k = np.arange(bins)
    mirror = -k % length
    # The axes are k, the part, the group and the term: Re A, Re B, Im A, Im B.
    places = 2 * np.stack([k, mirror], -1)[:, None, None] + np.array([[[0], [1]], [[1], [0]]])
    weights = np.tile([[[0.5, 0.5], [0.5, 0.5]], [[0.5, -0.5], [-0.5, 0.5]]], (bins, 1, 1, 1))
    weights[k == mirror, 1] = 0
    scale = np.where(k == mirror, 1, 2).repeat(4)[:, None] / length
    return places.reshape(-1, 2), weights.reshape(-1, 2), scale


def _cosine(length: int, bins: int) -> tuple[Array, Array, Array | float]:
    places, weights = (each.reshape(bins, 2, 2, 2) for each in _real(length, bins)[:2])
    k = np.arange(bins)
    angle, norm = np.pi * k / (2 * length), np.sqrt(np.where(k, 2, 1) / length)
    weights = weights * (norm * [np.cos(angle), np.sin(angle)]).T[:, :, None, None]
    return places.swapaxes(1, 2).reshape(-1, 4), weights.swapaxes(1, 2).reshape(-1, 4), 1.0


_SPECTRA = {"complex": _complex, "real": _real, "cosine": _cosine}
