"""Reading Leica's .lif files."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import Deferred, Index, stacked
from napari_sparse.io.hints import Hints, explained
from napari_sparse.io.images.optics import Channel, channel_metadata, immersion_index, positive
from napari_sparse.io.images.vendor import in_usual_order
from napari_sparse.io.limits import check_length
from napari_sparse.io.units import calibrated_image, to_micrometres, to_seconds

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T", "10": "P"}
_AXES |= {"5": "emission wavelengths", "6": "rotations", "9": "excitation wavelengths"}
_DESCRIPTION = "Data/Image/ImageDescription"


def read_lif(path: Path, hints: Hints) -> Dataset:
    """Return one of the images in a .lif file, unread."""
    with liffile.LifFile(path) as file:
        if not (images := [image for image in file.images if not image.is_flim]):
            raise ValueError("It holds no image but raw photon times. Export images from LAS X.")
        image = images[hints.number(len(images))]
        element, offset = image.xml_element, image.memory_block.offset
    if offset < 0:
        raise ValueError("The image's pixels are in another file. Export it from LAS X as .lif.")
    listed = element.findall(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
    axes = {_AXES.get(d.attrib["DimID"], f"kind {d.attrib['DimID']}"): d.attrib for d in listed}
    shape = tuple(int(axis["NumberOfElements"]) for axis in axes.values())
    strides = tuple(int(axis["BytesInc"]) for axis in axes.values())
    channels = [
        _pixels(path, offset, channel, shape, strides)
        for channel in element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    ]
    data, letters, notes = in_usual_order(stacked(channels, [len(channels)]), ["C", *axes])
    # The length runs from the first sample to the last.
    steps = {
        name: (abs(float(axis["Length"])) / (size - 1), axis["Unit"])
        for (name, axis), size in zip(axes.items(), shape, strict=True)
        if size > 1
    }
    return calibrated_image(
        data,
        letters,
        {axis: positive(to_micrometres(*steps[axis])) for axis in "ZYX" if axis in steps},
        z=_positions(axes["Z"]) if "Z" in steps else None,
        time_step=positive(to_seconds(*steps["T"])) if "T" in steps else None,
        **_optics(element, len(channels)),
        notes=notes + hints.first_of(len(images)),
    )


def _positions(axis: dict[str, str]) -> list[float] | None:
    start, length = (to_micrometres(axis[name], axis["Unit"]) for name in ("Origin", "Length"))
    if start is None or not length:
        return None
    return np.linspace(start, start + length, int(axis["NumberOfElements"])).round(6).tolist()


def _pixels(
    path: Path, offset: int, channel: Element, shape: tuple[int, ...], strides: tuple[int, ...]
) -> Deferred:
    """Return one channel. Channels may differ in depth, and lie between each other's planes."""
    bits = int(channel.attrib["Resolution"])
    width = next(size for size in (1, 2, 4, 8) if bits <= 8 * size)
    dtype = np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{width}")
    offset += int(channel.attrib["BytesInc"])
    last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    check_length(offset + last + width, path.stat().st_size)
    return Deferred(shape, dtype, partial(_fetch, path.absolute(), shape, dtype, offset, strides))


def _fetch(
    path: Path, shape: tuple[int, ...], dtype: Any, offset: int, strides: Any, index: Index
) -> Array:
    with explained(path):
        return np.array(np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)[index])


def _optics(image: Element, count: int) -> dict[str, Any]:
    scans = image.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    main = image.findall("Data/Image/Attachment/ATLConfocalSettingDefinition")
    cameras = image.findall(".//ATLCameraSettingDefinition")
    # LAS AF, before LAS X, kept its settings as a list of records.
    records = image.findall(".//FilterSettingRecord")
    lens: dict[Any, Any] = {each.get("Attribute"): each.get("Variant") for each in records}
    for setting in reversed([*main, *scans, *cameras]):
        lens |= setting.attrib
    scans = [scan for scan in scans if scan.get("IsEnabledForScanning") != "0"] or main
    channels = [channel for scan in scans for channel in _detectors(scan)]
    channels = channels or [_filter_cube(e) for e in image.findall(".//WideFieldChannelInfo")]
    if len(channels) != count:
        kind = "confocal" if scans else "widefield" if cameras else None
        channels = [Channel(modality=kind)] * count
    return {
        "na": positive(lens.get("NumericalAperture")),
        "immersion_index": immersion_index(lens.get("RefractionIndex"), lens.get("Immersion")),
        **channel_metadata(channels),
    }


def _detectors(scan: Element) -> Iterator[Channel]:
    """Yield a channel for each active detector: the middle of its band, and the laser below it."""
    bands = {band.get("Channel"): band.attrib for band in scan.findall("Spectro/MultiBand")}
    lit = [line for line in scan.iter("LaserLineSetting") if positive(line.get("IntensityDev"))]
    lasers = [float(line.attrib["LaserLine"]) for line in lit]
    airy = positive(scan.get("PinholeAiry"))
    reference = positive(scan.get("EmissionWavelengthForPinholeAiryCalculation"))
    for detector in scan.findall("DetectorList/Detector[@IsActive='1']"):
        if not (band := bands.get(detector.get("Channel"))):
            yield Channel(detector.get("Name"))
            continue
        start, middle = float(band["LeftWorld"]), _middle(band)
        yield Channel(
            band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name"),
            positive(round(middle), 1e-3),
            positive(max((line for line in lasers if line <= start), default=None), 1e-3),
            "confocal",
            positive(airy, (reference or middle) / middle),
        )


def _middle(band: dict[str, str]) -> float:
    return (float(band["LeftWorld"]) + float(band["RightWorld"])) / 2


def _filter_cube(info: Element) -> Channel:
    name = info.get("UserDefName") or info.get("FluoCubeName")
    if info.get("ContrastingMethodName", "FLUO") != "FLUO":
        return Channel(info.get("UserDefName") or info.get("ContrastingMethodName"))
    return Channel(name, positive(info.get("EmissionWavelength"), 1e-3), modality="widefield")
