"""Dry mass on the proving ground: random dishes under random bright-field microscopes."""

from functools import cache
from typing import NamedTuple

import numpy as np
import skimage
import tifffile
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import real_data, table
from benchmarks.ground import DRAWS, SEEDS, Trial, summary
from napari_sparse.methods.segmentation.uncertainty import summed_phase_error
from napari_sparse.simulate.bright_field import BrightField
from napari_sparse.simulate.phase import dish, round_cell

SCENES, SIDE, MARGIN = 60, 256, 32
LISTED = 10
# Each objective's NA, with the pixel sizes in µm that usual cameras give behind it.
OBJECTIVES = [(0.4, 0.325), (0.45, 0.55), (0.5, 0.325), (0.75, 0.325), (0.8, 0.275), (0.95, 0.22)]
PLANES = [
    (-2, 0, 2),
    (-4, 0, 4),
    (-6, -2, 2, 6),
    (-10, -2, 0, 2, 10),
    (-6, -3, 0, 3, 6),
    (-12, -4, -1.5, 0, 1.5, 4, 12),
]
VICAR_PIXEL = 0.627


class Scene(NamedTuple):
    scope: BrightField
    light: np.ndarray
    phase: np.ndarray
    labels: np.ndarray
    kind: str
    focus: float


@cache
def real_images():
    """Return the phase and labels of each image of qpi-vicar; none without the real data."""
    folder, images = real_data("qpi-vicar"), []
    for path in sorted(folder.glob("*.tif")) if folder else []:
        mask = skimage.io.imread(next(folder.glob(f"{path.stem}*.png")))
        labels = skimage.measure.label(mask if mask.ndim == 2 else mask[..., 0], connectivity=1)
        images.append((tifffile.imread(path), labels))
    return images


def real_cell(rng, zoom):
    """Return a cell cut from a real image along its outline, and resampled."""
    while True:
        phase, labels = real_images()[-1 if rng.random() < 0.5 else rng.integers(6)]
        cell = labels == rng.integers(1, labels.max() + 1)
        if cell.sum() > 150 and not (cell[[0, -1]].any() or cell[:, [0, -1]].any()):
            break
    box = ndimage.find_objects(cell.astype(int))[0]
    # Where a neighbour touched it, the cut would leave a cliff.
    fade = ndimage.gaussian_filter(np.pad(cell[box], 4).astype(np.float32), 1.5)
    cut = np.pad(phase[box].clip(0) * cell[box], 4) * (2 * fade - 1).clip(0)
    return np.rot90(ndimage.zoom(cut, zoom).clip(0), rng.integers(4))


def real_field(rng, zoom, side):
    """Return a busy part of a real image, with its own background, faded out at its edges."""
    phase, labels = real_images()[rng.choice([0, 2, 4, 5, 6, 6])]
    size = round(side / zoom)
    boxes = [np.s_[a : a + size, b : b + size] for a, b in rng.integers(0, 600 - size, (8, 2))]
    box = max(boxes, key=lambda each: np.count_nonzero(labels[each]))
    level = np.median(phase[box][labels[box] == 0])
    fade = np.sin(np.pi / 2 * (np.minimum(np.arange(side), np.arange(side)[::-1]) / 8).clip(0, 1))
    phase = skimage.transform.resize(phase[box] - level, (side, side), order=3)
    return phase * np.outer(fade, fade), skimage.transform.resize(labels[box], (side, side), 0)


def scene(seed):
    rng = np.random.default_rng(seed)
    na, pixel = OBJECTIVES[rng.integers(len(OBJECTIVES))]
    scope = BrightField(
        PLANES[rng.integers(len(PLANES))],
        pixel_size=pixel,
        na=na,
        condenser_na=rng.uniform(0.1, min(0.55, 0.75 * na)),
        margin=MARGIN,
        flicker=0.02,
        drift=rng.uniform(0, 2),
        dust=rng.integers(6),
        vignetting=rng.uniform(0, 0.2),
        read_noise=2,
    )
    kinds = ["round", "real cells", "round", "real cells", "real field"]
    kind = kinds[seed % 5] if real_images() else "round"
    side, zoom, tallest = SIDE + 2 * MARGIN, min(VICAR_PIXEL / pixel, 1.25), rng.uniform(3, 6)

    def draw(rng):
        if kind == "real cells":
            return real_cell(rng, zoom)
        return round_cell(rng.uniform(5, 8) / max(pixel, 0.3), tallest * rng.uniform(0.4, 1), rng)

    if kind == "real field":
        phase, labels = real_field(rng, zoom, side)
    else:
        phase, labels = dish((side, side), rng.uniform(0.1, 0.9), draw, seed)
    focus = rng.uniform(-0.5, 0.5)
    light = scope.light(phase, focus=focus)
    return Scene(scope, light, scope.crop(phase), scope.crop(labels), kind, focus)


