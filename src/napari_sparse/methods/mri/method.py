"""The MRI method: its inputs, their checks, and the public function."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.inversion import InversionSettings, invert
from napari_sparse.methods.mri.coils import calibration_region, estimate_sensitivities
from napari_sparse.methods.mri.measurement import KSpace
from napari_sparse.solvers.run import Run


class Mri(Method[InversionSettings]):
    """Compressed sensing, with SENSE where there are several coils."""

    name = "mri"
    settings = InversionSettings
    inputs = (
        Input(
            "mask",
            "Which samples of k-space were measured. By default those that are not zero.",
            kind="mask",
            essential=True,
        ),
        Input(
            "sensitivities",
            "The coils' complex maps, shaped like k-space. By default they are estimated from "
            "its centre.",
            aligned=True,
        ),
    )

    def start(
        self, data: Any, settings: InversionSettings, inputs: Values, *, draft: bool = False
    ) -> Run:
        """Find the mask and the sensitivities, and choose τ."""
        kspace, mask = _measurements(data, inputs.get("mask"))
        notes = [f"{mask.mean():.1%} of k-space is sampled."]
        maps, extras = None, {}
        if "sensitivities" in inputs:
            maps = _given_maps(inputs["sensitivities"], kspace.shape)
        elif len(kspace) > 1:
            checkpoint("Estimating the coils' sensitivities")
            centre = kspace[:, *calibration_region(mask)]
            maps = extras["sensitivities"] = estimate_sensitivities(centre, mask.shape)
            coils, height, width = centre.shape
            notes.append(
                f"{coils} coils were calibrated on the central {height} × {width} samples."
            )
        run = invert(KSpace(kspace, mask, maps), settings, draft=draft)
        run.notes += notes
        run.extras.update(extras)
        _check_centre(run, kspace, mask)
        return run

    def draft(self, data: Any, settings: InversionSettings, inputs: Values) -> Run | None:
        """Return the run at the τ where the search starts, if there is a search."""
        return self.start(data, settings, inputs, draft=True) if settings.tau == "auto" else None

    def preview(self, data: Any, settings: InversionSettings, inputs: Values) -> Array:
        """Return the root sum of squares of the zero-filled images."""
        kspace, _ = _measurements(data, inputs.get("mask"))
        views = np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), (1, 2))
        return np.linalg.norm(views, axis=0).astype(np.complex64)

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the plane and the coils: C, or the third axis of an array that has only three."""
        if dataset.metadata.get("encoded") == "ZYX":
            raise ValueError(
                "This k-space is 3D, and the method takes slices. Make them with "
                "'bart fft -iu 1 IN TMP' and 'bart transpose 0 13 TMP OUT'."
            )
        coils = "C" if "C" in dataset.axes else "Z" if dataset.axes == "ZYX" else ""
        return "".join(axis for axis in dataset.axes if axis in coils + "YX")

    def prepare(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Dataset, InversionSettings, Values]:
        """Slice a mask or maps that differ from frame to frame along with the data."""
        given = {name: value for name, value in inputs.items() if value is not None}
        dataset = replace(dataset, extras={**dataset.extras, **given})
        return super().prepare(dataset, position, options, {})

    def describe(self, frame: Dataset, data: Array, settings: InversionSettings) -> Dataset:
        """Drop the coil axis."""
        return frame.with_data(data, "YX")


METHOD = Mri()


@METHOD.document
def reconstruct_mri(
    kspace: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    sensitivities: ArrayLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Reconstruct a complex image from undersampled Cartesian k-space.

    Minimises ``½·Σ‖M·F(S·x) − y‖² + τ·R(x)`` by ADMM, where the sum runs over the coils with
    their sensitivities S, F is the centred, orthonormal FFT, M the mask and R the prior (Bostan
    2016, section 4.4.2).

    Parameters
    ----------
    kspace
        ``(y, x)`` or ``(coil, y, x)``, with the zero frequency at index ``n // 2``.
    **options

    Returns
    -------
    Result
        ``data`` is the complex image ``(y, x)``. Estimated maps are in ``extras["sensitivities"]``.
    """
    return METHOD.solve(kspace, options, {"mask": mask, "sensitivities": sensitivities}, callback)


def _measurements(data: Any, given_mask: Any) -> tuple[Array, Array]:
    """Return k-space ``(coil, y, x)``, zero where it was not measured, and the mask ``(y, x)``."""
    kspace = as_numbers(data, "k-space", np.complex64, finite=False)
    if kspace.ndim not in (2, 3) or min(kspace.shape[-2:]) < 2:
        raise ValueError(
            f"K-space must be (y, x) or (coil, y, x), not of shape {kspace.shape}. Take one slice."
        )
    kspace = kspace.reshape(-1, *kspace.shape[-2:])
    if len(kspace) > 3 * kspace.shape[2]:
        raise ValueError(f"K-space of shape {kspace.shape} needs its coils on the first axis.")
    if given_mask is None:
        mask = (kspace != 0).any(axis=0)
    else:
        masks = as_mask(given_mask, "the mask", kspace.shape)
        mask = masks[0]
        if (masks != mask).any():
            raise ValueError("The mask differs between the coils. Give one (y, x) mask for all.")
    if not mask.any():
        empty = "K-space is all zero" if given_mask is None else "The mask is empty"
        raise ValueError(f"{empty}, so there is no sample to reconstruct from.")
    return as_numbers(np.where(mask, kspace, 0), "k-space", np.complex64), mask


def _given_maps(value: Any, shape: tuple[int, ...]) -> Array:
    maps = as_numbers(value, "the sensitivities", np.complex64)
    maps = maps[None] if maps.ndim == 2 else maps
    if maps.shape != shape:
        raise ValueError(
            f"The sensitivities have shape {maps.shape}, but {shape} is needed: one map per coil."
        )
    if not maps.any():
        raise ValueError("The sensitivities are all zero. Leave them out to have them estimated.")
    return maps


def _check_centre(run: Run, kspace: Array, mask: Array) -> None:
    """Warn if the input does not look like centred k-space with its centre sampled."""
    strength = np.abs(kspace).sum(axis=0)
    peak = np.unravel_index(strength.argmax(), mask.shape)
    if strength.any() and np.abs(np.divide(peak, mask.shape) - 0.5).max() > 0.3:
        run.warn(
            "The strongest sample is far from the centre. This should be k-space, not an image, "
            "with the zero frequency in the middle: apply numpy.fft.fftshift."
        )
    elif not mask[len(mask) // 2, mask.shape[1] // 2]:
        run.warn(
            "The zero frequency was not sampled, so the image's mean is uncertain. Check the "
            "mask, or acquire the centre of k-space."
        )
