"""The methods, and their registry. A method's module is imported when it is first needed."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_sparse.methods.base import Method

METHODS = {
    "phase": ("phase", "Retrieve quantitative phase from a defocus stack."),
    "segment": ("segmentation", "Segment, measure and track the cells in phase images."),
    "deconvolve": ("deconvolution", "Deconvolve a 2D or 3D fluorescence image."),
    "flow": ("flow", "Denoise and fill a vector field."),
    "unmix": ("unmixing", "Separate and deblur sources that the measurements mix."),
    "coherent": ("coherent", "Reconstruct a complex field from a hologram, SAR or ultrasound."),
    "mri": ("mri", "Reconstruct an image from undersampled k-space."),
    "ct": ("ct", "Reconstruct a slice from a sinogram."),
}
"""For each command and recipe name: the module that defines ``METHOD``, and what it does."""


def get_method(name: str) -> "Method[Any]":
    """Return the method that commands and recipes call `name`."""
    if name not in METHODS:
        raise ValueError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return import_module(f"{__name__}.{METHODS[name][0]}").METHOD
