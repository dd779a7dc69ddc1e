"""On large data, a second, small run on what is in view, which answers τ first. Free of Qt.

Its picture is laid over the result's until the whole run has caught up. It enters no result.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.widgets.jobs import Frame, Job
from napari_sparse.widgets.session import Session

Box = tuple[slice, slice]

# A step on fewer samples than this is quick enough by itself.
_LARGE = 2**20
_SAMPLES, _SHORTEST_SIDE = 2**18, 64
# A small run is wrong at its rim, which is cut off, and at long wavelengths, which it takes from
# the whole run's picture. Both are in pixels.
_RIM, _WAVELENGTH = 8, 33


def box_for(frame: Frame, corners: Array) -> Box | None:
    """Return the middle of the rows and columns between `corners`; None if no lens is needed."""
    output = frame.output
    plane = output.data.shape[-2:]
    aligned = output.axes.endswith("YX") and plane == tuple(map(frame.source.sizes.get, "YX"))
    if frame.result is None or not aligned or output.data.size < _LARGE:
        return None
    side = max(_SHORTEST_SIDE, math.isqrt(_SAMPLES * math.prod(plane) // output.data.size))
    spans = []
    for low, high, length in zip(*corners.tolist(), plane, strict=True):
        size = min(max(high + 1 - low, _SHORTEST_SIDE), side, length)
        start = min(max((low + high + 1 - size) // 2, 0), length - size)
        spans.append(slice(start, start + size))
    return spans[0], spans[1]


class Lens:
    """A session on `box` of a job, with all the choices of the job's `frame`.

    Attributes
    ----------
    patch
        The newest picture of the box, while it is ahead of the whole run; else None.
    """

    def __init__(self, job: Job, frame: Frame, box: Box) -> None:
        assert frame.result is not None
        self.box, self.draft = box, frame.draft
        self.patch: Array | None = None
        self._wanted: float | None = None
        self._shown = (frame.result.tau, 0)
        plane = frame.output.data.shape[-2:]
        wide = [
            slice(max(span.start - _RIM, 0), min(span.stop + _RIM, length))
            for span, length in zip(box, plane, strict=True)
        ]
        inner = [slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wide, strict=True)]
        whole = np.array(frame.output.data[(..., *box)])

        def render(part: Frame) -> Array:
            patch = part.output.data[(..., *inner)]
            missing = np.nan_to_num(whole - patch)
            return patch + ndimage.uniform_filter(missing, _WAVELENGTH, axes=(-2, -1))

        small = job.cropped(dict(zip("YX", wide, strict=True)))
        step = frame.result.recipe["steps"][0]
        choices = {name: step["settings"][name] for name in (*step["automatic"], "tau")}
        small = replace(small, options={**small.options, **choices})
        self.session = Session(small, render, sketch=True)

    def steer(self, tau: float) -> None:
        """Ask for a new τ."""
        self._wanted = tau
        self.session.steer(tau)

    def collect(self) -> bool:
        """Empty the session's mailbox, and return whether there is a new patch."""
        news = self.session.collect()
        if news.frame is None or news.frame.result is None or self._wanted is None:
            return False
        self.patch, self._shown = news.views, (news.frame.result.tau, news.frame.steps)
        return True

    def shows(self, tau: float) -> bool:
        """Return whether there is a patch, and it was made with this τ."""
        return self.patch is not None and self._shown[0] == tau

    def yield_to(self, frame: Frame, *, resting: bool) -> None:
        """Drop the patch if the whole run's `frame` has come as far with the newest τ."""
        tau, steps = self._shown
        current = frame.result is not None and frame.result.tau == self._wanted
        if resting or (current and (tau != self._wanted or frame.steps >= steps)):
            self.patch, self._wanted = None, None
