"""The annotated phase images of Vicar, Chmelik and Kolar (2020), and the score against them."""

import numpy as np
import skimage
import tifffile

IMAGES = {
    **{f"img_{n:03}": f"img_{n:03}.png" for n in (1, 2, 5, 7, 10, 12)},
    "qpi15": "qpi15_maska.png",
}


def read_annotated(folder, name):
    """Return an image and its labels. The masks' few grey levels only tell neighbours apart."""
    mask = skimage.io.imread(folder / IMAGES[name])
    return tifffile.imread(folder / f"{name}.tif"), skimage.measure.label(mask, connectivity=1)


def f1_score(truth, labels):
    """Return F1, where a cell is found if a label overlaps it with an IoU above 0.5."""
    both = skimage.metrics.contingency_table(truth, labels).toarray()
    overlap = both / np.maximum(both.sum(axis=0) + both.sum(axis=1)[:, None] - both, 1)
    counts = sum(len(np.unique(each[each > 0])) for each in (truth, labels))
    return 2 * np.count_nonzero(overlap[1:, 1:] > 0.5) / counts
