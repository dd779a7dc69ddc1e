"""From the name of an imaging system and its settings to an operator and the data that it fits."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.methods.base import Values
from napari_sparse.methods.coherent.echoes import radar_system, ultrasound_system
from napari_sparse.methods.coherent.focused import focused_system
from napari_sparse.methods.coherent.holograms import hologram_system
from napari_sparse.methods.coherent.settings import CoherentSettings, foreign_parameters
from napari_sparse.methods.coherent.system import System
from napari_sparse.operators.base import MatrixOperator, Operator
from napari_sparse.operators.coherent import ComplexPsf
from napari_sparse.tuning.noise.white import spectral_floor


def checked_data(data: Any, settings: CoherentSettings, inputs: Values) -> Array:
    """Return the data as numbers, once they and the options suit the operator."""
    _refuse_foreign(settings, inputs)
    values = as_numbers(data, "the data", np.complex64 if np.iscomplexobj(data) else np.float32)
    if not values.any():
        raise ValueError("The data are zero everywhere. Check the file or layer.")
    if values.ndim != 2 and settings.operator not in ("custom", "psf"):
        raise ValueError(
            f"The operator {settings.operator} takes one 2D array, not the shape {values.shape}. "
            "Pick one frame or channel."
        )
    return values


def build_system(
    values: Array, settings: CoherentSettings, inputs: Values, custom: Any, *, either_band: bool
) -> System:
    """Return the system that `settings` names, or that of the user's `custom` operator.

    With `either_band`, a hologram's side band may yet be exchanged for its twin.
    """
    name = settings.operator
    if name == "custom":
        return _custom(values, settings, custom)
    if name == "psf":
        if "psf" not in inputs:
            raise ValueError("Please give psf: the system's complex point spread function.")
        return System(ComplexPsf(values.shape, inputs["psf"]), values, noise=spectral_floor(values))
    if name == "image":
        return focused_system(values)
    if name == "sar":
        return radar_system(values, settings)
    if name in ("ultrasound", "plane-wave"):
        return ultrasound_system(values, settings)
    return hologram_system(values, settings, inputs.get("background"), either_band)


def _refuse_foreign(settings: CoherentSettings, inputs: Values) -> None:
    given = set(settings.model_dump(exclude_defaults=True)) | set(inputs)
    # A calibrated file supplies these two whatever the operator.
    if unused := given & foreign_parameters(settings.operator) - {"pixel_size", "wavelength"}:
        raise ValueError(
            f"The operator {settings.operator} has no use for {', '.join(sorted(unused))}. "
            "Leave that out, or choose another operator."
        )


def _custom(data: Array, settings: CoherentSettings, operator: Any) -> System:
    if operator is None:
        raise ValueError(
            "A custom operator can only be passed from Python, as in "
            "reconstruct_coherent(data, operator). Here, choose one of the named operators."
        )
    if not isinstance(operator, Operator):
        operator = MatrixOperator(operator, settings.shape, data.shape)
    if data.shape != operator.output_shape:
        raise ValueError(
            f"The data have the shape {data.shape}, but the operator gives {operator.output_shape}."
        )
    if settings.shape not in (None, operator.input_shape):
        raise ValueError(f"The operator was built for {operator.input_shape}. Leave out shape.")
    return System(operator, data)
