"""The Unmix widget."""

from typing import Any

from napari_sparse.priors.dictionaries.atoms import PRIORS
from napari_sparse.widgets.atoms import DictionaryButtons
from napari_sparse.widgets.base import LiveWidget


class UnmixingWidget(LiveWidget):
    """Sources from measurements that mix and blur them."""

    method_name = "unmix"
    source_label = "Images"
    source_help = "The measurements that mix the sources: one stack, or one layer for each."
    stack_axis = "C"
    output_name = "sources"
    output_unit = "counts"
    colormap = "inferno"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.atoms = DictionaryButtons(self)
        help, when = "The atoms of the two dictionary priors.", {"prior": tuple(PRIORS)}
        self.form.add_row("Atoms", self.atoms, help, group="Dictionary", when=when)
