"""What a method is to its five drivers: function, widget, command, recipe and batch job."""

import inspect
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.digest import digest
from napari_sparse.core.packing import pack
from napari_sparse.core.settings import Option, Settings, plain
from napari_sparse.core.version import __version__
from napari_sparse.solvers.run import Direct, Remarks, Run
from napari_sparse.tuning.samples import contrast, typical

RECIPE_FORMAT = 2

# Of a longer series, this many frames are read to find a typical one.
_MOST_READ = 16
# For a method with no estimate of its own. As measured on phase retrieval and unmixing, a solver
# holds a few float32 copies of all of its input, and about thirty of the plane that it solves for.
_BYTES_PER_SAMPLE, _BYTES_PER_PIXEL = 32, 128

S = TypeVar("S", bound=Settings)
F = TypeVar("F", bound=Callable[..., Any])
Values = Mapping[str, Any]
Callback = Callable[[Run], object]


@dataclass(frozen=True, eq=False)
class Result:
    """A reconstruction, and how it came about.

    Attributes
    ----------
    data
        The reconstruction.
    tau, prior
        The weight and the prior that were used, also where they were automatic.
    iterations, converged
        The steps taken, and whether the residual came within ``tol``.
    recipe
        The method and all its settings as plain data, the automatic ones resolved.
    notes
        Sentences that say what was chosen or corrected, and what looks wrong.
    extras
        The method's by-products by name. "residual" is the data less their prediction, in
        standard deviations of the noise. "remedies" maps a warning to options that mend its cause.
    warnings
        Those of the notes that say why this result may be wrong, and what to do about it.
    """

    data: Array = field(repr=False)
    tau: float
    prior: str
    iterations: int
    converged: bool
    recipe: dict[str, Any] = field(repr=False)
    notes: tuple[str, ...] = ()
    extras: Values = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Input:
    """An array that a method takes beside its data: a layer in a widget, a file in a command."""

    name: str
    help: str
    kind: Literal["image", "mask", "points"] = "image"
    essential: bool = False
    aligned: bool = False
    """Whether an image lies on the data's grid and is cropped with it, as a mask always is."""


