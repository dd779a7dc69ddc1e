"""The real window: latency, frame rate, stalls, start-up, and random use."""

import os
import subprocess
import sys
import tempfile
import time

import napari
import numpy as np
import psutil
from qtpy.QtCore import QEventLoop, QTimer

from benchmarks.common import picture, table
from benchmarks.phase import OPTICS, start
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import defocus_stack

ENDLESS = {**OPTICS, "model": "tie", "prior": "tv", "tau": 0.01, "tol": 0, "max_iter": 10**7}
SEQUENCES = 200


def until(condition):
    """Run Qt's own event loop until a condition holds; return the gaps between its turns."""
    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick():
        ticks.append(time.perf_counter())
        if condition():
            loop.quit()

    timer.timeout.connect(tick)
    timer.start(4)
    loop.exec()
    timer.stop()
    return np.diff(ticks)


def idle(seconds):
    end = time.perf_counter() + seconds
    return until(lambda: time.perf_counter() > end)


def phase_window():
    stack = add_noise(defocus_stack(picture("camera", 1024), **OPTICS), 30)
    viewer = napari.Viewer()
    viewer.window.resize(1280, 760)
    viewer.add_image(stack)
    widget = viewer.window.add_plugin_dock_widget("napari-sparse", "Phase")[1]
    idle(1)
    return viewer, widget, stack


def first_pictures():
    """Print the seconds from Run to the first picture, the first iterate and the end."""
    viewer, widget, _ = phase_window()
    widget.set_options(OPTICS)
    begin = time.perf_counter()
    widget.run()
    stalls = []
    for reached in lambda: widget.frame, lambda: widget.frame.result, lambda: not widget.busy:
        stalls.append(until(reached).max())
        print(time.perf_counter() - begin)
    print(max(stalls))
    viewer.close()


def start_up():
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for name in "cold", "warm":
            command = [sys.executable, "-c", "from benchmarks.window import *; first_pictures()"]
            output = subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache})
            rows.append([name, *map(float, output.split()[-4:])])
    columns = "First picture (s)", "First iterate (s)", "Converged (s)", "Longest stall (s)"
    return table(["Kernel cache", *columns], rows, digits=2)


def streaming():
    viewer, widget, stack = phase_window()
    headless = start(stack, **ENDLESS).solve(20)
    widget.set_options(ENDLESS)
    widget.run()
    until(lambda: widget.frame and widget.frame.result)
    frames, rounds, latencies = [], [], []
    widget.painted.connect(
        lambda: frames.append((time.perf_counter(), widget.frame.result.iterations))
    )
    # The two take turns, so that a change in the machine's load meets both.
    for _ in range(5):
        widget.toggle_pause()
        idle(0.5)
        begin = time.perf_counter()
        headless.solve(200)
        alone = 200 / (time.perf_counter() - begin)
        widget.toggle_pause()
        idle(0.5)
        frames.clear()
        stall = idle(3).max()
        seconds, steps = np.subtract(frames[-1], frames[0])
        rounds.append([steps / seconds / alone, (len(frames) - 1) / seconds, stall])
    share, rate, _ = np.mean(rounds, axis=0)
    stall = np.max(rounds, axis=0)[2]
    for ticks in range(10, 160, 10):
        begin = time.perf_counter()
        widget.tau.slider.setValue(ticks)
        until(lambda: widget.frame.result.tau == widget.tau.value)
        idle(0)  # One more turn of the loop, in which the canvas repaints.
        latencies.append(time.perf_counter() - begin)
        idle(0.3)
    viewer.close()
    return [
        ["Solver's rate while streaming, % of headless (target ≥ 60)", 100 * share],
        ["Frames per second while streaming", rate],
        ["Longest stall of the GUI thread while streaming (ms)", 1e3 * stall],
        ["From moving τ to the new picture, median (ms)", 1e3 * np.median(latencies)],
    ]


def random_use():
    from napari_sparse.samples import deconvolution, flow
    from napari_sparse.widgets.deconvolution import DeconvolutionWidget
    from napari_sparse.widgets.flow import FlowWidget
    from napari_sparse.widgets.phase import PhaseWidget
    from tests.widgets.sequences import leftovers, play

    stack = add_noise(defocus_stack(picture("camera", 128), **OPTICS), 30)
    scenes = [
        (PhaseWidget, [(stack, {"metadata": {"napari_sparse": {"options": OPTICS}}}, "image")]),
        (DeconvolutionWidget, deconvolution.widefield_image()),
        (FlowWidget, flow.vortices_with_gaps()),
    ]
    viewer, sizes, before = napari.Viewer(), [], leftovers()
    for seed in range(SEQUENCES):
        play(viewer, *scenes[seed % len(scenes)], seed, length=6)
        if (seed + 1) % (SEQUENCES // 4) == 0:
            left = len(leftovers()) - len(before)
            sizes.append([seed + 1, left, round(psutil.Process().memory_info().rss / 2**20)])
    viewer.close()
    return table(["Sequences played", "Solvers, results and threads left", "Memory (MiB)"], sizes)


def report():
    return f"""## In the window

The Phase widget on five 1024² planes, in a 1280 × 760 window. Under Xvfb the canvas is drawn in
software, on the cores that the solver uses, so a graphics card gives better figures.

{table(["Measure", "Measured"], streaming())}

A default run in a new process:

{start_up()}

Random sequences of run, pause, steer, stop, keep, delete a layer and close the dock, on the Phase,
Deconvolve and Flow widgets in one window:

{random_use()}
"""


if __name__ == "__main__":
    print(report())
