"""The passes between the transforms of `imaging`, each over rows `start` to `stop`."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel


@kernel
def _between(table: Array, position: Any) -> Any:
    position = min(position, np.float32(len(table) - 1))
    cell = np.uint32(min(position, np.float32(len(table) - 2)))
    return table[cell] + (position - np.float32(cell)) * (table[cell + np.uint32(1)] - table[cell])


@kernel
def look_up_rows(
    start: int, stop: int, out: Array, rows: Array, columns: Array, table: Array
) -> None:
    """Fill `out` from a table that is even in the fourth root of `rows` + `columns`."""
    for j in range(start, stop):
        for i in range(len(columns)):
            out[j, i] = _between(table, np.sqrt(np.sqrt(rows[j] + columns[i])))


@kernel
def pupil_rows(
    start: int, stop: int, out: Array, rows: Array, columns: Array, table: Array
) -> None:
    """Fill `out` from a table that is even in `rows` + `columns`."""
    for j in range(start, stop):
        for i in range(len(columns)):
            out[j, i] = _between(table, rows[j] + columns[i])


@kernel
def transmit_rows(start: int, stop: int, out: Array, turn: Array, absorption: Array) -> None:
    """Fill `out` with (1 + `absorption`)·exp(jφ), where `turn` holds cos φ and sin φ."""
    for j in range(start, stop):
        pairs, cos, sin, change = out[j].view(np.float32), turn[0, j], turn[1, j], absorption[j]
        for i in range(len(cos)):
            pairs[2 * i] = cos[i] + change[i] * cos[i]
            pairs[2 * i + 1] = sin[i] + change[i] * sin[i]


@kernel
def untransmit_rows(
    start: int, stop: int, gradient: Array, field: Array, turn: Array, absorption: Array
) -> None:
    """Add twice the adjoint of the derivative of `transmit_rows` to `gradient`."""
    for j in range(start, stop):
        pairs, cos, sin, change = field[j].view(np.float32), turn[0, j], turn[1, j], absorption[j]
        by_phase, by_amplitude, two = gradient[0, j], gradient[1, j], np.float32(2)
        for i in range(len(cos)):
            real, imag = two * pairs[2 * i], two * pairs[2 * i + 1]
            across = imag * cos[i] - real * sin[i]
            by_phase[i] += across + change[i] * across
            by_amplitude[i] += real * cos[i] + imag * sin[i]


@kernel
def diffract_rows(start: int, stop: int, out: Array, spectrum: Array, pupil: Array) -> None:
    """Multiply a spectrum by a pupil. One that is even may lack its negative rows."""
    for j in range(start, stop):
        line, given, factor = out[j], spectrum[j], pupil[j if j < len(pupil) else len(out) - j]
        for i in range(len(line)):
            line[i] = given[i] * factor[i]


@kernel
def gather_rows(start: int, stop: int, total: Array, wave: Array, pupil: Array) -> None:
    """Add the adjoint of `diffract_rows` to `total`."""
    for j in range(start, stop):
        line, given, factor = total[j], wave[j], pupil[j if j < len(pupil) else len(total) - j]
        for i in range(len(line)):
            line[i] += given[i] * np.conj(factor[i])


@kernel
def intensity_rows(start: int, stop: int, plane: Array, wave: Array) -> None:
    """Fill `plane` with |wave|²."""
    for j in range(start, stop):
        line, pairs = plane[j], wave[j].view(np.float32)
        for i in range(len(line)):
            line[i] = pairs[2 * i] ** 2 + pairs[2 * i + 1] ** 2


@kernel
def scale_rows(start: int, stop: int, wave: Array, factor: Array) -> None:
    """Multiply a wave by a real image."""
    for j in range(start, stop):
        line, pairs = factor[j], wave[j].view(np.float32)
        for i in range(len(line)):
            pairs[2 * i] *= line[i]
            pairs[2 * i + 1] *= line[i]


@kernel
def blur_rows(
    start: int, stop: int, image: Array, linear: Array, filters: Array, down: Array, across: Array
) -> None:
    """Blur the spectrum of an intensity, add the `linear` corrections, and shift it.

    `linear` holds the spectra of φ and b. The three `filters` lack their negative rows.
    """
    for j in range(start, stop):
        row, line, phase, amplitude = min(j, len(image) - j), image[j], linear[0, j], linear[1, j]
        blur, by_phase, by_amplitude = filters[0, row], filters[1, row], filters[2, row]
        turn = down[j]
        for i in range(len(across)):
            total = _times(blur[i], line[i]) + _times(by_phase[i], phase[i])
            line[i] = (total + _times(by_amplitude[i], amplitude[i])) * (turn * across[i])


@kernel
def unblur_rows(
    start: int, stop: int, image: Array, linear: Array, filters: Array, down: Array, across: Array
) -> None:
    """Apply the adjoint of `blur_rows`, adding to `linear`."""
    for j in range(start, stop):
        row, line, phase, amplitude = min(j, len(image) - j), image[j], linear[0, j], linear[1, j]
        blur, by_phase, by_amplitude = filters[0, row], filters[1, row], filters[2, row]
        turn = down[j]
        for i in range(len(across)):
            line[i] *= np.conj(turn * across[i])
        for i in range(len(across)):
            phase[i] += _times(by_phase[i], line[i])
        for i in range(len(across)):
            amplitude[i] += _times(by_amplitude[i], line[i])
            line[i] = _times(blur[i], line[i])


@kernel
def _times(factor: Any, value: Any) -> Any:
    return np.complex64(complex(factor * value.real, factor * value.imag))
