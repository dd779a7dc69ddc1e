"""What a widget knows of its runs: the one under way, its choices, and what is outdated.

This is free of Qt and of napari. The widget shows this state, and passes the user's actions on.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from napari_sparse.io.wording import label_for
from napari_sparse.methods.base import Values
from napari_sparse.methods.series import shared_choices
from napari_sparse.widgets.jobs import Frame, Job, News
from napari_sparse.widgets.session import Session

OBJECTIVE = ("prior", "model", "noise")
"""τ means something else once one of these options has changed."""


@dataclass(frozen=True)
class Premises:
    """What a result was made from, in a form that can be compared.

    Attributes
    ----------
    settings
        The form's values, and for each picked layer its identity and its count of edits, by name.
    region
        The same for the region.
    position
        The frame's index along each axis that has a slider.
    """

    settings: Values
    region: Any = None
    position: Mapping[str, int] = field(default_factory=dict)

    def outdated_by(self, now: "Premises") -> str:
        """Return a sentence that says how `now` differs, or nothing if it does not."""
        names = dict.fromkeys([*self.settings, *now.settings])
        changed = [label_for(k) for k in names if self.settings.get(k) != now.settings.get(k)]
        changed += ["Region"] * (self.region != now.region)
        if changed:
            return f"Outdated: {', '.join(changed)} changed since this result. Press Run."
        moved = [axis for axis, at in self.position.items() if now.position.get(axis, at) != at]
        was, stands = (", ".join(f"{a} = {p.position[a]}" for a in moved) for p in (self, now))
        return f"Outdated: this result is of {was}, not {stands}. Press Run." if moved else ""


class Control:
    """The state of one widget's runs.

    Attributes
    ----------
    frame
        The iterate on screen.
    chosen
        The choices of series scope that the present τ was set for.
    armed, pending
        Whether Run has been pressed and not Stop, and whether a new solve waits for the worker.
    choosing
        Whether the session has yet to show a frame of its final run.
    begun, shown
        The premises of the session, and of what is on screen.
    stage
        What the worker last said that it was doing.
    progress
        How near the run is to its end, from 0 to 1.
    """

    def __init__(self) -> None:
        self.session: Session | None = None
        self.frame: Frame | None = None
        self.chosen: dict[str, Any] = {}
        self.armed = self.pending = self.choosing = False
        self.begun: Premises | None = None
        self.shown: Premises | None = None
        self.channel = 0
        self.stage, self.progress = "", 0.0
        self._seen: dict[int, tuple[Values, dict[str, Any]]] = {}

    def begin(
        self, job: Job, premises: Premises, render: Callable[[Frame], Any], *, warm: bool
    ) -> Session:
        """Replace the session by one on `job`; if `warm`, it starts from the last one's state."""
        self.channel = job.position.get("C", 0)
        job = replace(job, guess=self.seen(premises).get(self.channel, {}))
        session = Session(job, render, self.session if warm else None)
        self.drop()
        self.chosen = {k: v for k, v in self.chosen.items() if job.options.get(k) == v}
        self.session, self.begun, self.choosing = session, premises, True
        self.stage, self.progress = "Starting", 0.05
        return session

    def drop(self) -> None:
        """Cancel the session."""
        if self.session:
            self.session.cancel()
        self.session, self.pending = None, False

    def forget(self, *, choices: bool = True) -> None:
        """Forget the result on screen, and unless told otherwise, what was chosen for each."""
        self.frame, self.shown, self.chosen = None, None, {}
        if choices:
            self._seen.clear()

    def option_changed(self, name: str) -> None:
        """Drop the choices that held only for the former value of an option, such as the focus."""
        kept = () if name in OBJECTIVE else OBJECTIVE
        self.chosen = {key: value for key, value in self.chosen.items() if key in kept}

    def accept(self, frame: Frame) -> bool:
        """Record the frame now on screen, and return whether it is the final run's first."""
        assert self.session is not None and self.begun is not None
        self.frame, self.shown = frame, self.begun
        if frame.draft or frame.result is None:
            return False
        first, self.choosing = self.choosing, False
        step = frame.result.recipe["steps"][0]
        if first:
            self.chosen |= shared_choices(self.session.job.method, step)
            self.chosen.pop("tau", None)
            self._seen[self.channel] = self.begun.settings, dict(self.chosen)
        if "tau" in step["settings"]:
            self._seen[self.channel][1]["tau"] = frame.result.tau
        return first

    def seen(self, now: Premises) -> dict[int, Values]:
        """Return each channel's choices of series scope that were on screen and still hold."""
        return {key: {**seen} for key, (made, seen) in self._seen.items() if made == now.settings}

    def advance(self, news: News) -> None:
        """Update `stage` and `progress`."""
        if news.status and news.status != self.stage:
            self.stage = news.status
            if self.choosing:
                # The number of stages is not known, so each takes a share of what is left.
                self.progress += (1 - self.progress) / 8
        result = self.frame.result if self.frame else None
        if self.choosing or result is None or self.session is None:
            return
        if not news.busy and not self.session.paused:
            self.progress = 1.0
        elif news.residuals:
            settings = result.recipe["steps"][0]["settings"]
            tol, residual = settings.get("tol", 0), max(news.residuals[-1], 1e-30)
            steps = result.iterations / settings.get("max_iter", 1)
            done = math.log(residual) / math.log(tol) if 0 < tol < 1 else steps
            self.progress = min(max(done, 0), 0.99)

    def state(self, busy: bool) -> str:
        """Return the word for the final run's state."""
        if self.session and self.session.paused:
            return "Paused"
        converged = self.frame and self.frame.result and self.frame.result.converged
        return "Running" if busy else "Converged" if converged else "Reached max. iter"
