"""Deconvolution in 2D and 3D (Bostan 2016, section 4.4.1)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import as_numbers
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.base import Callback, Result
from napari_sparse.methods.deconvolution.frames import name_axes, solve_frames
from napari_sparse.methods.deconvolution.method import METHOD
from napari_sparse.methods.dictionaries import as_dictionary

__all__ = ["METHOD", "deconvolve"]


@METHOD.document
def deconvolve(
    image: ArrayLike,
    psf: ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    axes: str | None = None,
    mask: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    dictionary: Any = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Undo the blur of a 2D image or a 3D stack, in its own units and position.

    By default, defective pixels are left out, the noise, the light in each plane and the PSF's
    width, aberration and aperture are fitted to the image, and the prior adapts to the detail.

    With a named prior R and H the convolution by the PSF, this minimises ``Σ f(Hx, y) + τ·R(x)``
    over the observed pixels y. For Gaussian noise f is ``½(Hx − y)²``. For Poisson noise it is
    ``m − c·log m``, with m and c the heights of Hx and y above ``offset − read_noise²/gain``.
    Derivatives are per step of the finest axis. See Bostan (2016), sections 3.6 and 4.4.1.

    The planes or time points of a channel share one choice of noise, PSF and τ. Channels choose
    their own: the result names the first channel's, and has each one's recipe in
    ``extras["channels"]``. Otherwise ``extras["psf"]`` is the PSF as it was used.

    Parameters
    ----------
    image
        The blurred image. NaN marks pixels to leave out.
    axes
        A letter for each axis, as in "CYX": T for time and C for channels. By default they are the
        last of "TCZYX", or "TZYX" for four. With a list of PSFs, the first axis is C. A last
        axis of three or four holds colours.
    **options
    """
    # A series is converted frame by frame; anything else is checked, and converted, at once.
    plain = isinstance(image, np.ndarray) and image.size and image.dtype.kind in "biuf"
    data = np.asanyarray(image) if plain else as_numbers(image, "the image", finite=False)
    if dictionary is not None:
        dictionary = as_dictionary(dictionary, options.get("prior", "auto"))
    dataset = Dataset(data, name_axes(data.shape, psf, axes))
    inputs = {"psf": psf, "mask": mask, "dark": dark, "flat": flat, "dictionary": dictionary}
    result = solve_frames(dataset, options, inputs, callback)
    if axes is None and dataset.axes.endswith("C"):
        note = "Took the last axis for colours. If it is not, name the axes."
        result = replace(result, notes=(note, *result.notes))
    return result
