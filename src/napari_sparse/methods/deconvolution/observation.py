"""A frame as it was observed: its usable pixels, its PSF, and what is measured from them."""

from functools import cached_property
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.deconvolution import pixels
from napari_sparse.methods.deconvolution.psfs import psf_for, spacing_of
from napari_sparse.methods.deconvolution.settings import (
    ADAPTIVE,
    RICHARDSON_LUCY,
    DeconvolutionSettings,
)
from napari_sparse.operators.convolution import Support, reach
from napari_sparse.solvers.run import Remarks
from napari_sparse.tuning import survey
from napari_sparse.tuning.defects import saturation_level
from napari_sparse.tuning.illumination import fit_illumination
from napari_sparse.tuning.noise.camera import Camera, photon_camera
from napari_sparse.tuning.samples import Box, typical_boxes
from napari_sparse.tuning.spectrum import Spectrum, fit_spectrum, laplacian

# The invented pixels of a first estimate are not exact, so it is damped at least this much.
_START_DAMPING = 0.01
# As a share of the contrast. With less noise, the adaptive prior would hold nothing in place.
_LEAST_NOISE = 0.005


class Observation:
    """One frame. Each estimate is made when it is first asked for, so a given setting saves it.

    A tile that chooses for a whole frame has the inputs that `sample_of` returns for that.

    Attributes
    ----------
    settings
        The user's, with saturation, flat level and illumination resolved.
    image
        The corrected frame, NaN where it is left out.
    border
        The mask of the zeros with which the frame was padded, or None.
    spacing
        The voxel size relative to its shortest side. An axis of length one has infinity.
    """

    def __init__(self, data: Any, settings: DeconvolutionSettings, inputs: Values) -> None:
        self.remarks, self._inputs = Remarks(), inputs
        self.image = image = pixels.as_image(data, inputs.get("mask"))
        self.psf = psf_for(image.shape, settings, inputs.get("psf"), self.remarks.notes)
        checkpoint("Checking the pixels")
        self.settings = _with_levels(settings, inputs, image)
        self.border = pixels.correct(image, self.psf, self.settings, inputs, self.remarks)
        if np.isnan(image).all():
            raise ValueError(
                "Every pixel of the image is NaN, saturated or masked. The mask marks those to use."
            )
        steps = np.array(spacing_of(settings, image.ndim))
        if any(varying := np.maximum(image.shape, self.psf.shape) > 1):
            steps[~varying] = np.inf
        # Rounded, so that a change of the unit of length changes no bit.
        self.spacing = tuple((steps / steps.min()).astype(np.float32).tolist())
        self._even_out()

    @cached_property
    def crops(self) -> Array:
        """Parts that sample the frame where it has detail, stacked on a new first axis."""
        if "crops" in self._inputs:
            return self._inputs["crops"]
        return _crops(self.image.shape, self.image.__getitem__, self.psf)

    @cached_property
    def blocks(self) -> Array:
        """The means of small blocks in each plane."""
        if "blocks" in self._inputs:
            return self._inputs["blocks"]
        return survey.block_means(self.image.shape, self.image.__getitem__)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The Gaussian model that explains the crops best."""
        return fit_spectrum(self.crops, self.psf, self.spacing)

    @cached_property
    def photons(self) -> Camera | None:
        """The camera, if its noise is Poisson's."""
        settings = self.settings
        if settings.noise == "gaussian":
            return None
        checkpoint("Measuring the noise")
        known = map(settings.given, ("gain", "offset", "read_noise"))
        return photon_camera(self.crops, *known, sure=settings.noise == "poisson")

    @cached_property
    def offset(self) -> float:
        """The camera's offset. With even noise it is 0, unless counts would be negative."""
        if self.photons:
            return self.photons.offset
        if self.settings.offset != "auto" or self.settings.prior != RICHARDSON_LUCY:
            return self.settings.given("offset") or 0.0
        lowest = float(np.nanquantile(self.crops, 0.001))
        return lowest if lowest < 0 and lowest < -5 * self.spectrum.noise else 0.0

    @cached_property
    def camera(self) -> Camera:
        """The noise, whether Poisson's or even."""
        if self.photons:
            return self.photons
        if (noise := self.settings.given("read_noise")) is None:
            least = _LEAST_NOISE * float(np.nanstd(self.crops, dtype=np.float64))
            noise = max(self.spectrum.noise, least * (self.settings.prior == ADAPTIVE))
        return Camera(0.0, self.offset, noise)

    @cached_property
    def pilots(self) -> Array:
        """The Wiener solution of each crop."""
        support = Support.around(self.crops.shape[1:], self.psf)
        transfer = support.transfer(self.psf)
        return np.stack([support.crop(self.wiener(each, support, transfer)) for each in self.crops])

    def wiener(self, image: Array, support: Support, transfer: Array) -> Array:
        """Return the solution for the fitted Gaussian prior on a support, without iterating."""
        symbol = laplacian(support, self.spacing)
        damping = self.spectrum.damping(symbol)
        if support.shape != image.shape or np.isnan(image).any():
            image, damping = support.extend(image), damping + _START_DAMPING * symbol
        mean = image.mean()
        inverse = transfer.conj() / (np.abs(transfer) ** 2 + damping + 1e-12)
        return support.filter(image - mean, inverse) + mean

    def _even_out(self) -> None:
        """Divide each plane by its illumination."""
        settings, light = self.settings, self.settings.illumination
        if light == "auto" and settings.prior == ADAPTIVE and self.image.ndim == 3:
            variance = self.camera.variance(self.blocks) / survey.BLOCK**2
            flicker, bleaching = fit_illumination(self.blocks - self.offset, variance, self.psf)
            if flicker.any():
                self.remarks.notes.append(f"Corrected a flicker of {flicker.std():.1%}.")
            if bleaching.any():
                lost = 1 - np.exp(bleaching[-1])
                self.remarks.notes.append(f"Corrected a bleaching of {lost:.1%} along the stack.")
            if flicker.any() or bleaching.any():
                light = tuple(np.exp(flicker + bleaching).clip(0.01, 100).round(5).tolist())
        self.settings = settings.but(illumination="even" if isinstance(light, str) else light)
        if isinstance(light, str):
            return
        if self.image.shape[:-2] != (len(light),):
            raise ValueError(
                f"illumination has {len(light)} values, but the frame's shape is "
                f"{self.image.shape}. Give one for each plane of a stack, or 'auto'."
            )
        offset = np.float32(self.offset)
        self.image -= offset
        self.image /= np.array(light, np.float32)[:, None, None]
        self.image += offset
        # The noise grew with the planes, so it is measured anew, about the same offset.
        self.settings = self.settings.but(offset=self.offset)
        for name in "crops", "blocks", "photons", "camera", "spectrum":
            vars(self).pop(name, None)