class Method(ABC, Generic[S]):
    """A settings class and a way to start a `Run`, with the rules for calibrated datasets."""

    name: str
    settings: type[S]
    inputs: tuple[Input, ...] = ()
    stacked = False
    """Whether a run needs several planes, so that files of one plane each make one stack."""
    output: Literal["image", "labels", "vectors"] = "image"
    """What a result's data is. Labels come with ``extras["table"]``."""

    @abstractmethod
    def start(self, data: Any, settings: S, inputs: Values) -> Run:
        """Check the data, make the automatic choices and return a run that has taken no step.

        `inputs` holds those of the declared inputs that were given.
        """

    def preview(self, data: Any, settings: S, inputs: Values) -> Array | None:
        """Return a quick estimate for a live driver to show while `start` is at work."""
        return None

    def draft(self, data: Any, settings: S, inputs: Values) -> Run | None:
        """Return a run on first guesses, to be steered while `start` is at work on another thread.

        Its τ means what that of the final run does. Nothing of it enters the final result.
        """
        return None

    def upgrade(self, options: Values, recipe_format: int) -> Values:
        """Return the options that give, in the next format, what these gave in `recipe_format`."""
        return options

    def leader(self, dataset: Dataset, positions: Sequence[Mapping[str, int]]) -> int:
        """Return which of a channel's frames makes the choices for all: one of typical contrast."""
        if len(positions) == 1:
            return 0
        sampled = np.unique(np.linspace(0, len(positions) - 1, _MOST_READ).astype(int))
        frames = (np.asarray(dataset.at(positions[index]).data) for index in sampled)
        return int(sampled[typical(np.array([contrast(frame) for frame in frames]), 1)[0]])

    def memory(self, shape: tuple[int, ...], settings: S, inputs: Values) -> int:
        """Return the peak bytes of a run on a frame of this shape."""
        return _BYTES_PER_SAMPLE * math.prod(shape) + _BYTES_PER_PIXEL * math.prod(shape[-2:])

    def halo(self, shape: tuple[int, ...], settings: S, inputs: Values) -> tuple[int, ...] | None:
        """Return the overlap that tiles need on each side, or None if a frame cannot be cut."""
        return None

    def sample(self, frame: Any, settings: S, inputs: Values) -> Values:
        """Return more inputs, with which a tile chooses as the whole, lazy `frame` would."""
        return {}

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the axes that one run takes, in the dataset's order; the rest are looped over."""
        return dataset.grid_axes

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the options that a dataset's metadata supplies. The user's own override them."""
        return {}

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Pick the options and inputs of one frame, such as its channel's PSF."""
        return options, inputs

    def describe(self, frame: Dataset, data: Array, settings: S) -> Dataset:
        """Give the output of one frame its axes and calibration."""
        return frame.with_data(data, frame.axes)

    def dataset_of(self, frame: Dataset, result: Result, settings: S) -> Dataset:
        """Return the result of one frame as it is saved: described, and with its warnings."""
        output = self.describe(frame, result.data, settings)
        # The input may be a result itself, whose warnings hold for all that is made from it.
        warnings = list(dict.fromkeys([*frame.metadata.get("warnings", ()), *result.warnings]))
        kept = {"warnings": warnings} if warnings else {}
        return replace(output, metadata={**output.metadata, **kept})

    def finish(self, table: Values, settings: S, remarks: Remarks) -> Values:
        """Return the table of a whole series, given its frames' tables one after another."""
        return table

    def prepare(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Dataset, S, Values]:
        """Read one frame, and return it with its validated settings and its inputs.

        The dataset's calibration, masks and extras stand in for what the user left out.
        """
        options, inputs = self.for_frame(dataset, position, options, _given(inputs))
        frame = dataset.at(position)
        own = _given({**frame.extras, "valid": frame.valid, "domain": frame.domain})
        found = {each.name: own[each.name] for each in self.inputs if each.name in own}
        settings = self.settings.create({**self.calibration(frame), **_given(options)})
        return replace(frame, data=np.asarray(frame.data)), settings, {**found, **inputs}

    def recipe(self, run: Run, settings: S, inputs: Values | None = None) -> dict[str, Any]:
        """Return the settings and inputs that repeat a run as it stands, as plain data."""
        values = settings.model_dump()
        automatic = list(run.choices)
        values.update(run.choices)
        if "tau" in values:
            values["tau"] = run.tau
            if run.tau == run.automatic_tau:
                automatic.append("tau")
        step: dict[str, Any] = {
            "method": self.name,
            "settings": {name: plain(value) for name, value in values.items()},
            "automatic": automatic,
        }
        if inputs:
            step["inputs"] = {name: pack(value) for name, value in inputs.items()}
        return {"format": RECIPE_FORMAT, "version": __version__, "steps": [step]}

    def result(
        self, run: Run, settings: S, inputs: Values | None = None, *, checked: bool = True
    ) -> Result:
        """Return a copy of a run's present state. A passing iterate need not be `checked`."""
        remarks = run.review() if checked else run
        data = np.array(run.estimate, order="C")
        recipe = self.recipe(run, settings, inputs)
        return Result(
            data=data,
            tau=run.tau,
            prior=recipe["steps"][0]["settings"].get("prior", ""),
            iterations=run.iterations,
            converged=run.converged,
            recipe=recipe,
            notes=tuple(remarks.notes),
            extras=dict(remarks.extras),
            warnings=tuple(remarks.warnings),
        )

    def solve(
        self, data: Any, options: Values, inputs: Values, callback: Callback | None = None
    ) -> Result:
        """Validate the options, run to the end and return the result."""
        settings, inputs = self.settings.create(options), _given(inputs)
        limit = step_limit(settings)
        quick = self.preview(data, settings, inputs) if callback and limit > 1 else None
        if quick is None:
            run = self.start(data, settings, inputs)
        else:
            # The callback sees the preview in place of the first step, so it need not wait.
            Direct(lambda _: quick, tau=0, tol=0).solve(1, callback)
            run = self.start(data, settings, inputs).solve(1)
        result = self.result(run.solve(limit - run.iterations, callback), settings, inputs)
        step = result.recipe["steps"][0]
        if self.settings.of_frame() & set(step["automatic"]):
            # By this a replay knows the frame whose own choices it may take over.
            step["data"] = digest(data)
        return result

    def document(self, function: F) -> F:
        """Spell out a function's ``**options`` in its signature and docstring.

        The docstring's line ``**options`` is replaced by the inputs, the options and `callback`.
        """
        signature = inspect.signature(function)
        options = self.settings.options()
        named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        keywords = [
            inspect.Parameter(
                each.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=inspect.Parameter.empty if each.required else each.default,
            )
            for each in options
            if each.name not in signature.parameters
        ]
        entries = [(each.name, each.help) for each in self.inputs]
        entries += [(_heading(each), each.help) for each in options]
        if "callback" in signature.parameters:
            entries.append(("callback", "Called after each step with the running solver."))
        text = "\n".join(
            f"{heading}\n{textwrap.indent(textwrap.fill(help, 92), '    ')}"
            for heading, help in entries
        )
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("**options", text)
        function.__signature__ = signature.replace(parameters=named + keywords)  # type: ignore[attr-defined]
        return function


def step_limit(settings: Settings) -> int:
    """Return ``max_iter``, or 1 for a method that does not iterate."""
    return getattr(settings, "max_iter", 1)


def _given(values: Values) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _heading(option: Option) -> str:
    kinds = sorted(kind.__name__ for kind in option.types if kind is not type(None))
    unit = f", in {option.unit}" if option.unit else ""
    default = "" if option.required else f", default {option.default!r}"
    return f"{option.name} : {' or '.join([*kinds, *map(repr, option.words)])}{unit}{default}"
