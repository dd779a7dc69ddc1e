"""Make the tutorial's pictures, by taking its steps in the real window."""

import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

FOLDER = Path(__file__).parents[1] / "docs" / "images"


def wait(until):
    """Run Qt's events until a condition holds."""
    while not until():
        QApplication.processEvents()
        time.sleep(0.03)


def shoot(viewer, name):
    for _ in range(2):
        viewer.fit_to_view()
        end = time.monotonic() + 0.5
        wait(lambda end=end: time.monotonic() > end)
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
    small.save(FOLDER / f"tutorial-{name}.png", optimize=True)


def run(viewer, title):
    _, widget = viewer.window.add_plugin_dock_widget("napari-sparse", title)
    widget.run()
    wait(lambda: not widget.busy)
    print(f"{title}: {widget.status.text()}", *widget.notices.warnings)
    return widget


def apply(widget):
    widget.experiment.apply()
    wait(lambda: not widget.experiment.busy)
    print(widget.status.text(), *widget.notices.warnings)


def main():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-sparse", "growing_cells")
    viewer.dims.set_current_step(0, 0)
    phase = run(viewer, "Phase")
    shoot(viewer, "phase")
    apply(phase)
    segment = run(viewer, "Segment cells")
    apply(segment)
    longest = max(segment.editor.panel.plot.curves, key=len)
    segment.editor.go_to(int(longest[-1]))
    shoot(viewer, "growth")
    viewer.close()


if __name__ == "__main__":
    main()
