"""Phase retrieval: the protocol of Bostan (2016), and real microscopes."""

import numpy as np
import skimage
import tifffile
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import picture, real_data, table
from napari_sparse.methods.phase import METHOD
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.simulate.phase import defocus_stack

OPTICS = {"z": (-300, -50, 0, 50, 300), "wavelength": 0.632, "pixel_size": 2.0}
PLAIN = {"model": "tie", "boundary": "periodic", "background": "none", "align": False, "focus": 0}
# Model-labelled: gaps seen in the difference of the two raw planes, each moved to its calmest
# point within 20 pixels. Three of them still touch debris or a filament.
HELA_GAPS = [
    *[(308, 328), (480, 194), (607, 433), (577, 588), (580, 773), (677, 586), (958, 352)],
    *[(947, 811), (964, 1033), (983, 417), (1060, 755), (1036, 598), (1090, 560)],
]
LASER_SUBSETS = [3, 5, 7], [2, 4, 5, 6, 8], [1, 5, 9]
PICTURES = ["camera", "cell", "coins", "moon", "astronaut", "brick", "immunohistochemistry"]


def score(truth, estimate):
    return snr(truth, estimate - (estimate - truth).mean())


def simulate(name, decibels, margin=0):
    truth = picture(name, 256 + 2 * margin)
    window = np.s_[..., margin : margin + 256, margin : margin + 256]
    return truth[window], add_noise(defocus_stack(truth, **OPTICS)[window], decibels, seed=1)


def start(stack, **options):
    return METHOD.start(stack, METHOD.settings.create(options), {})


def tuned(truth, stack, **options):
    """Return the best score over four decades of τ, in steps of a factor of 2."""
    run = start(stack, **options)
    centre, scores = run.tau, []
    for power in range(-7, 7):
        run.tau = centre * 2.0**power
        scores.append(score(truth, run.solve(250).estimate))
        if power > 0 and scores[-1] < max(scores) - 3:
            break
    return max(scores)


def four_methods():
    rows = []
    for decibels in 20, 30, 40:
        truth, stack = simulate("camera", decibels)
        row = [decibels]
        for planes in [1, 2, 3], [0, 2, 4], range(5):
            optics = {**OPTICS, "z": np.take(OPTICS["z"], planes)}
            for prior in "tikhonov", "tv":
                row.append(tuned(truth, stack[planes], **optics, **PLAIN, prior=prior))
        rows.append(row)
    kinds = "±50 µm", "±300 µm", "weighted"
    return table(["Input dB", *(f"{k} {p}" for k in kinds for p in ("Tikhonov", "TV"))], rows)


def defaults():
    rows, gains, losses = [], [], []
    for name in PICTURES:
        row = [name]
        for decibels in 20, 30, 40:
            truth, stack = simulate(name, decibels)
            reference = tuned(truth, stack, **OPTICS, **PLAIN, prior="tv")
            result = ns.retrieve_phase(stack, **OPTICS)
            ours = score(truth, result.data)
            best = tuned(truth, stack, **{**result.recipe["steps"][0]["settings"], "tau": "auto"})
            gains.append(ours - reference)
            losses.append(max(best - ours, 0))
            row.append(f"{ours:.1f} / {reference:.1f} / {best:.1f}")
        truth, stack = simulate(name, 30, margin=64)
        cut = score(truth, ns.retrieve_phase(stack, **OPTICS).data)
        rows.append([*row, f"{cut:.1f} / {tuned(truth, stack, **OPTICS, **PLAIN, prior='tv'):.1f}"])
    summary = [
        ["Mean gain over weighted TIE-TV (dB)", "≥ 3", np.mean(gains)],
        ["Smallest gain (dB)", "≥ −0.5", min(gains)],
        ["Mean loss of the automatic τ against our best (dB)", "≤ 1", np.mean(losses)],
    ]
    return table(["Picture", "20 dB", "30 dB", "40 dB", "Cut field, 30 dB"], rows), summary


