"""The pixel size, plane positions, time step and optics in each dialect of TIFF."""

import json
import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import tifffile

from napari_sparse.io.images.ome_xml import described_image
from napari_sparse.io.images.optics import plane_positions, positive
from napari_sparse.io.units import to_micrometres, to_seconds

# Up to 600 dots per inch, a resolution is a screen's or a printer's default, not a calibration.
_LARGEST_PIXEL = 40.0
_RESOLUTION_UNITS = {tifffile.RESUNIT.INCH: "inch", tifffile.RESUNIT.CENTIMETER: "cm"}
_RESOLUTION_UNITS |= {tifffile.RESUNIT.MILLIMETER: "mm", tifffile.RESUNIT.MICROMETER: "µm"}


def calibration(tiff: Any, number: int, axes: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the arguments of `calibrated_image` for one of a file's images."""
    page = tiff.series[number].keyframe
    notes = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    found: dict[str, Any] = {}
    # From the least specific source to the most.
    sources = [_tags(page), _description(page, notes)]
    # Whoever saved it from ImageJ may have binned or calibrated it since it was acquired.
    sources.insert(2 if tiff.is_micromanager else 0, _micro_manager(tiff))
    for source in *sources, _zeiss_lsm(tiff), described_image(_ome(tiff), number):
        found |= {
            name: value
            for name, value in source.items()
            if value or (name, value) == ("stage_z", 0)
        }
    sizes = dict(zip(axes, shape, strict=True))
    steps = {axis: found.pop(axis, None) for axis in "ZYX"}
    found["z"] = plane_positions(found.get("z", ()), sizes)
    if "Z" in sizes:
        found.pop("stage_z", None)
    if len(found.get("channel_names", ())) != sizes.get("C", 1):
        found.pop("channel_names", None)
    return {"steps": steps, **found}


def ome_description(tiff: Any) -> str | None:
    """Return the description of the first OME image."""
    return _ome(tiff).findtext("{*}Image/{*}Description")


def _pixel_size(page: Any, axis: str, unit: Any) -> float | None:
    pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
    return to_micrometres(length / pixels, unit) if pixels else None


def _tags(page: Any) -> dict[str, Any]:
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    steps = {axis: _pixel_size(page, axis, unit) for axis in "YX"}
    return {axis: step for axis, step in steps.items() if step and step < _LARGEST_PIXEL}


def _description(page: Any, notes: Mapping[str, Any]) -> dict[str, Any]:
    """Read ImageJ's description, or tifffile's JSON with the same keys or ones that end in _um."""
    # Some writers put ImageJ's whole description on one line.
    inline = re.search(r"ImageJ=\S+ .*\bunit=(\S+)", page.description)
    unit = inline[1] if inline else notes.get("unit")
    # ImageJ passes a screen's dots per inch on as if they were a calibration.
    unit = None if unit == "inch" else unit
    pixel = notes.get("pixel_um")
    return {
        "X": pixel or _pixel_size(page, "X", unit),
        "Y": pixel or _pixel_size(page, "Y", notes.get("yunit", unit)),
        "Z": to_micrometres(notes.get("spacing"), notes.get("zunit", unit)),
        "z": [float(z) for z in notes.get("z_um", ())],
        "wavelength": notes.get("wavelength_um"),
        "time_step": to_seconds(notes.get("finterval"), notes.get("tunit", "s")),
    }


def _micro_manager(tiff: Any) -> dict[str, Any]:
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata") or _imagej_info(tiff)
    summary = (tiff.micromanager_metadata or {}).get("Summary") or plane.get("Summary") or plane
    pixel = to_micrometres(plane.get("PixelSizeUm") or summary.get("PixelSize_um"), "µm")
    step, stage = (
        to_micrometres(z, "µm") for z in (summary.get("z-step_um"), plane.get("ZPositionUm"))
    )
    names = summary.get("ChNames")
    return {"X": pixel, "Y": pixel, "Z": step, "stage_z": stage} | {
        "time_step": positive(summary.get("Interval_ms"), 1e-3),
        "channel_names": names if isinstance(names, list) else None,
    }


def _imagej_info(tiff: Any) -> dict[str, Any]:
    """Return ImageJ's Info if it is JSON, which is where Micro-Manager's own survives a re-save."""
    try:
        return dict(json.loads((tiff.imagej_metadata or {})["Info"]))
    except (KeyError, TypeError, ValueError):
        return {}


def _zeiss_lsm(tiff: Any) -> dict[str, Any]:
    stated = tiff.lsm_metadata or {}
    steps = {axis: positive(stated.get(f"VoxelSize{axis}"), 1e6) for axis in "ZYX"}
    return steps | {"time_step": positive(stated.get("TimeIntervall"))}


def _ome(tiff: Any) -> ElementTree.Element:
    return ElementTree.fromstring(tiff.ome_metadata if tiff.is_ome else "<none/>")
