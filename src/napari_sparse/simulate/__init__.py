"""Simulated instruments with their real flaws, and phantoms for samples, tests and benchmarks.

The instruments share no forward code with the solvers. Each name is imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_sparse.simulate import piv as piv
    from napari_sparse.simulate.bright_field import BrightField as BrightField
    from napari_sparse.simulate.fluorescence import FluorescenceMicroscope as FluorescenceMicroscope
    from napari_sparse.simulate.growth import growing_culture as growing_culture
    from napari_sparse.simulate.phase import dish as dish
    from napari_sparse.simulate.phase import round_cell as round_cell

_HOMES = {
    "BrightField": "bright_field",
    "FluorescenceMicroscope": "fluorescence",
    "dish": "phase",
    "growing_culture": "growth",
    "round_cell": "phase",
}
__all__ = [*_HOMES, "piv"]


def __getattr__(name: str) -> Any:
    """Import a public name on first use."""
    if name == "piv":
        return import_module(f"{__name__}.piv")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
