"""Sparse reconstruction for microscopy and flow imaging.

The names in ``__all__`` are the public API. Each is imported on first use, so that importing the
package loads neither Qt, napari nor numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_sparse.core.version import __version__ as __version__

if TYPE_CHECKING:
    from napari_sparse import coherent as coherent
    from napari_sparse import flow as flow
    from napari_sparse import psf as psf
    from napari_sparse import simulate as simulate
    from napari_sparse.core.dataset import Dataset as Dataset
    from napari_sparse.io.reading import read as read
    from napari_sparse.io.writing import write as write
    from napari_sparse.methods.base import Result as Result
    from napari_sparse.methods.coherent import reconstruct_coherent as reconstruct_coherent
    from napari_sparse.methods.ct import reconstruct_ct as reconstruct_ct
    from napari_sparse.methods.custom import reconstruct_linear as reconstruct_linear
    from napari_sparse.methods.deconvolution import deconvolve as deconvolve
    from napari_sparse.methods.dictionaries import train_dictionary as train_dictionary
    from napari_sparse.methods.flow import denoise_flow as denoise_flow
    from napari_sparse.methods.mri import reconstruct_mri as reconstruct_mri
    from napari_sparse.methods.phase import retrieve_phase as retrieve_phase
    from napari_sparse.methods.segmentation import measure_cells as measure_cells
    from napari_sparse.methods.segmentation import segment_cells as segment_cells
    from napari_sparse.methods.segmentation import track_cells as track_cells
    from napari_sparse.methods.unmixing import unmix as unmix
    from napari_sparse.priors.dictionaries.atoms import Dictionary as Dictionary

_SUBMODULES = ["coherent", "flow", "psf", "simulate"]
_HOMES = {
    "Dataset": "core.dataset",
    "Dictionary": "priors.dictionaries.atoms",
    "Result": "methods.base",
    "deconvolve": "methods.deconvolution",
    "denoise_flow": "methods.flow",
    "measure_cells": "methods.segmentation",
    "read": "io.reading",
    "reconstruct_coherent": "methods.coherent",
    "reconstruct_ct": "methods.ct",
    "reconstruct_linear": "methods.custom",
    "reconstruct_mri": "methods.mri",
    "retrieve_phase": "methods.phase",
    "segment_cells": "methods.segmentation",
    "track_cells": "methods.segmentation",
    "train_dictionary": "methods.dictionaries",
    "unmix": "methods.unmixing",
    "write": "io.writing",
}
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    """Import a public name on first use."""
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names, loaded or not."""
    return sorted(__all__)
