"""A method whose timing and warnings the tests decide."""

import threading
import time

import numpy as np

from napari_sparse.core.settings import Auto, SolverSettings, option
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Method
from napari_sparse.solvers.run import Run
from napari_sparse.widgets.base import LiveWidget

GUESS, AUTOMATIC = 3.0, 1.0


class ToySettings(SolverSettings):
    prior: str = option("shrink", help="Only a name.")
    flip: bool = option(False, help="Mends the warning.")
    level: float | Auto = option("auto", help="A choice.", group="Camera", when={"flip": (True,)})


class Shrink(Run):
    """Goes half of the way to ``data / (1 + τ)`` with each step."""

    def __init__(self, data, tau, tol, gate):
        super().__init__(tau, tol)
        self.data, self.x, self.gate = data, np.zeros_like(data), gate

    @property
    def estimate(self):
        return self.x

    def _advance(self):
        while self.data.size > 2**19 and not self.gate.wait(0.01):
            checkpoint()
        time.sleep(0.001)  # An endless run must not keep the interpreter from the window.
        change = (self.data / np.float32(1 + self.tau) - self.x) / 2
        self.x += change
        return abs(change).max() / abs(self.data).max()


class Toy(Method):
    """`start` ends only once `chosen` is set, and large runs step only while `stepping` is."""

    name, settings = "deconvolve", ToySettings

    def __init__(self):
        self.chosen, self.stepping = threading.Event(), threading.Event()
        self.stepping.set()

    def draft(self, data, settings, inputs):
        return Shrink(data, GUESS if settings.tau == "auto" else settings.tau, 0, self.stepping)

    def start(self, data, settings, inputs):
        while settings.tau == "auto" and not self.chosen.wait(0.01):
            checkpoint("Choosing τ")
        tau = AUTOMATIC if settings.tau == "auto" else settings.tau
        run = Shrink(data, tau, settings.tol, self.stepping)
        run.automatic_tau = tau if settings.tau == "auto" else None
        run.checks.append(lambda run, remarks: remarks.extras.update(residual=data - run.x))
        if not settings.flip:
            run.warn("The <b>sign</b> is wrong.", flip=True)
        return run


class ToyWidget(LiveWidget):
    """Needs the fixture `toy`, which supplies its method."""

    method_name = "toy"
    output_unit = "counts"
