"""Deconvolution of one frame, as the widget, the command and the batch job drive it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE, Dataset
from napari_sparse.methods.base import Input, Method, Values
from napari_sparse.methods.deconvolution.crops import layout, survey
from napari_sparse.methods.deconvolution.inputs import (
    is_computed,
    observed,
    psf_for,
    rank,
)
from napari_sparse.methods.deconvolution.posing import pose
from napari_sparse.methods.deconvolution.problem import WAVELET_LEVELS
from napari_sparse.methods.deconvolution.risk import cell_for
from napari_sparse.methods.deconvolution.selection import choose
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.methods.dictionaries import DICTIONARY
from napari_sparse.operators.convolution import Support, reach
from napari_sparse.priors.dictionaries.atoms import CONVOLUTIONS, PATCHES
from napari_sparse.solvers.run import Run

# The prior carries an edge's influence this many voxels beyond twice the PSF's reach.
_PRIOR_REACH = 8
# Peak memory in float32 copies of the support: for TV, and for the trials of any prior.
_COPIES, _TRIAL_COPIES = 16, 26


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
        DICTIONARY,
    )

    def start(self, data: Any, settings: DeconvolutionSettings, inputs: Values) -> Run:
        """Estimate the noise, choose the prior and τ, and return the run."""
        notes: list[str] = []
        problem, crops, choices = pose(data, settings, inputs, notes)
        resolved, automatic = settings, settings.tau == "auto"
        if problem.dictionary is not None:
            resolved = settings.model_copy(update={"prior": problem.dictionary.prior})
        elif settings.prior == RICHARDSON_LUCY and automatic and not settings.tol:
            resolved, automatic = settings.model_copy(update={"tau": 0.0}), False
        resolved = choose(problem, crops, resolved, notes)
        run = problem.start(resolved)
        choices |= {key: getattr(resolved, key) for key in ("prior", "order", "epsilon")}
        run.choices |= {k: v for k, v in choices.items() if getattr(settings, k) == "auto" != v}
        run.automatic_tau = run.tau if automatic else None
        run.notes, run.extras["psf"] = notes, problem.psf
        return run

    def preview(self, data: Any, settings: DeconvolutionSettings, inputs: Values) -> Array | None:
        """Return a Wiener filter's result, where a search is to come."""
        if settings.tau != "auto" or settings.prior == RICHARDSON_LUCY:
            return None
        problem = pose(data, settings, inputs, [])[0]
        return problem.support.crop(problem.wiener())

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the grid's axes, or only those of a plane if the PSF is 2D."""
        position = dict.fromkeys(dataset.axes, 0)
        psf = self.for_frame(dataset, position, options, inputs)[1].get("psf")
        computed = is_computed(options.get("psf_model", "auto"), psf)
        planes = not computed and psf is not None and rank(np.shape(psf)) < 3
        return dataset.grid_axes.replace("Z", "") if planes else dataset.grid_axes

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the voxel size, unless it is unknown along some axis."""
        calibrated = set(dataset.units) == {MICROMETRE}
        scaled = len(set(dataset.units)) == 1 and set(dataset.spacing) != {1}
        return {"spacing": dataset.spacing} if calibrated or scaled else {}

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Pick the frame's part of the mask, and its channel's PSF and wavelengths."""
        options, inputs = dict(options), dict(inputs)
        if (mask := inputs.get("mask")) is not None and np.ndim(mask) <= len(dataset.axes):
            mask = mask if hasattr(mask, "shape") else np.asarray(mask)
            inputs["mask"] = _mask_at(mask, dataset, position)
        if "C" not in position:
            return options, inputs
        count, channel = dataset.sizes["C"], position["C"]
        for name in "wavelength", "excitation":
            if np.size(options.get(name, 0)) > 1:
                options[name] = _one_of(options[name], channel, count, f"values of {name}")
        psf = inputs.get("psf")
        if is_list_of_psfs(psf):
            inputs["psf"] = _one_of(psf, channel, count, "PSFs")
        elif psf is not None and np.ndim(psf) == len(dataset.grid_axes) + 1:
            # An ImageJ file has its channels second, in a PSF as in the image.
            second = dataset.axes.endswith("ZCYX") and np.shape(psf)[1] == count
            inputs["psf"] = _one_of(np.swapaxes(psf, 0, int(second)), channel, count, "PSFs")
        return options, inputs

    def sample(self, volume: Any, settings: DeconvolutionSettings, inputs: Values) -> Values:
        """Return the inputs with which a tile chooses as the whole, lazy `volume` would."""
        mask, psf = inputs.get("mask"), psf_for(volume.shape, settings, inputs.get("psf"), [])

        def read(box: tuple[slice, ...]) -> Array:
            part = np.asarray(volume[box], np.float32)
            seen = True if mask is None else np.asarray(np.broadcast_to(mask, volume.shape)[box])
            return np.where(np.isfinite(part) & (seen != 0), part, np.nan)

        found = survey(volume.shape, read, reach(psf, psf.ndim))
        joined = observed(np.concatenate(found["crops"]), None, settings.saturation, [])[0]
        return {**found, "crops": joined.reshape(found["crops"].shape)}

    def halo(
        self, shape: tuple[int, ...], settings: DeconvolutionSettings, inputs: Values
    ) -> tuple[int, ...]:
        """Return the voxels that a tile needs on each side, for its core to match the whole."""
        psf = psf_for(shape, settings, inputs.get("psf"), [])
        return tuple(2 * each + _PRIOR_REACH for each in reach(psf, psf.ndim))

    def memory(
        self, shape: tuple[int, ...], settings: DeconvolutionSettings, inputs: Values
    ) -> int:
        """Return the peak bytes of a run on a frame of this shape."""
        psf, ndim = psf_for(shape, settings, inputs.get("psf"), []), len(shape)
        voxels = math.prod(Support.around(shape, psf, settings.boundary).shape)
        extra = {
            "auto": 4,
            "hybrid": 1,
            "hessian": 4,
            "wavelet": (3 * WAVELET_LEVELS[ndim] + 1) * (2**ndim - 1),
            PATCHES: 170,
            CONVOLUTIONS: 6 * (8 if settings.atom_count == "auto" else settings.atom_count),
        }.get(settings.prior, 0)
        count, crop = layout(shape, reach(psf, ndim))
        trials = 2 * count * math.prod(cell_for(crop, psf).shape) * (_TRIAL_COPIES + extra)
        searches = "auto" in (settings.tau, settings.prior)
        return 4 * max(voxels * (_COPIES + extra), trials * searches + 2 * voxels)


def is_list_of_psfs(psf: Any) -> bool:
    """Return whether `psf` is a list of arrays, one for each channel."""
    return isinstance(psf, list | tuple) and all(getattr(each, "ndim", 0) > 1 for each in psf)


def _one_of(values: Any, channel: int, count: int, name: str) -> Any:
    if len(values) not in (1, count):
        raise ValueError(f"Got {len(values)} {name} for {count} channels. Give one for each.")
    return values[channel % len(values)]


def _mask_at(mask: Any, dataset: Dataset, position: Mapping[str, int]) -> Any:
    """Slice a mask that has the data's last axes, or its last axes without the channels."""
    for axes in dataset.axes[-mask.ndim :], dataset.axes.replace("C", "")[-mask.ndim :]:
        if mask.shape == tuple(dataset.sizes[axis] for axis in axes):
            return mask[tuple(position.get(axis, slice(None)) for axis in axes)]
    return mask


METHOD = Deconvolution()
