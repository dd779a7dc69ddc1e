"""The passes between the transforms of `bright_field`, each over rows `start` to `stop`."""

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
def diffract_rows(
    start: int,
    stop: int,
    out: Array,
    spectrum: Array,
    rows: Array,
    columns: Array,
    pupil: Array,
    response: Array,
) -> None:
    """Multiply a spectrum by a mode's pupil, and add its weak-object response to `response`."""
    direct = np.conj(_between(pupil, rows[0] + columns[0]))
    line = np.empty(len(columns), np.complex64)
    for j in range(start, stop):
        for i in range(len(columns)):
            line[i] = _between(pupil, rows[j] + columns[i])
        for i in range(len(columns)):
            out[j, i] = spectrum[j, i] * line[i]
        for i in range(response.shape[1]):
            response[j, i] += direct * line[i]


@kernel
def gather_rows(
    start: int, stop: int, total: Array, wave: Array, rows: Array, columns: Array, pupil: Array
) -> None:
    """Add the spectrum `wave`, taken back through a mode's pupil, to `total`."""
    for j in range(start, stop):
        for i in range(len(columns)):
            total[j, i] += wave[j, i] * np.conj(_between(pupil, rows[j] + columns[i]))


@kernel
def add_intensity_rows(start: int, stop: int, plane: Array, wave: Array) -> None:
    """Add |wave|² to `plane`."""
    for j in range(start, stop):
        for i in range(wave.shape[1]):
            plane[j, i] += wave[j, i].real ** 2 + wave[j, i].imag ** 2


@kernel
def blur_rows(
    start: int,
    stop: int,
    image: Array,
    phase: Array,
    amplitude: Array,
    blur: Array,
    by_phase: Array,
    by_amplitude: Array,
    down: Array,
    across: Array,
) -> None:
    """Blur the spectrum of an intensity, add the linear corrections, and shift it."""
    for j in range(start, stop):
        for i in range(len(across)):
            linear = by_phase[j, i] * phase[j, i] + by_amplitude[j, i] * amplitude[j, i]
            image[j, i] = (blur[j, i] * image[j, i] + linear) * (down[j] * across[i])


@kernel
def unblur_rows(
    start: int,
    stop: int,
    image: Array,
    phase: Array,
    amplitude: Array,
    blur: Array,
    by_phase: Array,
    by_amplitude: Array,
    down: Array,
    across: Array,
) -> None:
    """Apply the adjoint of `blur_rows`, adding to `phase` and `amplitude`."""
    for j in range(start, stop):
        for i in range(len(across)):
            value = image[j, i] * np.conj(down[j] * across[i])
            phase[j, i] += by_phase[j, i] * value
            amplitude[j, i] += by_amplitude[j, i] * value
            image[j, i] = blur[j, i] * value
