"""Posing the data term: the image and the PSF, and what is measured from them."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.deconvolution.crops import representative
from napari_sparse.methods.deconvolution.inputs import is_computed, observed, psf_for, spacing_of
from napari_sparse.methods.deconvolution.noise import Camera, photon_camera
from napari_sparse.methods.deconvolution.problem import Problem
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.methods.deconvolution.spectrum import fit_spectrum
from napari_sparse.methods.dictionaries import as_dictionary
from napari_sparse.operators.convolution import Support, reach

# A floor pays once a linear solution puts this share of the pixels below it.
_UNDERSHOOT = 0.01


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
    crops = representative(image, reach(psf, psf.ndim))
    spectrum = fit_spectrum(crops, psf, spacing)
    camera = photon_camera(crops, settings) or _gaussian_camera(crops, settings, spectrum.noise)
    problem = Problem(image, psf, support, spacing, camera, False, spectrum, dictionary)
    problem = replace(problem, nonnegative=_nonnegative(problem, crops, settings))
    choices = {
        "noise": "poisson" if camera.gain else "gaussian",
        "gain": camera.gain or "auto",
        "offset": camera.offset,
        "read_noise": camera.read_noise,
        "saturation": saturation,
        "nonnegative": "on" if problem.nonnegative else "off",
        "psf_shape": psf.shape if is_computed(settings.psf_model, inputs.get("psf")) else "auto",
    }
    notes.append(
        f"Poisson noise with gain {camera.gain:.3g} and offset {camera.offset:.4g}."
        if camera.gain
        else f"Gaussian noise of {camera.read_noise:.3g}."
    )
    return problem, crops, choices


def _relative(spacing: tuple[float, ...], support: Support) -> tuple[float, ...]:
    steps = np.array(spacing)
    if max(support.shape) > 1:
        steps[np.array(support.shape) == 1] = np.inf
    # Rounded, so that a change of the unit of length changes no bit.
    return tuple((steps / steps.min()).astype(np.float32).tolist())


def _gaussian_camera(crops: Array, settings: DeconvolutionSettings, noise: float) -> Camera:
    """Return the camera. Even noise tells no offset, so it is 0 unless the prior needs black."""
    noise = noise if settings.read_noise == "auto" else settings.read_noise
    if settings.offset != "auto":
        return Camera(0.0, settings.offset, noise)
    lowest, low, median = np.nanquantile(crops, [0.001, 0.05, 0.5]).tolist()
    if settings.prior == "sparse" and median - low < 3 * noise < abs(median):
        return Camera(0.0, median, noise)
    negative = settings.prior == RICHARDSON_LUCY and lowest < -5 * noise
    return Camera(0.0, lowest if negative else 0.0, noise)


def _nonnegative(problem: Problem, crops: Array, settings: DeconvolutionSettings) -> bool:
    """Return whether to keep the floor: for photons, or a black ground that ringing undercuts."""
    camera = problem.camera
    if settings.nonnegative != "auto":
        return settings.nonnegative == "on"
    if camera.gain or settings.boundary == "periodic":
        return bool(camera.gain)
    # Noise alone takes a black image less far down than this.
    if np.nanquantile(crops, 0.002) < camera.offset - 3.5 * camera.read_noise:
        return False
    return bool(np.mean(problem.pilots(crops) < camera.offset) > _UNDERSHOOT)
