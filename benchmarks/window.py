"""Random use of the real window, and what it leaves behind."""

import napari
import psutil

from benchmarks.common import table
from napari_sparse.samples import flow
from napari_sparse.widgets.deconvolution import DeconvolutionWidget
from napari_sparse.widgets.flow import FlowWidget
from napari_sparse.widgets.phase import PhaseWidget
from tests.widgets.sequences import leftovers, play
from tests.widgets.test_sequences import defocused, two_channels

SEQUENCES = 24


def report():
    scenes = [
        (PhaseWidget, defocused()),
        (DeconvolutionWidget, two_channels()),
        (FlowWidget, flow.vortices_with_gaps()),
    ]
    viewer, rows, before = napari.Viewer(), [], leftovers()
    for seed in range(SEQUENCES):
        play(viewer, *scenes[seed % len(scenes)], seed, length=12)
        if (seed + 1) % (SEQUENCES // 4) == 0:
            left = len(leftovers()) - len(before)
            rows.append([seed + 1, left, round(psutil.Process().memory_info().rss / 2**20)])
    viewer.close()
    return f"""## Random use of the window

Sequences of twelve actions on the Phase, Deconvolve and Flow widgets in one window: run, pause,
steer, stop, keep, the five comparisons, edit the form, move a slider, change the channel, take a
remedy, apply to all frames, save a result or a report, delete a layer and close the dock.

{table(["Sequences played", "Solvers, results and threads left", "Memory (MiB)"], rows)}
"""


if __name__ == "__main__":
    print(report())
