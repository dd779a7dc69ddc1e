"""The unmixing method and its function."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.dictionaries import DICTIONARY
from napari_sparse.methods.unmixing.kernels import as_kernels, as_measurements
from napari_sparse.methods.unmixing.measurement import Mixture
from napari_sparse.methods.unmixing.prior import Prior
from napari_sparse.methods.unmixing.settings import UnmixingSettings
from napari_sparse.methods.unmixing.statistics import Statistics
from napari_sparse.operators.convolution import Support
from napari_sparse.priors.dictionaries.atoms import Dictionary
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.search import Found
from napari_sparse.tuning.start import start_run

# Below this, separating two sources amplifies the noise a hundredfold at every frequency.
_SEPARABLE = 2e-4
# Float32 copies of the sources that the larger priors hold, with their default sizes.
_COPIES = {"wavelet-dct": 55, "patch-dictionary": 170, "conv-dictionary": 80}
# The axes that may hold the measurements, the likeliest first.
_MEASUREMENT_AXES = "CSZTP"


class Unmixing(Method[UnmixingSettings]):
    """Separates and deblurs the sources in one set of measurements."""

    name = "unmix"
    settings = UnmixingSettings
    stacked = True
    inputs = (
        Input(
            "psfs",
            "The kernel of each source in each measurement, (K, S, y, x), centred at n // 2; their "
            "sums are the mixing weights. (K, y, x) is one PSF per measurement: of one source, "
            "or of all those in the mixing matrix.",
            essential=True,
        ),
        DICTIONARY,
    )

    def start(self, data: Any, settings: UnmixingSettings, inputs: Values) -> Run:
        """Scale the problem, make the automatic choices and factor the kernels."""
        measurements = as_measurements(data)
        kernels = as_kernels(inputs.get("psfs"), settings.mixing, len(measurements))
        count = kernels.shape[1]
        scale = _magnitude(measurements)
        gain = _magnitude(np.abs(kernels).sum(axis=(2, 3))) * len(kernels) ** 0.5
        measurements = (measurements / scale).astype(np.float32)
        kernels = (kernels / gain).astype(np.float32)

        checkpoint("Choosing τ")
        noise = None if settings.noise_level == "auto" else settings.noise_level / scale
        statistics = Statistics(
            measurements, kernels, noise, periodic=settings.boundary == "periodic"
        )
        sigma = statistics.noise
        sources: str = settings.sources
        if sources == "auto":
            sources = "alike" if statistics.alike() else "separate"
        prior = Prior.of(settings, sources, inputs.get("dictionary"))
        smoothing = statistics.smoothing()
        automatic = Found(prior.automatic_tau(count, sigma, smoothing, learn=settings.learn))

        checkpoint("Factoring the kernels")
        mixture = Mixture(measurements, kernels, prior, settings, sigma, smoothing)
        mixture.scale, mixture.gain = _unit(scale / gain), gain
        run = start_run(mixture, prior, settings.tau, settings.tol, lambda: automatic)
        taken = {"prior": prior.name, "sources": sources, "noise_level": sigma * scale}
        run.choices |= {name: taken[name] for name in taken if getattr(settings, name) == "auto"}
        if count > 1 and "sources" in run.choices:
            run.notes.append(f"The sources are treated as {sources}.")
        if "dictionary" in inputs and prior.dictionary is None:
            run.notes.append(f"The prior {prior.name} does not use the dictionary.")
        for doubt in _doubts(kernels, statistics.separation(), levels_seen=mixture.levels_seen):
            run.warn(doubt)
        return run

    def memory(self, shape: tuple[int, ...], settings: UnmixingSettings, inputs: Values) -> int:
        """Return about the most bytes that a run takes, for a frame whose planes are largest."""
        *lead, rows, columns = sorted(shape)
        kernels = as_kernels(inputs.get("psfs"), settings.mixing, math.prod(lead))
        count, sources = kernels.shape[:2]
        pixels = math.prod(Support.around((rows, columns), kernels, settings.boundary).shape)
        name = Prior.of(settings, "separate", inputs.get("dictionary")).name
        return 4 * pixels * sources * (3 * count + sources + _COPIES.get(name, 30))

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the plane's axes and that of the measurements, whose length the kernels tell."""
        candidates = [axis for axis in _MEASUREMENT_AXES if axis in dataset.axes]
        psfs = np.shape(inputs["psfs"]) if inputs.get("psfs") is not None else ()
        if len(psfs) > 2:
            candidates.sort(key=lambda axis: dataset.sizes[axis] != psfs[0])
        return "".join(axis for axis in dataset.axes if axis in ("Y", "X", *candidates[:1]))

    def prepare(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Dataset, UnmixingSettings, Values]:
        """Read one frame, with its measurements first; the colours of a picture become channels."""
        frame, settings, inputs = super().prepare(dataset, position, options, inputs)
        order = sorted(range(len(frame.axes)), key=lambda index: frame.axes[index] in "YX")
        axes = "".join(frame.axes[index] for index in order).replace("S", "C")
        return frame.with_data(frame.data.transpose(order), axes), settings, inputs

    def describe(self, frame: Dataset, data: Array, settings: UnmixingSettings) -> Dataset:
        """Put the sources on the measurements' axis, or on a new one for channels."""
        return frame.with_data(data, frame.axes if len(frame.axes) == 3 else f"C{frame.axes}")


