"""Make the manual's pictures: each widget on its sample, in the real window.

Run ``make screenshots``, or pass the names of some pictures.
"""

import sys
import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

FOLDER = Path(__file__).parents[1] / "docs" / "images"
SCENES = {
    "phase": ("defocused_cells", ["Phase"]),
    "segmentation": ("defocused_cells", ["Phase", "Segment cells"]),
    "deconvolution": ("widefield_image", ["Deconvolve"]),
    "flow": ("vortices_with_gaps", ["Flow"]),
    "unmixing": ("photon_sieve", ["Unmix"]),
    "coherent": ("rough_object", ["Coherent imaging"]),
    "mri": ("radial_lines", ["MRI"]),
    "ct": ("few_angles", ["CT"]),
}


def wait(until):
    """Run Qt's events until a condition holds."""
    while not until():
        QApplication.processEvents()
        time.sleep(0.01)


def shoot(name, sample, widgets):
    """Open a sample, run the widgets one after the other, and save the window."""
    viewer = napari.Viewer()
    viewer.window.resize(1280, 760)
    viewer.open_sample("napari-sparse", sample)
    for title in widgets:
        _, widget = viewer.window.add_plugin_dock_widget("napari-sparse", title)
        widget.run()
        wait(lambda widget=widget: not widget.busy)
        print(f"{title}: {widget.status.text()}")
        if title != widgets[-1]:
            viewer.window.remove_dock_widget(widget)
    for _ in range(2):
        viewer.fit_to_view()
        end = time.monotonic() + 0.5
        wait(lambda end=end: time.monotonic() > end)
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
        FOLDER / f"{name}.png", optimize=True
    )
    viewer.close()


if __name__ == "__main__":
    for name in sys.argv[1:] or SCENES:
        shoot(name, *SCENES[name])
