"""Buttons that train, load, show and save the atoms of a dictionary prior."""

from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtWidgets import QFileDialog, QSizePolicy, QWidget

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.dictionaries import as_dictionary, train_dictionary
from napari_sparse.priors.dictionaries.atoms import PRIORS, Dictionary
from napari_sparse.widgets.base import LiveWidget
from napari_sparse.widgets.controls import button, lay_out, row
from napari_sparse.widgets.dialogs import ask_for_path
from napari_sparse.widgets.errands import Errand
from napari_sparse.widgets.layers import METADATA_KEY, array_of, axes_of
from napari_sparse.widgets.lifetime import Worker

_FILES = "Dictionaries (*.npz)"


def mosaic(atoms: Array) -> Array:
    """Return the atoms as one picture in [−1, 1], with a 3D atom's planes side by side."""
    planes = atoms.reshape(len(atoms), -1, *atoms.shape[-2:])
    planes = planes / np.abs(planes).max(axis=(1, 2, 3), keepdims=True).clip(1e-30)
    columns = int(np.ceil((len(planes) / planes.shape[1]) ** 0.5))
    gaps = (0, -len(planes) % columns), (0, 0), (1, 0), (1, 0)
    tiles = np.pad(planes, gaps, constant_values=-1)
    rows = tiles.reshape(-1, columns * tiles.shape[1], *tiles.shape[2:])
    return np.pad(np.block([list(each) for each in rows]), (0, 1), constant_values=-1)


class DictionaryButtons(QWidget):
    """The buttons, for a widget whose method has the input "dictionary"."""

    def __init__(self, owner: LiveWidget) -> None:
        super().__init__()
        self._owner = owner
        self._training: Errand | None = None
        self._trained: list[Dictionary] = []
        self.train_button = button(
            "Train", "Learn atoms from the clean images selected in the layer list.", self.train
        )
        buttons = (
            self.train_button,
            button("Load", "Use the atoms in a file.", self._ask_load),
            button("Show", "Add the last run's atoms as a layer.", self.show_atoms),
            button("Save", "Write the last run's atoms, or else the picked ones.", self._ask_save),
        )
        # The buttons take the width that the form has, and do not ask for more.
        for each in buttons:
            each.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        lay_out(self, row(*buttons[:2]), row(*buttons[2:]))

    def train(self) -> None:
        """Train on the selected layers in the background, with the form's prior and atom size."""
        options = self._owner.options()
        images = [each for each in self._owner.viewer.layers.selection if isinstance(each, Image)]
        if options.get("prior") not in PRIORS or not images:
            wanted = " or ".join(PRIORS)
            self._owner.say(f"Choose {wanted}, and select the example layers.", error=True)
            return
        chosen = {k: options[k] for k in ("prior", "atom_shape", "atom_count") if k in options}
        examples = [
            np.moveaxis(array_of(each), -1, 0) if axes_of(each).endswith("S") else array_of(each)
            for each in images
        ]
        trained = self._trained

        def learn() -> str:
            trained.append(train_dictionary(examples, **chosen))
            return ""

        self._training = Errand(learn)
        self._owner.links.cancels["training"] = self._training.cancel
        worker = Worker(self._training)
        worker.finished.connect(self._training_ended)
        self.train_button.setEnabled(False)
        self._owner.say("Training…")
        worker.start()

    def load(self, path: str) -> None:
        """Make the dictionary in a file the one that runs start from."""
        self._owner.attempt(lambda: self._use(Dictionary.load(path)))

    def show_atoms(self) -> None:
        """Add the present atoms as a layer."""
        self._owner.attempt(lambda: f"Added “{self._add_layer(self._present()).name}”.")

    def save(self, path: str) -> None:
        """Write the present atoms to a file."""

        def write() -> str:
            self._present().save(path)
            return f"Saved the dictionary as {path}."

        self._owner.attempt(write)

    def _ask_load(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Load dictionary", "", _FILES)[0]:
            self.load(path)

    def _ask_save(self) -> None:
        if path := ask_for_path(self._owner, "Save dictionary", "atoms.npz", _FILES, (".npz",)):
            self.save(path)

    def _training_ended(self) -> None:
        self.train_button.setEnabled(True)
        if self._trained:
            self._owner.attempt(lambda: self._use(self._trained.pop()))
        elif self._training:
            self._owner.say(self._training.message, error=self._training.failed)

    def _present(self) -> Dictionary:
        result = self._owner.frame.result if self._owner.frame else None
        if result and "dictionary" in result.extras:
            return result.extras["dictionary"]
        if (layer := self._owner.inputs["dictionary"].layer) is not None:
            return as_dictionary(array_of(layer), self._owner.options()["prior"])
        raise ValueError("There are no atoms yet. Run a dictionary prior, or train or load one.")

    def _use(self, dictionary: Dictionary) -> str:
        owner = self._owner
        owner.stop()
        owner.frame = None
        owner.set_options({"prior": dictionary.prior})
        owner.inputs["dictionary"].refresh(owner.viewer.layers, [self._add_layer(dictionary)])
        return f"Run starts from these {len(dictionary.atoms)} atoms."

    def _add_layer(self, dictionary: Dictionary) -> Any:
        """Add a mosaic that stands for the atoms, to the right of the data and as large."""
        picture, source = mosaic(dictionary.atoms), self._owner.source.layer
        place = {}
        if source is not None:
            (top, left), (bottom, right) = source.extent.world[:, -2:]
            step = max(bottom - top, right - left) / max(picture.shape)
            place = {
                "scale": (step, step),
                "translate": (top + step / 2, right + 2 * step),
                "units": source.units[-2:],
                "axis_labels": source.axis_labels[-2:],
            }
        axes = "PYX" if dictionary.atoms.ndim == 3 else "PZYX"
        noted = {"output": "atoms", "dataset": Dataset(dictionary.atoms, axes)}
        name = f"{dictionary.prior} atoms"
        layer = self._owner.viewer.add_image(
            picture, name=name, metadata={METADATA_KEY: noted}, **place
        )
        self._owner.viewer.reset_view()
        return layer
