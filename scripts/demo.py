"""Open napari with the sample and the Phase widget; with no display, do that job by command."""

import os
import sys
from pathlib import Path

from napari_sparse.cli import main
from napari_sparse.core.dataset import MICROMETRE, Dataset
from napari_sparse.io.writing import write
from napari_sparse.samples.phase import defocused_cells


def in_window():
    import napari

    viewer = napari.Viewer()
    viewer.open_sample("napari-sparse", "defocused_cells")
    viewer.window.add_plugin_dock_widget("napari-sparse", "Phase")
    napari.run()


def by_command():
    ((data, layer, _),) = defocused_cells()
    stack, phase = Path("out", "cells.tif"), Path("out", "phase.tif")
    write(Dataset(data, "ZYX", layer["scale"], (MICROMETRE,) * 3), stack, overwrite=True)
    wavelength = layer["metadata"]["napari_sparse"]["options"]["wavelength"]
    command = f"phase {stack} --wavelength {wavelength} -o {phase} --preview --overwrite"
    print(f"There is no display, so this runs: napari-sparse {command}", flush=True)
    return main(command.split())


if __name__ == "__main__":
    headless = sys.platform == "linux" and not any(map(os.getenv, ["DISPLAY", "WAYLAND_DISPLAY"]))
    sys.exit(by_command() if headless else in_window())
