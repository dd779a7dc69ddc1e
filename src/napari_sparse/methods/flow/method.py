"""The flow method: its automatic choices, its rules for datasets and its function."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.flow.inputs import find_layout
from napari_sparse.methods.flow.settings import FlowSettings
from napari_sparse.methods.flow.start import draft_run, flow_run
from napari_sparse.solvers.run import Run

# In vectors, of planes and of volumes. A longer series is taken frame by frame, unless the user
# asks for its frames to be coupled.
_LARGEST_SERIES = {2: 1_000_000, 3: 6_000_000}
# A blend of three sparse members takes 160; this leaves room for splines beside them.
_BYTES_PER_VALUE = 300
# The eddies of one plane are fitted at a time, with several random fields beside its data.
_BYTES_TO_FIT_PLANE = 1000


class Flow(Method[FlowSettings]):
    """Denoising and filling of a vector field."""

    name = "flow"
    settings = FlowSettings
    output = "vectors"
    inputs = (
        Input("valid", "The vectors to trust. The others are filled in.", "mask", essential=True),
        Input(
            "domain",
            "Where there is fluid. Nothing outside is read, and the result there is NaN.",
            "mask",
            essential=True,
        ),
        Input("magnitude", "MRI magnitude image: faint voxels are trusted less.", aligned=True),
        Input(
            "uncertainty",
            "PIV: each vector's standard deviation, as a file gives it. Uncertain ones are trusted "
            "less, as far as the data bear it out.",
            aligned=True,
        ),
        Input("peak_ratio", "PIV: each vector's peak ratio, used in the same way.", aligned=True),
    )

    def start(self, data: Any, settings: FlowSettings, inputs: Values) -> Run:
        """Clean the field, make the automatic choices and return the solver."""
        return flow_run(data, settings, inputs)

    def draft(self, data: Any, settings: FlowSettings, inputs: Values) -> Run | None:
        """Return one prior on the field as it came, with τ at the level of its white noise."""
        return draft_run(data, settings, inputs)

    def upgrade(self, options: Values, recipe_format: int) -> Values:
        """Format 1 had the median test, and noise of one level."""
        older = {"outlier_test": "median", "noise_map": False} if recipe_format == 1 else {}
        return {**older, **options}

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Take space and the components, and time where the frames are coupled."""
        components = _component_axis(dataset)
        if not components:
            return dataset.axes
        given = options.get("time_weight")
        weight = self.settings.create({"time_weight": "auto" if given is None else given})
        vectors = math.prod(dataset.sizes.get(axis, 1) for axis in "TZYX")
        short = vectors <= _LARGEST_SERIES[max(len(_space(dataset)), 2)]
        coupled = (
            short and components == "V" if weight.time_weight == "auto" else weight.time_weight
        )
        wanted = _space(dataset) + components + "T" * bool(coupled)
        return "".join(axis for axis in dataset.axes if axis in wanted)

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the spacing, the VENC and the overlap."""
        found: dict[str, Any] = {}
        if _component_axis(dataset):
            found["spacing"] = dataset.spacing[-len(_space(dataset)) :]
        return found | {
            k: dataset.metadata[k] for k in ("venc", "overlap") if dataset.metadata.get(k)
        }

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Name the frame's axes, and cut masks that span the whole dataset down to it."""
        axes = "".join(axis for axis in dataset.axes if axis not in position)
        if _component_axis(dataset):
            options = {**options, "layout": axes.replace("S", "C")}
        return options, replace(dataset, extras=inputs).at(position).extras

    def describe(self, frame: Dataset, data: Array, settings: FlowSettings) -> Dataset:
        """Keep the frame's axes and metadata. Every vector that is not empty is now valid."""
        output = frame.with_data(data, frame.axes)
        if not frame.axes.endswith("V"):
            return output
        fluid = np.isfinite(data[..., 0])
        return replace(output, valid=fluid, domain=None if fluid.all() else fluid)

    def dataset_of(self, frame: Dataset, result: Result, settings: FlowSettings) -> Dataset:
        """Add each vector's status and expected error. An empty vector is still in the fluid."""
        output = super().dataset_of(frame, result, settings)
        if not frame.axes.endswith("V") or "status" not in result.extras:
            return output
        kept = {name: result.extras[name] for name in ("status", "error") if name in result.extras}
        fluid = result.extras["domain"]
        return replace(output, extras=kept, domain=None if fluid.all() else fluid)

    def memory(self, shape: tuple[int, ...], settings: FlowSettings, inputs: Values) -> int:
        """Return the peak number of bytes that one run takes."""
        planes = settings.blends and "Z" not in find_layout(
            shape, settings.layout, settings.spacing
        )
        fitting = _BYTES_TO_FIT_PLANE * math.prod(shape[-3:]) * planes
        return _BYTES_PER_VALUE * math.prod(shape) + fitting


def _component_axis(dataset: Dataset) -> str:
    """Return the letter of the components or channels; none for an array without named axes."""
    return next((axis for axis in "VSC" if axis in dataset.axes), "")


def _space(dataset: Dataset) -> str:
    """Return the axes of space. Two components along Z are a stack of separate planes."""
    return dataset.grid_axes[-2:] if dataset.sizes.get("V") == 2 else dataset.grid_axes


METHOD = Flow()


@METHOD.document
def denoise_flow(
    field: ArrayLike,
    *,
    valid: ArrayLike | None = None,
    domain: ArrayLike | None = None,
    magnitude: ArrayLike | None = None,
    uncertainty: ArrayLike | None = None,
    peak_ratio: ArrayLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Denoise a vector field, replace its spurious vectors and fill its gaps.

    Each prior R gives the minimiser of ``½Σ w·|f − field|² + τ·R(f)``, where w is 1 for a valid
    vector and 0 for a missing one. For ``prior="nuclear"``, R sums the nuclear norm of the
    Jacobian of f, by forward differences over the spacing (Bostan 2016, chapters 6 and 7). The
    default fits the noise, the overlap of PIV windows and a plane's own eddies, and where no
    windows overlap it blends in priors that keep walls, with the weights of least estimated error.

    Parameters
    ----------
    field
        Shaped ``(y, x, 2)``, stereo ``(y, x, 3)`` or ``(z, y, x, 3)``, with or without time in
        front. The components follow the axes. ``(n, y, x, 3)`` is a volume, unless `spacing` has
        two values or `layout` says otherwise. NaN marks a missing vector.
    **options

    Returns
    -------
    Result
        Its `data` has the field's shape. Its `extras` hold each vector's "status" (0 measured,
        1 replaced, 2 filled, 3 empty or outside the fluid); the expected "error" and the
        "residual" of each component; the masks "spurious", "filled", "domain" and with `venc`
        "unwrapped"; and the "noise" level.
    """
    inputs = {"valid": valid, "domain": domain, "magnitude": magnitude}
    inputs |= {"uncertainty": uncertainty, "peak_ratio": peak_ratio}
    return METHOD.solve(field, options, inputs, callback)
