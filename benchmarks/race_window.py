"""How long the user waits in the real window, on large data and with warm kernels."""

import time

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QThreadPool, QTimer
from scipy import signal

from benchmarks.common import picture, table
from napari_sparse.psf import widefield
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import defocus_stack

DRAGS = (40, -40, 80, -80, 20)
LONGEST_WAIT = 120


def until(condition):
    """Run Qt's own event loop until a condition holds; return the gaps between its turns."""
    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick():
        ticks.append(time.perf_counter())
        if condition() or ticks[-1] > ticks[0] + LONGEST_WAIT:
            loop.quit()

    timer.timeout.connect(tick)
    timer.start(4)
    loop.exec()
    timer.stop()
    return np.diff(ticks)


def idle(seconds):
    end = time.perf_counter() + seconds
    return until(lambda: time.perf_counter() > end)


def fluorescence(shape, psf_shape, spacing):
    rng = np.random.default_rng(0)
    specimen = picture("camera", shape[-1]) * (rng.random(shape) < 0.02)
    blurred = signal.fftconvolve(specimen, widefield(psf_shape, spacing, 1.2, 0.52), "same")
    counts = rng.poisson(2e4 * blurred.clip(0) + 10).astype(np.uint16) + 100
    return counts, {"spacing": spacing, "na": 1.2, "wavelength": 0.52}


def scenes():
    optics = {"z": (-8, -4, 0, 4, 8), "wavelength": 0.55, "pixel_size": 0.325}
    stack = add_noise(defocus_stack(picture("camera", 2048), **optics), 30)
    yield "Phase", "5 × 2048²", stack, optics
    yield "Deconvolve", "2048²", *fluorescence((2048, 2048), (65, 65), (0.05, 0.05))
    yield "Deconvolve", "40 × 256²", *fluorescence((40, 256, 256), (25, 65, 65), (0.25, 0.1, 0.1))


def answers(widget):
    """Return whether the result's layer shows the slider's τ, in the view or everywhere."""
    tau, lens = widget.tau.value, widget.lens
    return widget.frame.result.tau == tau or (lens is not None and lens.shows(tau))


def measure(viewer, title, data, options):
    """Return the seconds until τ is live, and the median of those until the view answers it."""
    viewer.add_image(data)
    widget = viewer.window.add_plugin_dock_widget("napari-sparse", title)[1]
    widget.set_options(options)
    idle(0.5)
    until(lambda: not QThreadPool.globalInstance().activeThreadCount())
    begin = time.perf_counter()
    widget.run()
    until(lambda: (widget.frame and widget.frame.result) or not widget.busy)
    live, waits = time.perf_counter() - begin, []
    assert widget.frame, widget.status.text()
    for ticks in DRAGS:
        idle(0.7)
        begin = time.perf_counter()
        widget.tau.slider.setValue(ticks)
        until(lambda: answers(widget))
        idle(0)  # One more turn of the loop, in which the canvas repaints.
        waits.append(time.perf_counter() - begin)
    widget.stop()
    until(lambda: not QThreadPool.globalInstance().activeThreadCount())
    viewer.layers.clear()
    viewer.window.remove_dock_widget(widget)
    return live, np.median(waits)


def report():
    viewer = napari.Viewer()
    viewer.window.resize(1280, 760)
    rows = [[title, size, *measure(viewer, title, *scene)] for title, size, *scene in scenes()]
    viewer.close()
    columns = "From Run until τ is live (s; target 1.5)", "From τ to the view (s; target 0.3)"
    return f"""## Waiting in the window

Default runs in a 1280 × 760 window, once the widget has compiled its kernels. The second figure is
the median of {len(DRAGS)} moves of the slider in the seconds after Run. Under Xvfb the canvas is
drawn in software, on the cores that the solver uses, so a graphics card gives better figures.

{table(["Widget", "Data", *columns], rows, digits=2)}
"""


if __name__ == "__main__":
    print(report())