def sample_of(frame: Any, settings: DeconvolutionSettings, inputs: Values) -> Values:
    """Return what a tile needs to choose as the whole frame would, which is read box by box."""
    psf = psf_for(frame.shape, settings, inputs.get("psf"), [])

    def part(name: str, box: Box) -> Any:
        values = inputs.get(name)
        return None if values is None else np.asarray(np.broadcast_to(values, frame.shape)[box])

    def raw(box: Box) -> Array:
        return pixels.as_image(frame[box], part("mask", box))

    def read(box: Box) -> Array:
        image, parts = raw(box), {name: part(name, box) for name in ("dark", "flat")}
        pixels.correct(image, psf, resolved, parts, Remarks())
        return image

    def brightness(strip: Array) -> tuple[float, int]:
        top = np.fmax.reduce(strip, axis=None, initial=-np.inf)
        return top, int(np.count_nonzero(strip == top))

    resolved = _with_levels(
        settings, inputs, max(map(raw, survey.strips(frame.shape)), key=brightness)
    )
    levels = [resolved.saturation, resolved.flat_level]
    return {
        "crops": _crops(frame.shape, read, psf, raw),
        "blocks": survey.block_means(frame.shape, read),
        "levels": np.array([np.nan if isinstance(each, str) else each for each in levels]),
    }


def _crops(
    shape: tuple[int, ...], read: survey.Reader, psf: Array, skim: survey.Reader | None = None
) -> Array:
    count, size = survey.layout(shape, reach(psf, psf.ndim))
    return np.stack([read(box) for box in typical_boxes(shape, skim or read, size, count)])


def _with_levels(
    settings: DeconvolutionSettings, inputs: Values, image: Array
) -> DeconvolutionSettings:
    """Return the settings with the saturation and, if there is a flat image, its level."""
    saturation, flat = inputs.get("levels", (None, None))
    if settings.saturation == "auto":
        level = saturation_level(image) if saturation is None else saturation
        settings = settings.but(saturation="none" if level is None or np.isnan(level) else level)
    if settings.flat_level == "auto" and inputs.get("flat") is not None:
        settings = settings.but(flat_level=pixels.flat_level(inputs) if flat is None else flat)
    return settings
