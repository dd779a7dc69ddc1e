"""Segmentation against the masks that come with real phase images, leaving one out.

The networks that each lack one image come from scripts/train_cells.py. Name their folder in
NAPARI_SPARSE_NETWORKS.
"""

import os
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

import napari_sparse as ns
from benchmarks.annotated import IMAGES, f1_score, read_annotated
from benchmarks.common import real_data, table
from napari_sparse.methods.segmentation import network, watershed


@contextmanager
def using(path):
    """Put another network in place of the package's."""
    with np.load(path) as stored:
        weights = {name: stored[name].astype(np.float32) for name in stored}
    with mock.patch.object(network, "weights", lambda: weights):
        watershed._seen.cache_clear()
        yield
    watershed._seen.cache_clear()


def score(folder, name, **options):
    phase, truth = read_annotated(folder, name)
    return f1_score(truth, ns.segment_cells(phase, **options))


def score_with(stem, folder, name):
    path = Path(os.environ.get("NAPARI_SPARSE_NETWORKS", ""), f"{stem}.npz")
    if not path.exists():
        return np.nan
    with using(path):
        return score(folder, name)


def report():
    if (folder := real_data("qpi-vicar")) is None:
        return "## Segmentation\n\nThe annotated images are not available.\n"
    scores = np.array(
        [
            [
                score_with(f"without_{name}", folder, name),
                score_with("simulated", folder, name),
                score(folder, name),
                score(folder, name, model="bandpass"),
            ]
            for name in IMAGES
        ]
    )
    rows = zip([*IMAGES, "Mean", "Worst"], [*scores, scores.mean(0), scores.min(0)], strict=True)
    rows = [[name, *(each if each >= 0 else "not trained" for each in row)] for name, row in rows]
    header = ["Image", "Left out", "Trained on simulations only", "Trained on all", "bandpass"]
    return f"""## Segmentation

F1 at an IoU of 0.5 with the defaults, against the masks of Vicar, Chmelik and Kolar, in which
even a stray pixel counts as a cell. *Left out* is what to expect of a new image from this source:
each is scored by a network that was trained without it. The target is a mean of 0.80, with none
under 0.60. The network in the package was trained on all seven, so its column flatters.

{table(header, rows, digits=2)}
"""


if __name__ == "__main__":
    print(report())
