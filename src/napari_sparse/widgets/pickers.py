"""A choice among the viewer's layers."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

from napari.layers import Image, Labels, Points, Shapes
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_sparse.methods.base import Input
from napari_sparse.widgets.layers import are_channels, channels_of, own_metadata


def narrow(box: QComboBox) -> None:
    """Keep a long entry from widening the dock."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(5)


class LayerPicker(QComboBox):
    """A choice among the viewer's layers that `accepts` lets through, or none if `optional`.

    With `joins`, all channels of one file are offered together as well.
    """

    picked = Signal()

    def __init__(
        self, accepts: Callable[[Any], bool], *, optional: bool = True, joins: bool = False
    ) -> None:
        super().__init__()
        self.accepts, self.joins = accepts, joins
        self._optional = optional
        self._entries: list[list[weakref.ref[Any]]] = []
        narrow(self)
        self.currentIndexChanged.connect(self.picked)

    @property
    def layers(self) -> list[Any]:
        """The layers of the present entry: none, one, or several that were picked together."""
        entry = self._entries[self.currentIndex()] if self.currentIndex() >= 0 else []
        return [layer for reference in entry if (layer := reference()) is not None]

    @property
    def layer(self) -> Any:
        """The picked layer, or None."""
        return next(iter(self.layers), None)

    def refresh(self, available: Sequence[Any], pick: Sequence[Any] | None = None) -> None:
        """List the layers again. The choice stays while its layers exist, or becomes `pick`."""
        before = self.layers
        entries: list[list[Any]] = [[]] if self._optional else []
        for layer in filter(self.accepts, reversed(available)):
            together = channels_of(layer, available) if self.joins else [layer]
            entries += [each for each in (together,) if len(each) > 1 and each not in entries]
            entries.append([layer])
        wanted = list(before if pick is None else pick)
        if wanted and wanted not in entries and all([layer] in entries for layer in wanted):
            entries.append(wanted)
        self.blockSignals(True)
        self.clear()
        self._entries = [[weakref.ref(layer) for layer in entry] for entry in entries]
        self.addItems(list(map(_title, entries)))
        self.setCurrentIndex(entries.index(wanted) if wanted in entries else 0)
        self.blockSignals(False)
        if self.layers != before:
            self.picked.emit()


def _title(layers: Sequence[Any]) -> str:
    if are_channels(layers):
        return f"{own_metadata(layers[0])['title']} ({len(layers)} channels)"
    return ", ".join(layer.name for layer in layers) or "none"


def is_users_shapes(layer: Any) -> bool:
    """Return whether a layer holds shapes that no widget made."""
    return isinstance(layer, Shapes) and "output" not in own_metadata(layer)


def picker_for(each: Input) -> LayerPicker:
    """Return a picker of the layers that can be one of a method's inputs."""
    kind = {"image": Image, "mask": Labels, "points": Points}[each.kind]

    def accepts(layer: Any) -> bool:
        return isinstance(layer, kind) and own_metadata(layer).get("output") != "profile"

    return LayerPicker(accepts, joins=kind is Image)