def whole_cells(labels):
    """Return the labels of the cells that the edge does not cut, without specks."""
    cut = np.r_[0, labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]
    return np.setdiff1d(np.flatnonzero(np.bincount(labels.ravel()) > 150), cut)


def mass_errors(scene, phase):
    """Return each whole cell's error of dry mass, in percent."""
    whole = whole_cells(scene.labels)
    found, true = (ndimage.sum_labels(each, scene.labels, whole) for each in (phase, scene.phase))
    return 100 * (found / true - 1)


def covered(scene, phase):
    """Return whether two error bars cover each whole cell's true mass."""
    present = np.unique(scene.labels[scene.labels > 0])
    errors = np.abs(ndimage.sum_labels(phase - scene.phase, scene.labels, present))
    inside = errors <= 2 * summed_phase_error(phase, scene.labels)
    return inside[np.isin(present, whole_cells(scene.labels))]


def retrieve(scene, seed, noise_seed=None):
    stack = scene.scope.expose(scene.light, seed, noise_seed)
    return ns.retrieve_phase(stack, **scene.scope.optics)


def spread(scene, seed):
    """Return the range of the whole cells' total mass over draws of noise, drift and flicker."""
    whole = np.isin(scene.labels, whole_cells(scene.labels))
    totals = [retrieve(scene, seed, draw).data[whole].sum() for draw in range(DRAWS)]
    return f"{100 * np.ptp(totals) / scene.phase[whole].sum():.1f}%"


def report():
    rows, trials, errors, bars, first = [], [], [], [], None
    for seed in SEEDS:
        if len(rows) == SCENES:
            break
        if len(whole_cells((drawn := scene(seed)).labels)) < 3:
            continue
        first = first or (drawn, seed)
        result, scope = retrieve(drawn, seed), drawn.scope
        errors.append(np.abs(mass_errors(drawn, result.data)))
        bars.append(covered(drawn, result.data))
        trials.append(Trial(np.median(errors[-1]), bool(result.warnings)))
        fitted = result.recipe["steps"][0]["settings"]["condenser_na"]
        optics = [f"{scope.na:.2f}", f"{scope.condenser_na:.2f} / {fitted:.2f}", len(scope.z)]
        cover = round(100 * np.mean(drawn.labels > 0))
        rows.append([drawn.kind, cover, *optics, trials[-1].error, len(result.warnings)])
    within = sum(each.error <= 3 for each in trials)
    targets = [
        ["Fields whose median error is at most 3%", "all", f"{within} of {len(trials)}"],
        ["90th percentile over all cells (%)", "≤ 8", np.percentile(np.concatenate(errors), 90)],
        ["Cells within two error bars (%)", "≥ 85", 100 * np.concatenate(bars).mean()],
    ]
    header = ["Cells", "Cover, %", "NA", "Condenser, true / fitted", "Planes"]
    return f"""## Proving ground: dry mass

Default runs with only `na` given, on {SIDE}² fields of the simulated microscope: 10⁴ photons, drift
of up to 2 pixels, flicker, dust, vignetting, and a focus up to 0.5 µm off. The specimens are round
cells of up to 6 rad, cells cut from the real images of Vicar et al., and parts of those images with
their own background. A field's error is the median over its whole cells, on the true outlines.

{summary(trials, unit="%", good=3, gross=10, spread=spread(*first))}

{table(["Measure", "Target", "Measured"], targets)}

The {LISTED} worst fields:

{table([*header, "Median error, %", "Warnings"], sorted(rows, key=lambda row: -row[-2])[:LISTED])}
"""


if __name__ == "__main__":
    print(report())
