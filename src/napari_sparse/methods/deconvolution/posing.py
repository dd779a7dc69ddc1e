"""Posing the data term: the image and the PSF, and what is measured from them."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.deconvolution.crops import survey
from napari_sparse.methods.deconvolution.floor import with_floor
from napari_sparse.methods.deconvolution.inputs import is_computed, observed, psf_for, spacing_of
from napari_sparse.methods.deconvolution.noise import Camera, photon_camera
from napari_sparse.methods.deconvolution.problem import Problem
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.methods.deconvolution.spectrum import fit_spectrum
from napari_sparse.methods.dictionaries import as_dictionary
from napari_sparse.operators.convolution import Support, reach


def pose(
    data: Any, settings: DeconvolutionSettings, inputs: Values, notes: list[str]
) -> tuple[Problem, Array, dict[str, Any]]:
    """Return the data term, crops that represent it, and the settings that it resolves."""
    image, saturation = observed(data, inputs.get("mask"), settings.saturation, notes)
    psf = psf_for(image.shape, settings, inputs.get("psf"), notes)
    atoms = inputs.get("dictionary")
    dictionary = None if atoms is None else as_dictionary(atoms, settings.prior)
    checkpoint("Measuring the noise")
    support = Support.around(image.shape, psf, settings.boundary)
    spacing = _relative(spacing_of(settings, image.ndim), support)
    # A tile that chooses for a whole image comes with the survey of that.
    seen = (
        inputs
        if "crops" in inputs
        else survey(image.shape, image.__getitem__, reach(psf, psf.ndim))
    )
    crops = seen["crops"]
    spectrum = fit_spectrum(crops, psf, spacing)
    camera = photon_camera(crops, settings) or _gaussian_camera(crops, settings, spectrum.noise)
    problem = Problem(
        image, psf, support, spacing, camera, False, camera.offset, spectrum, dictionary
    )
    problem = with_floor(problem, crops, seen["blocks"], settings)
    choices = {
        "noise": "poisson" if camera.gain else "gaussian",
        "gain": camera.gain or "auto",
        "offset": camera.offset,
        "read_noise": camera.read_noise,
        "saturation": saturation,
        "nonnegative": "on" if problem.nonnegative else "off",
        "background": problem.background,
        "psf_shape": psf.shape if is_computed(settings.psf_model, inputs.get("psf")) else "auto",
    }
    notes.append(
        f"Poisson noise with gain {camera.gain:.3g} and offset {camera.offset:.4g}."
        if camera.gain
        else f"Gaussian noise of {camera.read_noise:.3g}."
    )
    if problem.nonnegative and problem.background != camera.offset:
        notes.append(f"Kept above a background of {problem.background:.4g}.")
    return problem, crops, choices


def _relative(spacing: tuple[float, ...], support: Support) -> tuple[float, ...]:
    steps = np.array(spacing)
    if max(support.shape) > 1:
        steps[np.array(support.shape) == 1] = np.inf
    # Rounded, so that a change of the unit of length changes no bit.
    return tuple((steps / steps.min()).astype(np.float32).tolist())


def _gaussian_camera(crops: Array, settings: DeconvolutionSettings, noise: float) -> Camera:
    """Return the camera. Even noise tells no offset, so it is 0 unless counts would be negative."""
    noise = noise if settings.read_noise == "auto" else settings.read_noise
    if settings.offset != "auto":
        return Camera(0.0, settings.offset, noise)
    lowest = float(np.nanquantile(crops, 0.001))
    negative = settings.prior == RICHARDSON_LUCY and lowest < -5 * noise
    return Camera(0.0, lowest if negative else 0.0, noise)
