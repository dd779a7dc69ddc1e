"""Flow on the proving ground: rendered particles, against the raw field and OpenPIV's chain."""

import warnings

import numpy as np
from openpiv import filters, smoothn, validation
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import real_data, table
from benchmarks.ground import DRAWS, SEEDS, Trial, summary
from napari_sparse.simulate import piv

SCENES, SIZE = 30, 512
HEADER = ["raw", "chain", "default", "gain", "energy, raw", "energy", "covered", "covered, filled"]


def chain(field):
    """Return OpenPIV's normalised median test, local-mean filling and robust smoothn."""
    v, u = np.moveaxis(field.astype(float), -1, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wild = np.asarray(validation.local_norm_median_val(u, v, 0.1, 2.0, 1))
        u, v = filters.replace_outliers(u, v, wild, method="localmean", max_iter=10, kernel_size=2)
        return np.stack([smoothn.smoothn(np.array(part), isrobust=True)[0] for part in (v, u)], -1)


def scene(seed, draw=0):
    """Return a name and the vectors of a random flow, with random faults."""
    rng = np.random.default_rng(seed)
    name, flow = [
        ("shear layer", piv.shear_layer(seed, SIZE)),
        ("turbulence", piv.turbulence(seed, SIZE)),
        ("cut of 3D turbulence", piv.turbulence(seed, SIZE, 0.25)),
    ][seed % 3]
    faults = {
        "density": rng.uniform(0.015, 0.04),
        "diameter": rng.uniform(2, 3.5),
        "loss": rng.uniform(0, 0.15),
        "dropouts": rng.uniform((0, 0, 20), (SIZE, SIZE, 40), (rng.choice([0, 3, 6]), 3)),
        "fade": rng.choice([1, 0.3, 0.12]),
    }
    return name, piv.measure(
        flow, SIZE, seed + 1000 * draw, overlap=rng.choice([0.5, 0.75]), **faults
    )


def error(truth, field):
    """Return the error as a share of the flow's variation. A missing vector counts as right."""
    return np.sqrt(np.nansum((field - truth) ** 2) / np.sum((truth - truth.mean((0, 1))) ** 2))


def score(field, truth, rival):
    """Return a row of figures, whether the error of each filled value is covered, and a trial."""
    result = ns.denoise_flow(field)
    raw, theirs, ours = (-20 * np.log10(error(truth, f)) for f in (field, rival, result.data))
    sound = np.linalg.norm(field - truth, axis=-1) < 1
    energies = [
        100 * f[sound].var(0).sum() / truth[sound].var(0).sum() for f in (field, result.data)
    ]
    covered = 100.0 * (np.abs(result.data - truth) <= 2 * result.extras["error"])
    row = [raw, theirs, ours, ours - max(raw, theirs), *energies, covered.mean()]
    trial = Trial(100 * error(truth, result.data), bool(result.warnings))
    return row, covered[result.extras["status"] > 0].ravel(), trial


def section(scores):
    """Return the table of ``(name, *score)`` by name, and the figures that have targets."""
    rows = []
    for name in dict.fromkeys(each[0] for each in scores):
        own = [each for each in scores if each[0] == name]
        filled = np.concatenate([each[2] for each in own])
        rows.append([name, *np.mean([e[1] for e in own], 0), filled.mean() if filled.size else ""])
    *_, gains, raw, energy, covered = np.transpose([each[1] for each in scores])
    kept = (np.abs(energy / raw - 1) <= 0.02) | (np.abs(energy - 100) <= np.abs(raw - 100))
    filled = np.concatenate([each[2] for each in scores])
    return f"""{table(["scene", *HEADER], rows)}

The gain is {gains.mean():.1f} dB on average (target: 1.5) and {gains.min():.1f} dB at least \
(target: −0.3). The energy is within 2% of the raw field's, or closer to the truth, in \
{kept.sum()} of {kept.size}. Twice the expected error covers {covered.min():.0f} to \
{covered.max():.0f}% of a field's errors, and {filled.mean():.0f}% of those of all replaced and \
filled vectors (target: 85 to 99%)."""


def rendered():
    if (folder := real_data("piv-rendered")) is None:
        return "The set piv-rendered is not here."
    with np.load(folder / "fields.npz") as fields:
        return section([(name.replace("_", " "), *score(*fields[name])) for name in fields])


def stability():
    """Return the spread of one scene's SNR over noise draws, and a sentence on its cause."""
    draws = [scene(SEEDS[1], draw)[1] for draw in range(DRAWS)]
    truth, results = draws[0].truth, [ns.denoise_flow(v.field) for v in draws]
    failed = np.any([np.linalg.norm(v.field - truth, axis=-1) > 1 for v in draws], axis=0)
    near = ndimage.maximum_filter(failed, 3)[..., None]

    def spread(fields):
        return np.std([20 * np.log10(error(truth, field)) for field in fields])

    away = spread(np.where(near, np.nan, each.data) for each in results)
    return (
        f"{spread(each.data for each in results):.2f} dB (standard deviation)",
        f"The chain's spread is {spread(chain(v.field) for v in draws):.2f} dB. Without the "
        f"{near.mean():.0%} of the vectors that lie at or beside one that is off by a pixel in "
        f"some draw, the default's is {away:.2f} dB.",
    )


def report():
    scenes = map(scene, SEEDS[:SCENES])
    scores = [(name, *score(v.field, v.truth, chain(v.field))) for name, v in scenes]
    spread, cause = stability()
    trials = [each[3] for each in scores]
    return f"""## Flow on the proving ground

SNR in dB against the flow at the windows' centres. The chain is OpenPIV's normalised median test,
local-mean filling and robust smoothn, and the gain is over the better of it and the raw field.
Kinetic energy is in % of the truth's, without the outliers. "Covered" is the % of errors within
twice the expected one.

### Evaluated by OpenPIV

The set piv-rendered, with 32-pixel windows at an overlap of 50 or 75%. The model was developed with
these fields in view.

{rendered()}

### Fresh scenes

{SCENES} scenes from `simulate.piv`, with random seeding, particle size, loss of pairs, dropouts,
fading light and overlap. Nothing was tuned on them, but their errors in gaps prompted the term for
failed windows in the expected error. The error is in % of the flow's variation.

{section(scores)}

{summary(trials, unit="%", good=15, gross=30, spread=spread)}

{cause}"""


if __name__ == "__main__":
    print(report())
