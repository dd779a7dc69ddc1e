"""The complex FFT of a block of lines, in place, by decimation in time (Cooley and Tukey 1965).

Element e of a block is two vectors, the lines' real and imaginary parts, at the offset
``e·ELEMENT``. A stage of radix r joins r transforms of length m, the span, into one of length r·m:

    X[j + k·m] = Σ_q exp(−2πi·qk/r) · exp(−2πi·qj/(r·m)) · X_q[j]

The sum over q is a butterfly, and the second factor its twiddle.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.vectors import (
    FLAGS,
    LANES,
    VECTOR,
    address,
    broadcast,
    load,
    read,
    store,
    write,
)

ELEMENT = 2 * LANES
# The butterflies that are written out without loops, in the order in which they are preferred.
RADICES = 8, 6, 4, 5, 3, 2


@dataclass(frozen=True)
class _Complex:
    """Two vectors during compilation. Arithmetic on them emits the instructions that do it."""

    builder: Any
    real: Any
    imag: Any

    def __add__(self, other: "_Complex") -> "_Complex":
        return self._each(self.builder.fadd, other.real, other.imag)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return self._each(self.builder.fsub, other.real, other.imag)

    def __mul__(self, other: "_Complex | complex") -> "_Complex":
        turned = _Complex(self.builder, self.builder.fneg(self.imag), self.real)
        if isinstance(other, _Complex):
            return self._scaled(other.real) + turned._scaled(other.imag)
        first, *rest = (
            part._scaled(ir.Constant(VECTOR, [factor] * LANES))
            for part, factor in ((self, other.real), (turned, other.imag))
            if abs(factor) > 1e-9
        )
        return sum(rest, first)

    def _scaled(self, factor: Any) -> "_Complex":
        return self._each(self.builder.fmul, factor, factor)

    def _each(self, emit: Any, real: Any, imag: Any) -> "_Complex":
        parts = emit(self.real, real, flags=FLAGS), emit(self.imag, imag, flags=FLAGS)
        return _Complex(self.builder, *parts)


def _dft(x: list[_Complex]) -> list[_Complex]:
    """Emit the discrete Fourier transform of a few values."""
    n = len(x)
    if n % 2 == 0:
        even = _dft(x[::2])
        odd = [z * cmath.exp(-2j * math.pi * k / n) for k, z in enumerate(_dft(x[1::2]))]
        pairs = list(zip(even, odd, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in pairs]
    # Terms q and n − q share their cosine and, but for its sign, their sine. So do k and n − k.
    half = range(1, n // 2 + 1)
    sums, differences = [x[q] + x[n - q] for q in half], [x[q] - x[n - q] for q in half]
    out = [sum(sums, x[0])] * n
    for k in half:
        angles = [2 * math.pi * q * k / n for q in half]
        cosines = sum((z * math.cos(a) for z, a in zip(sums, angles, strict=True)), x[0])
        first, *rest = (z * math.sin(a) for z, a in zip(differences, angles, strict=True))
        sines = sum(rest, first) * 1j
        out[k], out[n - k] = cosines - sines, cosines + sines
    return out


@intrinsic
def _short_stage(typing: Any, block: Any, roots: Any, stage: Any) -> Any:
    """Run a stage if its radix is one of `RADICES`. See `fft_block` for the arguments."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        radix, span, step, start, stop = cgutils.unpack_tuple(builder, args[2])
        number = span.type

        def parts(kind: Any, array: Any, index: Any, size: int) -> list[Any]:
            real = address(context, builder, kind, array, builder.mul(index, number(2 * size)))
            return [real, builder.gep(real, [number(size)])]

        def butterfly(size: int, first: Any, j: Any) -> None:
            elements = (builder.add(first, builder.mul(span, number(q))) for q in range(size))
            places = [parts(block, args[0], element, LANES) for element in elements]
            x = [_Complex(builder, *(read(builder, p) for p in place)) for place in places]
            for q in range(1, size):
                root = parts(roots, args[1], builder.mul(builder.mul(j, step), number(q)), 1)
                x[q] *= _Complex(builder, *(broadcast(builder, builder.load(p)) for p in root))
            for (real, imag), z in zip(places, _dft(x), strict=True):
                write(builder, real, z.real)
                write(builder, imag, z.imag)

        for size in RADICES:
            with (
                builder.if_then(builder.icmp_signed("==", radix, number(size))),
                cgutils.for_range_slice(builder, start, stop, builder.mul(span, radix)) as group,
                cgutils.for_range(builder, span) as loop,
            ):
                butterfly(size, builder.add(group[0], loop.index), loop.index)

    return types.void(block, roots, types.UniTuple(types.intp, 5)), emit


@kernel
def fft_block(block: Array, stages: Array, roots: Array, spare: Array) -> None:
    """Transform a block whose elements are in digit-reversed order. The result is in natural order.

    Parameters
    ----------
    stages
        Rows of radix, span, the step through `roots`, and the range of elements to work on.
    roots
        The real and imaginary part of ``exp(−2πi·k/n)`` for each k, flat.
    spare
        Room for as many elements as the largest radix.
    """
    for row in range(len(stages)):
        radix, span, step = stages[row, 0], stages[row, 1], stages[row, 2]
        start, stop = stages[row, 3], stages[row, 4]
        if radix < 7 or radix == 8:
            _short_stage(block, roots, (radix, span, step, start, stop))
            continue
        # Any other radix is an odd prime. This is the second half of `_dft`, with loops.
        stride = span * ELEMENT
        for index in range((stop - start) // radix):
            j = index % span
            first = (start + (index - j) * radix + j) * ELEMENT
            for q in range(radix):
                c, s = roots[2 * q * j * step], roots[2 * q * j * step + 1]
                re, im = load(block, first + q * stride), load(block, first + q * stride + LANES)
                store(spare, q * ELEMENT, c * re - s * im)
                store(spare, q * ELEMENT + LANES, c * im + s * re)
            for k in range(radix // 2 + 1):
                cos_re, cos_im = load(spare, 0), load(spare, LANES)
                sin_re = sin_im = cos_re - cos_re
                turn = 0
                for q in range(1, radix // 2 + 1):
                    turn += k if turn + k < radix else k - radix
                    c, s = roots[2 * turn * span * step], roots[2 * turn * span * step + 1]
                    a, b = q * ELEMENT, (radix - q) * ELEMENT
                    cos_re = cos_re + c * (load(spare, a) + load(spare, b))
                    sin_re = sin_re + s * (load(spare, a) - load(spare, b))
                    cos_im = cos_im + c * (load(spare, a + LANES) + load(spare, b + LANES))
                    sin_im = sin_im + s * (load(spare, a + LANES) - load(spare, b + LANES))
                a, b = first + k * stride, first + (radix - k) % radix * stride
                store(block, a, cos_re - sin_im)
                store(block, a + LANES, cos_im + sin_re)
                store(block, b, cos_re + sin_im)
                store(block, b + LANES, cos_im - sin_re)
