"""Segmentation of simulated cultures, and growth through the whole chain from raw planes."""

from itertools import pairwise

import numpy as np
import skimage

import napari_sparse as ns
from benchmarks.annotated import f1_score
from benchmarks.common import table
from benchmarks.ground import DRAWS, SEEDS, Trial, summary
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods import get_method
from napari_sparse.methods.segmentation import track_cells
from napari_sparse.methods.series import solve_series
from napari_sparse.samples.growth import MICROSCOPE, TIME_STEP, raw_time_lapse
from napari_sparse.simulate.culture import KINDS, culture, with_flaws

SCENES_PER_KIND, TIME_LAPSES = 5, 2


def scene(kind, seed):
    """Return a culture with cells of 14 to 70 pixels, its labels and that diameter."""
    rng = np.random.default_rng(seed)
    diameter = 14 * 5 ** rng.random()
    shape = (int(8 * diameter),) * 2
    phase, labels = culture(shape, diameter, kind, cover=rng.uniform(0.1, 0.8), seed=seed)
    return with_flaws(phase, diameter, seed), labels


def trial(phase, truth, **options):
    result = get_method("segment").solve(phase, options, {})
    return Trial(100 * (1 - f1_score(truth, result.data)), bool(result.warnings))


def identities(truth, labels, cells):
    """Return the true cell that holds most of each row's pixels, or 0."""
    found = np.zeros(len(cells["label"]), int)
    for time, (true, plane) in enumerate(zip(truth, labels, strict=True)):
        both = skimage.metrics.contingency_table(true, plane).toarray()
        rows = cells["time"] == time
        found[rows] = both[:, cells["label"][rows]].argmax(0)
    return found


def score_tracks(lapse, truth, result):
    """Return counts of links and divisions, and the tracks' errors of growth rate, as shares.

    A link joins a cell to its last appearance, or a daughter to her mother. It is right if the
    truth has it. A true link counts only where the field shows a third of both cells.
    """
    cells = result.extras["table"]
    who, times, tracks = identities(truth, result.data, cells), cells["time"], cells["track"]
    made, errors = [], []
    for track in np.unique(tracks):
        rows = np.flatnonzero(tracks == track)
        chain = [*np.flatnonzero(tracks == cells["parent"][rows[0]])[-1:], *rows]
        made += [(who[a], who[b], times[b]) for a, b in pairwise(chain)]
        rate, cell = cells["relative_growth_per_h"][rows[0]], np.bincount(who[rows]).argmax()
        if np.isfinite(rate) and cell:
            errors.append(rate / lapse.rates[cell] - 1)
    areas = np.array([np.bincount(each.ravel(), minlength=truth.max() + 1) for each in truth])
    areas[:, 0] = 0
    seen = areas > np.median(areas[areas > 0]) / 3
    true = {
        (before, cell, time)
        for time, cell in np.argwhere(seen)
        for before in (cell, lapse.parents[cell])
        if time and seen[time - 1, before]
    }
    right = {(a, b, time) for a, b, time in made if b and a in (b, lapse.parents[b])}
    born = {(a, b) for a, b, _ in true if a != b}
    counts = len(made), len(right), len(true), len(true & right)
    return (*counts, len(born), len(born & {(a, b) for a, b, _ in right})), errors


def chain(seed):
    """Retrieve, segment and track a time-lapse, with the defaults and the known optics."""
    lapse, raw = raw_time_lapse(seed)
    solved = solve_series(get_method("phase"), Dataset(raw, "TZYX"), MICROSCOPE.optics, {})
    phase = np.stack([each.data for _, each, _ in sorted(solved, key=lambda s: s[0]["T"])])
    optics = {name: MICROSCOPE.optics[name] for name in ("pixel_size", "wavelength")}
    result = track_cells(phase, time_step=TIME_STEP, **optics)
    return score_tracks(lapse, MICROSCOPE.crop(lapse.labels), result)


def growth_row(seed):
    (made, right, true, found, born, seen), errors = chain(seed)
    shares = [100 * right / made, 100 * found / true, f"{seen} of {born}"]
    return [seed, made, *shares, 100 * np.median(errors), 100 * np.median(np.abs(errors))]


def report():
    seeds, trials, rows = iter(SEEDS), [], []
    for kind in KINDS:
        scenes = [scene(kind, next(seeds)) for _ in range(SCENES_PER_KIND)]
        trials += (new := [trial(*each) for each in scenes])
        old = [trial(*each, model="bandpass") for each in scenes]
        scores = [[1 - each.error / 100 for each in group] for group in (new, old)]
        rows.append([kind, *(of(each) for each in scores for of in (np.mean, np.min))])
    phase, _ = scene("colonies", next(seeds))
    noises = np.random.default_rng(next(seeds)).normal(0, 0.02, (DRAWS, *phase.shape))
    masses = [np.sum(phase * (ns.segment_cells(phase + noise) > 0)) for noise in noises]
    spread = f"{100 * np.ptp(masses) / np.mean(masses):.1f}% of the total dry mass"
    growth = [growth_row(next(seeds)) for _ in range(TIME_LAPSES)]
    columns = ["Seed", "Links made", "Right, %", "True links found, %", "Daughters traced"]
    return f"""## Cells and growth on the proving ground

F1 at an IoU of 0.5 on simulated cultures with cells of 14 to 70 pixels, debris, blur and uneven
background. The network learnt from other scenes of the same simulator.

{table(["Culture", "Mean F1", "Worst", "bandpass: mean", "bandpass: worst"], rows, digits=2)}

{summary(trials, unit="% (1 − F1)", good=20, gross=40, spread=spread)}

Time-lapses of moving, dividing cells, from raw bright-field planes through phase retrieval,
segmentation and tracking, all with their defaults. The targets are 95% of links right, and a
median error of the tracks' growth rates within 10%.

{table([*columns, "Median error of rate, %", "Median size of that error, %"], growth)}
"""


if __name__ == "__main__":
    print(report())
