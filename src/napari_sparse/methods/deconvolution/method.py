"""Deconvolution of one frame, as the widget, the command and the batch job drive it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE, Dataset
from napari_sparse.methods.base import Input, Method, Values
from napari_sparse.methods.deconvolution import psfs
from napari_sparse.methods.deconvolution.observation import Observation, sample_of
from napari_sparse.methods.deconvolution.settings import (
    ADAPTIVE,
    RICHARDSON_LUCY,
    DeconvolutionSettings,
)
from napari_sparse.methods.deconvolution.start import start, support_for, with_prior
from napari_sparse.methods.deconvolution.tau_search import MARGIN
from napari_sparse.methods.dictionaries import DICTIONARY
from napari_sparse.operators.convolution import Support, reach
from napari_sparse.priors.dictionaries.atoms import CONVOLUTIONS, PATCHES
from napari_sparse.priors.registry import Wavelet
from napari_sparse.solvers.run import Run
from napari_sparse.tuning import survey

# The prior carries an edge's influence this many voxels beyond twice the PSF's reach.
_PRIOR_REACH = 8
# Peak memory in float32 copies of the support: for a run, and for the trials of a named prior.
_COPIES, _TRIAL_COPIES = 17, 26
_OPTICS = "na", "immersion_index", "wavelength", "excitation", "pinhole"


class Deconvolution(Method[DeconvolutionSettings]):
    """Deconvolution of a 2D image or a 3D stack."""

    name = "deconvolve"
    settings = DeconvolutionSettings
    inputs = (
        Input(
            "psf",
            "The PSF, or one for each channel along a first axis. A 2D PSF works plane by plane. "
            "Without one, it is computed from the optics.",
            essential=True,
        ),
        Input("mask", "The pixels to use. The others are filled in, as NaN is.", "mask"),
        Input(
            "dark",
            "An image taken without light, or several to average. It is subtracted, so the "
            "result has no offset.",
            aligned=True,
        ),
        Input(
            "flat",
            "An image of an even specimen, or several to average. The image is divided by it, "
            "less the dark one.",
            aligned=True,
        ),
        DICTIONARY,
    )

    def start(self, data: Any, settings: DeconvolutionSettings, inputs: Values) -> Run:
        """Fit the instrument, choose τ, and return the run."""
        return start(data, settings, inputs)

    def draft(self, data: Any, settings: DeconvolutionSettings, inputs: Values) -> Run | None:
        """Return a run with the PSF as it is given and a first τ, if either is to be searched."""
        fits = settings.prior in ("auto", ADAPTIVE) and settings.refine_psf
        searches = settings.tau == "auto" or (fits and settings.psf_width == "auto")
        return start(data, settings, inputs, draft=True) if searches else None

    def preview(self, data: Any, settings: DeconvolutionSettings, inputs: Values) -> Array | None:
        """Return a Wiener filter's result, where a search is to come."""
        if settings.tau != "auto" or settings.prior == RICHARDSON_LUCY:
            return None
        seen = Observation(data, with_prior(settings, inputs), inputs)
        support = support_for(seen.image.shape, seen.psf, seen.settings)
        return support.crop(seen.wiener(seen.image, support, support.transfer(seen.psf)))

    def upgrade(self, options: Values, recipe_format: int) -> Values:
        """Keep format 1 free of the corrections, and its τ in the unit of a prior of that time."""
        if recipe_format != 1:
            return options
        if options.get("prior", "auto") == "auto":
            given = options.get("tau", "auto") != "auto"
            return {**options, "prior": "hybrid"} if given else options
        return {"defects": "off", **options}

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the grid's axes, or only those of a plane if the PSF is 2D."""
        guessed = dataset.metadata.get("axes_guessed") and dataset.axes.endswith("X")
        if guessed and psfs.is_colour(dataset.data.shape):
            raise ValueError(
                f"An array of shape {dataset.data.shape} looks like a colour picture. Name its "
                "axes, as in 'YXC' for colours or 'ZYX' for a stack."
            )
        position = dict.fromkeys(dataset.axes, 0)
        psf = _channel_psf(inputs.get("psf"), dataset, position)
        computed = psfs.is_computed(options.get("psf_model", "auto"), psf)
        planes = not computed and psf is not None and psfs.rank(np.shape(psf)) < 3
        return dataset.grid_axes.replace("Z", "") if planes else dataset.grid_axes

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the voxel size, unless it is unknown along some axis, and the file's optics."""
        calibrated = set(dataset.units) == {MICROMETRE}
        scaled = len(set(dataset.units)) == 1 and set(dataset.spacing) != {1}
        found: dict[str, Any] = {"spacing": dataset.spacing} if calibrated or scaled else {}
        for name in _OPTICS:
            value = dataset.metadata.get(name)
            if isinstance(value, int | float):
                found[name] = value
            elif value and name in ("wavelength", "excitation") and None not in value:
                found |= {name: tuple(value)} if "C" in dataset.axes else {}
        return found

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Pick the frame's part of the mask, dark and flat, and its channel's PSF and optics."""
        options = {name: value for name, value in options.items() if value is not None}
        inputs, channel = dict(inputs), position.get("C", 0)
        for name in "mask", "dark", "flat":
            if (array := inputs.get(name)) is not None:
                inputs[name] = _part_at(array, dataset, position, average=name != "mask")
        if (psf := inputs.get("psf")) is not None:
            inputs["psf"] = _channel_psf(psf, dataset, position)
        for name in ("wavelength", "excitation") if "C" in position else ():
            if np.size(values := options.get(name, 0)) > 1:
                options[name] = _one_of(values, channel, dataset.sizes["C"], f"values of {name}")
        stated: dict[str, Any] = {}
        for name in (*_OPTICS, "modality"):
            value = dataset.metadata.get(name)
            if isinstance(value, list | tuple):
                value = value[channel] if len(value) == dataset.sizes.get("C", 1) else None
            stated |= {} if value is None else {name: value}
        confocal = stated.pop("modality", None) == "confocal"
        if confocal and psf is None and options.get("psf_model", "auto") == "auto":
            options["psf_model"] = "confocal"
        return stated | options, inputs

    def describe(self, frame: Dataset, data: Array, settings: DeconvolutionSettings) -> Dataset:
        """Give the result the voxel size that was used, where that is known to be in µm."""
        output, count = super().describe(frame, data, settings), len(frame.grid_axes)
        in_micrometres = settings.psf_shape != "auto" or set(frame.units) == {MICROMETRE}
        if settings.spacing is None or not (
            in_micrometres or (settings.na and settings.wavelength)
        ):
            return output
        spacing = psfs.spacing_of(settings, count)
        return replace(output, spacing=spacing, units=(MICROMETRE,) * count)

    def sample(self, volume: Any, settings: DeconvolutionSettings, inputs: Values) -> Values:
        """Return the inputs with which a tile chooses as the whole, lazy `volume` would."""
        return sample_of(volume, with_prior(settings, inputs), inputs)

    def halo(
        self, shape: tuple[int, ...], settings: DeconvolutionSettings, inputs: Values
    ) -> tuple[int, ...]:
        """Return the voxels that a tile needs on each side, for its core to match the whole."""
        psf = psfs.psf_for(shape, settings, inputs.get("psf"), [])
        halo = [2 * each + _PRIOR_REACH for each in reach(psf, psf.ndim)]
        # The illumination and the PSF are known by plane, so such a stack is not cut along z.
        adaptive = with_prior(settings, inputs).prior == ADAPTIVE
        lit = settings.illumination != "even" and (adaptive or settings.illumination != "auto")
        if len(shape) == 3 and (lit or (adaptive and settings.sample_index)):
            halo[0] = shape[0]
        return tuple(halo)

    def memory(
        self, shape: tuple[int, ...], settings: DeconvolutionSettings, inputs: Values
    ) -> int:
        """Return the peak bytes of a run on a frame of this shape."""
        settings, given, ndim = with_prior(settings, inputs), inputs.get("psf"), len(shape)
        psf = psfs.psf_for(shape, settings, given, [])
        computed = psfs.is_computed(settings.psf_model, given)
        if computed and psfs.spans_stack(shape, settings):
            psf = np.repeat(psf, 2, axis=0)
        voxels = math.prod(support_for(shape, psf, settings).shape)
        if settings.prior == ADAPTIVE:
            count = len(psfs.depths(shape, settings)) if computed else 1
            return 4 * (voxels * (_COPIES - 3 + count + 2 * (count > 1)) + psf.size * (2 + count))
        extra = {
            "hybrid": 1,
            "hessian": 4,
            "wavelet": (3 * Wavelet.LEVELS[ndim] + 1) * (2**ndim - 1),
            PATCHES: 170,
            CONVOLUTIONS: 6 * (8 if settings.atom_count == "auto" else settings.atom_count),
        }.get(settings.prior, 0)
        count, crop = survey.layout(shape, reach(psf, ndim))
        cell = math.prod(Support.tight(crop, psf, MARGIN).shape)
        trials = 2 * count * cell * (_TRIAL_COPIES + extra) * (settings.tau == "auto")
        return 4 * max(voxels * (_COPIES + extra), trials + 2 * voxels)


def is_list_of_psfs(psf: Any) -> bool:
    """Return whether `psf` is a list of arrays, one for each channel."""
    return isinstance(psf, list | tuple) and all(getattr(each, "ndim", 0) > 1 for each in psf)


def _one_of(values: Any, channel: int, count: int, name: str) -> Any:
    if len(values) not in (1, count):
        raise ValueError(f"Got {len(values)} {name} for {count} channels. Give one for each.")
    return values[channel % len(values)]


def _channel_psf(psf: Any, dataset: Dataset, position: Mapping[str, int]) -> Any:
    if "C" not in position or psf is None:
        return psf
    count, channel = dataset.sizes["C"], position["C"]
    if is_list_of_psfs(psf):
        return _one_of(psf, channel, count, "PSFs")
    if np.ndim(psf) != len(dataset.grid_axes) + 1 or psfs.is_colour(np.shape(psf)):
        return psf
    # An ImageJ file has its channels second, in a PSF as in the image.
    second = dataset.axes.endswith("ZCYX") and np.shape(psf)[1] == count
    return _one_of(np.swapaxes(psf, 0, int(second)), channel, count, "PSFs")


def _part_at(array: Any, dataset: Dataset, position: Mapping[str, int], *, average: bool) -> Any:
    """Slice an array that has the data's last axes, perhaps without the channels or the planes.

    With `average`, any other stack of planes is one of repeated exposures.
    """
    array = array if hasattr(array, "shape") else np.asarray(array)
    kept = [dataset.axes, dataset.axes.replace("C", ""), dataset.axes.replace("Z", "")]
    for axes in (each[-array.ndim :] for each in kept):
        if array.shape == tuple(dataset.sizes[axis] for axis in axes):
            array = array[tuple(position.get(axis, slice(None)) for axis in axes)]
            break
    if average and array.ndim > 2:
        return np.asarray(array, np.float32).reshape(-1, *array.shape[-2:]).mean(axis=0)
    return array


METHOD = Deconvolution()
