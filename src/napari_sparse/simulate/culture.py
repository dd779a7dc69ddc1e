"""Cultures of several kinds of cells, as phase images with their true labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array

Kind = Literal["round", "colonies", "flat", "mixed", "yeast", "rods"]
KINDS: tuple[Kind, ...] = get_args(Kind)
_MIXTURE: tuple[Kind, ...] = ("flat", "flat", "colonies", "round")


@dataclass(frozen=True)
class Cell:
    """A cell of thickness ``height·(1 − ρ^a)^b``, where ρ is 1 on its outline.

    Attributes
    ----------
    centre
        ``x + jy`` in pixels.
    radius, aspect, angle
        Of the ellipse beneath its outline: the mean radius, the ratio of the axes, and the
        direction of the longer one.
    profile
        The exponents a and b. (2, 0.5) is a ball, and a large b gives a thin margin.
    lobes, nucleus, grain
        The strength of the outline's waves, of the nucleus and of the granules.
    seed
        Draws the details, so that a cell looks the same wherever it moves.
    """

    centre: complex
    radius: float
    aspect: float
    angle: float
    height: float
    profile: tuple[float, float]
    lobes: float
    nucleus: float
    grain: float
    seed: int

    def reach(self, direction: Any) -> Any:
        """Return the distance from the centre to the ellipse."""
        turn = direction - self.angle
        return self.radius / np.sqrt(
            np.cos(turn) ** 2 / self.aspect + np.sin(turn) ** 2 * self.aspect
        )

    def draw(self, points: Array) -> tuple[Array, Array]:
        """Return the smooth body's phase at points ``x + jy``, and that with the organelles."""
        rng = np.random.default_rng(self.seed)
        local = (points - self.centre) * np.exp(-1j * self.angle) / self.radius
        local = local.real / self.aspect**0.5 + 1j * local.imag * self.aspect**0.5
        around = np.linspace(-np.pi, np.pi, 97)
        waves = sum(rng.random() / k * np.cos(k * around + 7 * rng.random()) for k in range(2, 8))
        for corner in 0, np.pi, *rng.uniform(-np.pi, np.pi, 2):
            waves += 2 * rng.random() ** 2 * np.exp(-12 * abs(np.sin((around - corner) / 2)))
        outline = np.exp(self.lobes * (waves - np.mean(waves)))
        rho = abs(local) / np.interp(np.angle(local), around, outline)
        inside = rho < 1
        body, detailed = np.zeros((2, *points.shape), np.float32)
        local, (a, b) = local[inside], self.profile
        rest = 1 - rho[inside] ** a
        smooth = 0.9 * rest**b + 0.1 * rest ** min(b, 0.4)
        middle, size = 0.12 * complex(*rng.normal(size=2)), rng.uniform(0.25, 0.55)
        dome = np.clip(1 - (abs(local - middle) / size) ** 2, 0, 1)
        spots = self.nucleus * dome ** rng.uniform(0.2, 1.2)
        for _ in range(rng.integers(4)):
            nucleolus = middle + 0.4 * size * complex(*rng.normal(size=2))
            width = size * rng.uniform(0.12, 0.3)
            spots += 0.5 * abs(self.nucleus) * np.exp(-((abs(local - nucleolus) / width) ** 3))
        grains = rng.standard_t(4, (48, 48)).clip(-3, 8) + np.kron(
            rng.normal(0, 0.4, (12, 12)), np.ones((4, 4))
        )
        grid = np.array([local.real, local.imag]) * rng.uniform(6, 18) + 24
        texture = ndimage.map_coordinates(grains, grid, order=1, mode="grid-wrap")
        body[inside] = smooth
        detailed[inside] = smooth + np.minimum(2 * smooth, 1) * (spots + self.grain * texture)
        return self.height * body, self.height * detailed.clip(0)