def _magnitude(values: Array) -> float:
    """Return the root mean square, without overflow, or 1 for zeros."""
    peak = float(np.abs(values).max())
    return peak * float(np.sqrt(np.mean((values / peak) ** 2))) if peak else 1.0


def _unit(value: float) -> float:
    if not 1e-32 < value < 1e32:
        raise ValueError(
            f"The sources would be about {value:.0e}, beyond single precision. Rescale the "
            "measurements or the kernels."
        )
    return value


def _doubts(kernels: Array, separation: float, *, levels_seen: bool) -> list[str]:
    """Say what the kernels leave open. If that is the separation, also issue a UserWarning."""
    measurements, sources = kernels.shape[:2]
    if sources > 1 and separation < _SEPARABLE:
        unseen = np.flatnonzero(~kernels.any(axis=(0, 2, 3)))
        if unseen.size:
            cause = f"source {unseen[0]} appears in no measurement"
        elif measurements < sources:
            cause = f"there are {sources} of them but only {measurements} measurement(s)"
        else:
            cause = "some look the same, or nearly so, in every measurement"
        note = (
            f"The kernels cannot separate the sources: {cause}. The prior alone shares the light "
            "between them. Add a measurement in which they differ."
        )
        warnings.warn(note, UserWarning, stacklevel=5)
        return [note]
    if not levels_seen:
        return [
            "The kernels' sums do not tell the sources' mean levels, so each may have an offset. "
            "Subtract a dark region's level from each source."
        ]
    return []


METHOD = Unmixing()


@METHOD.document
def unmix(
    measurements: ArrayLike,
    psfs: ArrayLike | None = None,
    *,
    dictionary: Any = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Separate and deblur sources that every measurement sees through a kernel of its own.

    It minimises ``½·Σₖ‖yₖ − Σₛ hₖₛ ∗ xₛ‖² + τ·R(x)`` by ADMM, for the prior R (Dogan and Oktem).
    With one source, this is deconvolution from several frames.

    Parameters
    ----------
    measurements
        The K images, ``(K, y, x)``.
    **options

    Returns
    -------
    Result
        Its `data` is the S sources, ``(S, y, x)``. With a dictionary prior,
        ``extras["dictionary"]`` is the final `Dictionary`.

    Warns
    -----
    UserWarning
        If the kernels cannot separate the sources.
    """
    if isinstance(dictionary, str | os.PathLike):
        dictionary = Dictionary.load(dictionary)
    return METHOD.solve(measurements, options, {"psfs": psfs, "dictionary": dictionary}, callback)
