"""The colour bar of the topmost result, its caption with the unit, and the scale bar."""

import weakref
from typing import Any

from napari.components.overlays import ColorBarOverlay, TextOverlay
from napari.layers import Image, Vectors

from napari_sparse.widgets.layers import ALL_FRAMES, own_metadata

_CAPTION = "napari_sparse_caption"
_BAR_SIZE = (14, 220)
# The layer that has the colour bar, for each viewer's caption. It is set only when it changes, so
# that a bar which the user has turned off stays off.
_holders: "weakref.WeakKeyDictionary[Any, weakref.ref[Any]]" = weakref.WeakKeyDictionary()


def show_legend(viewer: Any, *, wanted: bool = True) -> None:
    """Move the colour bar to the topmost visible result whose colours stand for numbers.

    An image that shows between a flow's arrows gets a second bar, on the left.
    """
    shown = [each for each in viewer.layers if wanted and each.visible and _has_scale(each)]
    top = shown[-1] if shown else None
    images = [each for each in shown if isinstance(each, Image) and isinstance(top, Vectors)]
    wishes = {"right": top, "left": images[-1] if images else None}
    overlays = viewer.canvas.overlays
    # The first text on the canvas is slow to draw, so the scale bar does not wait for a result.
    if wanted and viewer.layers and f"{_CAPTION}_right" not in overlays:
        overlays.scale_bar.visible = True
        for side in wishes:
            overlays[f"{_CAPTION}_{side}"] = TextOverlay(position=f"top_{side}")
    captions = {side: overlays.get(f"{_CAPTION}_{side}") for side in wishes}
    for side, layer in wishes.items():
        if (caption := captions[side]) is None:
            continue
        before = _holders[caption]() if caption in _holders else None
        if layer is not before:
            _holders.pop(caption, None)
            if before is not None and before in viewer.layers and before not in wishes.values():
                _bar(before).visible = False
            if layer is not None:
                _holders[caption], bar = weakref.ref(layer), _bar(layer)
                bar.size, bar.position, bar.visible = _BAR_SIZE, f"middle_{side}", True
        caption.text, caption.visible = "" if layer is None else _caption(layer), layer is not None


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
    name, unit = noted["output"].removesuffix(ALL_FRAMES), noted["unit"]
    if isinstance(layer, Vectors):
        name, unit = "speed", unit or noted["metadata"].get("velocity_unit")
    return name + f" ({unit})" * bool(unit) + "\noutdated" * bool(noted.get("outdated"))
