"""A time-lapse of cells that move, grow and divide, with the truth about each."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.simulate.culture import Cell, footprint, random_cell, render


@dataclass(frozen=True, eq=False)
class TimeLapse:
    """A culture in time.

    Attributes
    ----------
    phase, labels
        ``(t, y, x)``. A cell keeps its label until it divides.
    parents
        The label of each cell's mother, or 0.
    rates
        Each cell's relative growth per hour: its mass grows as ``exp(rate·t)``.
    """

    phase: Array
    labels: Array
    parents: dict[int, int]
    rates: dict[int, float]


def growing_culture(
    shape: tuple[int, int] = (256, 256),
    *,
    frames: int = 24,
    time_step: float = 1800.0,
    count: int = 10,
    diameter: float = 32.0,
    doubling_time: float = 18.0,
    seed: int = 0,
) -> TimeLapse:
    """Return a time-lapse of cells that wander, push each other, grow and divide.

    Parameters
    ----------
    shape, frames, time_step
        The field in pixels, the number of frames and the seconds between them.
    count, diameter
        The cells at the start, which are of all ages, and their typical diameter in pixels.
    doubling_time
        In hours. Each cell's own rate differs from it by about 15%.
    seed
        Draws the culture.
    """
    rng, hours = np.random.default_rng(seed), time_step / 3600
    newborn = 0.6 * diameter**2
    cells: dict[int, Cell] = {}
    masses: dict[int, float] = {}
    parents: dict[int, int] = {}
    rates: dict[int, float] = {}
    speeds: dict[int, complex] = {}

    def add(centre: complex, mass: float, parent: int) -> None:
        number = len(parents) + 1
        cell = random_cell(rng, "colonies", diameter)
        cells[number] = replace(cell, centre=centre, profile=(2, rng.uniform(0.7, 1.2)))
        masses[number], parents[number], speeds[number] = mass, parent, 0j
        rates[number] = np.log(2) / doubling_time * np.exp(rng.normal(0, 0.15))

    for _ in range(count):
        add(complex(*rng.uniform(0.15, 0.85, 2) * shape[::-1]), newborn * 2 ** rng.random(), 0)
    phase, labels = np.zeros((frames, *shape), np.float32), np.zeros((frames, *shape), np.int32)
    for time in range(frames):
        for number in [number for number in cells if masses[number] > 2 * newborn]:
            mother, share = cells.pop(number), rng.uniform(0.45, 0.55)
            apart = 0.6 * mother.radius * np.exp(1j * mother.angle)
            add(mother.centre + apart, share * masses[number], number)
            add(mother.centre - apart, (1 - share) * masses[number], number)
        cells |= {n: _weighing(cell, masses[n], newborn, diameter) for n, cell in cells.items()}
        cells |= zip(cells, _pushed_apart(list(cells.values())), strict=True)
        drawn, order = render(list(cells.values()), shape)
        phase[time], labels[time] = ndimage.gaussian_filter(drawn, 1), np.array([0, *cells])[order]
        for number, cell in cells.items():
            masses[number] *= np.exp(rates[number] * hours)
            kick = 0.07 * diameter * hours**0.5 * complex(*rng.normal(size=2))
            speeds[number] = 0.6 * speeds[number] + kick
            turned = cell.angle + rng.normal(0, 0.15)
            cells[number] = replace(cell, centre=cell.centre + speeds[number], angle=turned)
    return TimeLapse(phase, labels, parents, rates)


def _weighing(cell: Cell, mass: float, newborn: float, diameter: float) -> Cell:
    """Give a cell the size that suits its mass, and the height at which its phase sums to it."""
    cell = replace(cell, radius=0.45 * diameter * (mass / newborn) ** (1 / 3), height=1)
    whole = replace(cell, centre=2 * diameter * (1 + 1j))
    points = footprint(whole, (int(4 * diameter),) * 2)[1]
    return replace(cell, height=mass / float(whole.draw(points)[1].sum()))


def _pushed_apart(cells: list[Cell]) -> list[Cell]:
    """Move cells until they hardly overlap."""
    centres = np.array([cell.centre for cell in cells])
    for _ in range(12):
        offsets = centres[:, None] - centres
        towards = np.angle(offsets)
        reach = np.array([cell.reach(row) for cell, row in zip(cells, towards, strict=True)])
        overlap = (0.9 * (reach + reach.T) - abs(offsets)).clip(0) * (offsets != 0)
        centres += 0.4 * (overlap * np.exp(1j * towards)).sum(1)
    return [replace(cell, centre=centre) for cell, centre in zip(cells, centres, strict=True)]
