"""The colour bar of the topmost result, its caption with the unit, and the scale bar."""

import weakref
from typing import Any

from napari.components.overlays import ColorBarOverlay, TextOverlay
from napari.layers import Image, Vectors

from napari_sparse.widgets.layers import own_metadata

_CAPTION = "napari_sparse_caption"
_BAR_SIZE = (14, 220)
# The layer that has the colour bar, for each viewer's caption. It is set only when it changes, so
# that a bar which the user has turned off stays off.
_topmost: "weakref.WeakKeyDictionary[Any, weakref.ref[Any]]" = weakref.WeakKeyDictionary()


def show_legend(viewer: Any, *, wanted: bool = True) -> None:
    """Move the colour bar to the topmost visible result whose colours stand for numbers."""
    shown = [each for each in viewer.layers if each.visible] if wanted else []
    top = next(filter(_has_scale, reversed(shown)), None)
    overlays = viewer.canvas.overlays
    if _CAPTION not in overlays:
        if top is None:
            return
        overlays[_CAPTION] = TextOverlay(position="top_right")
        overlays.scale_bar.visible = True
    caption = overlays[_CAPTION]
    before = _topmost[caption]() if caption in _topmost else None
    if top is not before:
        _topmost.pop(caption, None)
        if before is not None and before in viewer.layers:
            _bar(before).visible = False
        if top is not None:
            _topmost[caption] = weakref.ref(top)
            _bar(top).size, _bar(top).position = _BAR_SIZE, "middle_right"
            _bar(top).visible = True
    caption.text, caption.visible = "" if top is None else _caption(top), top is not None


def _has_scale(layer: Any) -> bool:
    if "unit" not in own_metadata(layer):
        return False
    if isinstance(layer, Vectors):
        return layer.edge_color_mode == "colormap"
    return isinstance(layer, Image) and not layer.rgb


def _bar(layer: Any) -> Any:
    if isinstance(layer, Image):
        return layer.colorbar
    # napari 0.9 can draw the bar of any colour manager, but gives Vectors layers none.
    if "colorbar" not in layer._overlays:
        layer._overlays["colorbar"] = ColorBarOverlay(colormanager_attribute="_edge")
    return layer._overlays["colorbar"]


def _caption(layer: Any) -> str:
    noted = own_metadata(layer)
    name, unit = noted["output"], noted["unit"]
    if isinstance(layer, Vectors):
        name, unit = "speed", unit or noted["metadata"].get("velocity_unit")
    return name + f" ({unit})" * bool(unit) + "\noutdated" * bool(noted.get("outdated"))