def random_cell(rng: np.random.Generator, kind: Kind, diameter: float) -> Cell:
    """Return a cell of about this diameter in pixels, at the origin."""
    between = rng.uniform
    if kind == "mixed":
        kind = _MIXTURE[rng.integers(4)]
        diameter *= np.exp(between(-0.1, 0.7) if kind == "flat" else between(-0.7, 0.1))
    # The ranges of: aspect, height, a, b, lobes, nucleus.
    ranges = {
        "round": [(1, 1.25), (1.4, 2.6), (2, 2.4), (0.5, 0.7), (0, 0.08), (-0.05, 0.1)],
        "colonies": [(1, 1.9), (1.0, 2.2), (2, 3.5), (0.5, 1.1), (0.03, 0.25), (-0.1, 0.15)],
        "flat": [(1, 4.5), (0.5, 1.5), (1.4, 2.4), (0.8, 2.6), (0.1, 0.4), (-0.1, 0.6)],
        "yeast": [(1, 1.35), (1.8, 2.2), (2, 2), (0.5, 0.6), (0, 0.02), (-0.3, 0.05)],
        "rods": [(2, 4.5), (1.6, 2), (2.5, 4), (0.5, 0.7), (0, 0.02), (0, 0)],
    }[kind]
    aspect, height, a, b, lobes, nucleus = (between(*each) for each in ranges)
    aspect = 1 + (aspect - 1) * (1 if kind == "rods" else rng.random() ** 1.3)
    radius = diameter / 2 * np.exp(rng.normal(0, 0.16))
    grain, seed = between(0.01, 0.06), int(rng.integers(2**31))
    return Cell(0j, radius, aspect, between(0, np.pi), height, (a, b), lobes, nucleus, grain, seed)


def footprint(cell: Cell, shape: tuple[int, int]) -> tuple[tuple[slice, slice], Array]:
    """Return the part of an image that a cell may cover, and its pixels as ``x + jy``."""
    half = cell.radius * cell.aspect**0.5 * np.exp(2 * cell.lobes) + 2
    rows, columns = (
        slice(*np.clip([int(middle - half), int(middle + half) + 1], 0, length))
        for middle, length in zip((cell.centre.imag, cell.centre.real), shape, strict=True)
    )
    y, x = np.ogrid[rows, columns]
    return (rows, columns), x + 1j * y


def render(
    cells: Sequence[Cell],
    shape: tuple[int, int],
    *,
    merging: float = 1.0,
    seam: float = 0.0,
    warp: Array | None = None,
) -> tuple[Array, Array]:
    """Return the phase of cells and their labels. A pixel belongs to the thickest cell on it.

    Overlapping cells combine as the p-norm with p = `merging`: they add at 1, and press on each
    other as it grows. `seam` is the share of the phase that is missing where two meet. `warp`
    displaces each pixel.
    """
    total, first, second = np.zeros((3, *shape), np.float32)
    labels = np.zeros(shape, np.int32)
    for number, cell in enumerate(cells, 1):
        box, points = footprint(cell, shape)
        body, detailed = cell.draw(points if warp is None else points + warp[box])
        total[box] += detailed**merging
        labels[box][body > first[box]] = number
        second[box] = np.maximum(second[box], np.minimum(body, first[box]))
        first[box] = np.maximum(first[box], body)
    return total ** (1 / merging) * (1 - seam * (second / (first + 1e-6)) ** 6), labels