def zuo_pair(folder, name, z, step=1):
    stack = [tifffile.imread(folder / f"{name}_{plane}.tif") for plane in ("I0", "Iz")]
    stack = skimage.transform.downscale_local_mean(np.array(stack), (1, step, step))
    return ns.retrieve_phase(stack, z=(0, z), wavelength=0.55, pixel_size=0.2325 * step).data


def lens_heights(phase, pitch=324):
    """Return the phase from centre to rim of each lens that lies wholly in the field."""
    smooth = ndimage.uniform_filter(phase, 9)
    tops = (smooth == ndimage.maximum_filter(smooth, pitch // 2)) & (smooth > 0.8 * smooth.max())
    rim = pitch / 2 * np.exp(2j * np.pi * np.arange(360) / 360)
    heights = []
    for y, x in np.argwhere(tops):
        ring = ndimage.map_coordinates(phase, [y + rim.imag, x + rim.real], order=0)
        if ring.all():
            heights.append(smooth[y, x] - ring.mean())
    return np.array(heights)


def bare_substrate(shape):
    """Return discs in the gaps between the HeLa cells."""
    y, x = np.indices(shape)
    return np.any([np.hypot(y - row, x - column) < 12 for row, column in HELA_GAPS], axis=0)


def background_spread(phase, bare):
    """Return the background's 5th to 95th percentile, in percent of the cells' peak."""
    low, high = np.percentile(phase[bare], [5, 95])
    return 100 * (high - low) / (np.percentile(phase, 99.9) - np.median(phase[bare]))


def mouthaan(folder, planes=slice(None), step=1):
    z = np.array([-140, -80, -30, -10, 0, 10, 20, 30, 50, 100, 160])
    stack, flat, mask = (
        tifffile.imread(folder / f"{n}.tif")[..., ::step, ::step]
        for n in ("stack", "reference", "mask")
    )
    optics = {"wavelength": 0.532, "pixel_size": 0.16 * step, "reverse_z": True}
    return ns.retrieve_phase(stack[planes], z=z[planes], flat=flat, **optics), mask < 128


def peak(result):
    return f"{result.data.max():.1f}{' (warns)' if result.warnings else ''}"


def real_microscopes():
    zuo, laser = real_data("tie-zuo"), real_data("tie-mouthaan")
    if not (zuo and laser):
        return [["Real data", "", "not available"]]
    heights = lens_heights(zuo_pair(zuo, "microlens", -1))
    hela = zuo_pair(zuo, "hela", 2.5)
    result, outside = mouthaan(laser)
    return [
        [
            "Microlenses, centre to rim (rad)",
            "125 ± 5%",
            f"{min(heights):.0f} to {max(heights):.0f}",
        ],
        [
            "HeLa, background spread (% of peak)",
            "< 10",
            background_spread(hela, bare_substrate(hela.shape)),
        ],
        [
            "Laser stack, background spread (% of peak)",
            "< 10",
            background_spread(result.data, outside),
        ],
        [
            "Its peak (rad) from all planes, ±20, ±40 with ±10, and ±90 µm",
            "within 10%, or warns",
            ", ".join([peak(result), *(peak(mouthaan(laser, each)[0]) for each in LASER_SUBSETS)]),
        ],
    ]


def report():
    by_picture, summary = defaults()
    return f"""## Phase retrieval

The protocol is that of Bostan (2016, section 5.5.1): a 256² phase of 0 to 1 rad, 2 µm pixels,
632 nm light, planes at 0, ±50 and ±300 µm, white noise. Scores are SNR in dB with only an offset
removed, for one draw of the noise. The HeLa background is
13 model-labelled discs in the gaps between cells; the laser stack's lies outside its author's
outline.

{table(["Measure", "Target", "Measured"], summary + real_microscopes())}

Defaults / weighted TIE-TV with τ tuned on the truth / our choices with τ tuned on the truth. The
cut field is the middle of a 384² scene, so it is not periodic. An uneven background counts as
signal here, so the default loses where it takes one for substrate.

{by_picture}

The methods of table 5.1 on `camera`, each with τ tuned on the truth:

{four_methods()}
"""


if __name__ == "__main__":
    print(report())
