"""The calibration and the optics in OME-XML, which OME-TIFF and OME-Zarr share."""

from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

from napari_sparse.io.images.optics import (
    Channel,
    airy_units,
    channel_metadata,
    immersion_index,
    modality,
    positive,
    usual_step,
)
from napari_sparse.io.units import to_micrometres, to_seconds

_PINHOLE_ASSUMED = (
    "The pinhole was converted to Airy units with the objective's magnification alone. If the "
    "scan head magnifies too, as Zeiss's and Leica's do, give the pinhole yourself."
)


def described_image(root: Element, number: int) -> dict[str, Any]:
    """Return the steps "Z", "Y" and "X" of one image in µm, and its metadata. None is unknown."""
    images = root.findall("{*}Image")
    pixels = images[number].find("{*}Pixels") if number < len(images) else None
    if pixels is None:
        return {}
    found: dict[str, Any] = {axis: _length(pixels, f"PhysicalSize{axis}") for axis in "ZYX"}
    found["z"] = _along(pixels, "Z", lambda plane: _length(plane, "PositionZ"))
    times = _along(pixels, "T", lambda plane: _time(plane, "DeltaT"))
    found["time_step"] = positive(_time(pixels, "TimeIncrement")) or usual_step(times)
    settings, objective = _objective(root, images[number])
    na = found["na"] = positive(objective.get("LensNA"))
    found["immersion_index"] = immersion_index(
        settings.get("RefractiveIndex"), f"{objective.get('Immersion')} {settings.get('Medium')}"
    )
    power = positive(
        objective.get("CalibratedMagnification", objective.get("NominalMagnification"))
    )
    channels = [_channel(each, power, na) for each in pixels.findall("{*}Channel")]
    found |= channel_metadata(channels)
    return found | {"notes": [_PINHOLE_ASSUMED] * ("pinhole" in found)}


def _length(element: Element, name: str, unit: str = "µm") -> float | None:
    return to_micrometres(element.get(name), element.get(f"{name}Unit", unit))


def _time(element: Element, name: str) -> float | None:
    return to_seconds(element.get(name), element.get(f"{name}Unit", "s"))


def _along(pixels: Element, axis: str, value: Callable[[Element], Any]) -> list[Any]:
    """Return a value of the first plane at each index along an axis."""
    first = {int(p.get(f"The{axis}", 0)): p for p in reversed(pixels.findall("{*}Plane"))}
    return [value(first[index]) for index in sorted(first)]


def _objective(root: Element, image: Element) -> tuple[dict[str, str], dict[str, str]]:
    """Return the settings of an image's objective, and the objective: the one named or the only."""
    settings = next((each.attrib for each in image.findall("{*}ObjectiveSettings")), {})
    fitted = [each.attrib for each in root.findall("{*}Instrument/{*}Objective")]
    used = [each for each in fitted if each.get("ID") == settings.get("ID")] or fitted
    return settings, used[0] if len(used) == 1 else {}


def _channel(element: Element, magnification: float | None, na: float | None) -> Channel:
    emission = positive(_length(element, "EmissionWavelength", "nm"))
    return Channel(
        element.get("Name") or element.get("Fluor"),
        emission,
        positive(_length(element, "ExcitationWavelength", "nm")),
        modality(element.get("AcquisitionMode")),
        airy_units(_length(element, "PinholeSize"), magnification, emission, na),
    )