def culture(
    shape: tuple[int, int], diameter: float, kind: Kind, *, cover: float = 0.4, seed: int = 0
) -> tuple[Array, Array]:
    """Return the phase in radians of a culture without noise, and its labels.

    Cells of about `diameter` pixels grow in clumps, also across the edges, until they cover about
    the share `cover` of the field. Each bud of yeast is a cell of its own.
    """
    rng = np.random.default_rng(seed)
    packing = rng.uniform(*{"yeast": (0.88, 1), "rods": (0.95, 1.1)}.get(kind, (0.62, 0.98)))
    lonely = rng.choice([0.05, 0.15, 0.7])
    cells: list[Cell] = []
    room = cover * shape[0] * shape[1]
    for _ in range(int(8 * room / diameter**2) + 3):
        cell = random_cell(rng, kind, diameter)
        for _ in range(4):
            placed = _placed(rng, cell, cells, shape, packing, lonely, budding=kind == "yeast")
            if placed:
                cells.append(placed)
                room -= np.pi * (placed.radius * packing) ** 2
                break
        if room < 0:
            break
    coarse = rng.normal(0, 0.025 * diameter, (2, *(int(2.5 * n / diameter) + 2 for n in shape)))
    bend = [ndimage.zoom(each, np.divide(shape, each.shape), order=1) for each in coarse]
    soft = kind not in ("yeast", "rods")
    return render(
        cells,
        shape,
        merging=float(np.exp(rng.uniform(0.2, 3))),
        seam=rng.uniform(0, 0.2) * rng.integers(2),
        warp=soft * rng.uniform(0, 1.5) * (bend[0] + 1j * bend[1]),
    )


def _placed(
    rng: np.random.Generator,
    cell: Cell,
    others: list[Cell],
    shape: tuple[int, int],
    packing: float,
    lonely: float,
    *,
    budding: bool,
) -> Cell | None:
    """Put a cell anywhere or against another, unless it is then too near a third."""
    if not others or rng.random() < lonely:
        cell = replace(cell, centre=complex(*rng.random(2) * shape[::-1]))
    else:
        host, direction = others[rng.integers(len(others))], rng.uniform(0, 2 * np.pi)
        if budding and host.radius > 0.8 * cell.radius and rng.random() < 0.6:
            share = rng.uniform(0.35, 0.8)
            cell = replace(cell, radius=share * cell.radius, height=share * cell.height)
        elif cell.aspect > 2:
            cell = replace(cell, angle=host.angle + rng.normal(0, 0.4))
        distance = packing * (host.reach(direction) + cell.reach(direction))
        cell = replace(cell, centre=host.centre + 1.01 * distance * np.exp(1j * direction))
    if not (0 <= cell.centre.real < shape[1] and 0 <= cell.centre.imag < shape[0]):
        return None
    for other in others:
        offset = other.centre - cell.centre
        if abs(offset) < 2.2 * (cell.radius + other.radius):
            direction = float(np.angle(offset))
            if abs(offset) < packing * (cell.reach(direction) + other.reach(direction)):
                return None
    return cell


def clouds(rng: np.random.Generator, shape: tuple[int, int], slope: float, finest: float) -> Array:
    """Return noise of unit variance whose amplitude falls as frequency^−slope, then blurred."""
    frequency = np.hypot(*np.ix_(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])))
    gain = (frequency + 1 / max(shape)) ** -slope * np.exp(-2 * (np.pi * finest * frequency) ** 2)
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=shape)) * gain, shape)
    return ((field - field.mean()) / field.std()).astype(np.float32)


def with_flaws(phase: Array, diameter: float, seed: int = 0) -> Array:
    """Return a phase as instruments give it: with debris, blur, halos, clouds and noise."""
    rng = np.random.default_rng(seed)
    shape = phase.shape
    debris = [
        replace(
            random_cell(rng, "colonies", diameter * rng.uniform(0.08, 0.35)),
            centre=complex(*rng.random(2) * shape[::-1]),
            height=rng.uniform(0.1, 0.7),
            grain=0.2,
        )
        for _ in range(rng.poisson(rng.uniform(0, 0.1) * phase.size / diameter**2))
    ]
    blur = 0.4 + rng.exponential(0.025 * diameter)
    image = ndimage.gaussian_filter(phase + render(debris, shape)[0], blur)
    if rng.random() < 0.3:
        image -= rng.uniform(0, 0.3) * ndimage.uniform_filter(image, int(1.5 * diameter))
    image += rng.exponential(0.025) * clouds(rng, shape, rng.uniform(1.5, 3), 1)
    return image + rng.exponential(0.015) * clouds(rng, shape, 0, rng.uniform(0, 1))
