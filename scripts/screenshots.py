"""Make the manual's pictures in the real window: each widget on its sample, and τ being steered.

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
# The slider's positions, in hundredths of a decade.
STEERED = (0, -70, -140, -70, 0, 70, 140, 210, 105)


def wait(until):
    """Run Qt's events until a condition holds."""
    while not until():
        QApplication.processEvents()
        time.sleep(0.01)


def idle(seconds):
    end = time.monotonic() + seconds
    wait(lambda: time.monotonic() > end)


def solved(sample, widgets):
    """Open a sample and run the widgets one after the other. Return the viewer and the last."""
    viewer = napari.Viewer()
    viewer.window.resize(1280, 760)
    viewer.open_sample("napari-sparse", sample)
    for title in widgets:
        _, widget = viewer.window.add_plugin_dock_widget("napari-sparse", title)
        widget.run()
        wait(lambda widget=widget: not widget.busy)
        print(f"{title}: {widget.status.text()}")
    for _ in range(2):
        viewer.fit_to_view()
        idle(0.5)
    return viewer, widget


def picture(viewer):
    return Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")


def steering():
    """Save the moving picture: τ goes down, up and back, on a part of the sample."""
    viewer, widget = solved("widefield_image", ["Deconvolve"])
    viewer.scene.camera.zoom *= 2.2
    widget.keep()
    widget.comparison.profile.click()
    frames = []
    for ticks in STEERED:
        widget.tau.slider.setValue(ticks)
        wait(lambda: not widget.busy)
        idle(0.3)
        whole, canvas = picture(viewer), viewer.window._qt_viewer
        # napari's own panels, on the left, do not change.
        left = canvas.mapTo(canvas.window(), canvas.rect().topLeft()).x()
        part = whole.crop((left, 22, whole.width, whole.height - 26))
        frames.append(part.resize((720, 720 * part.height // part.width), Image.Resampling.LANCZOS))
    viewer.close()
    palette = frames[0].quantize(48, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    pauses = [1200 if ticks in (0, min(STEERED), max(STEERED)) else 350 for ticks in STEERED]
    first.save(FOLDER / "steering.gif", save_all=True, append_images=rest, duration=pauses, loop=0)


def shoot(name):
    """Save the window with a widget's result."""
    viewer, _ = solved(*SCENES[name])
    picture(viewer).quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
        FOLDER / f"{name}.png", optimize=True
    )
    viewer.close()


if __name__ == "__main__":
    for name in sys.argv[1:] or [*SCENES, "steering"]:
        steering() if name == "steering" else shoot(name)
