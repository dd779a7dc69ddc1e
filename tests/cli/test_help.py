import subprocess
import sys

import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.batch.targets import FORMATS
from napari_sparse.cli.method_flags import flag, stored
from napari_sparse.methods import METHODS
from scripts import flags

HEAVY = {"dask", "napari", "numba", "numpy", "pydantic", "scipy"}
CODE = """
import contextlib, sys
from napari_sparse.cli import main
for line in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main(line.split())
print(*sys.modules, file=sys.stderr)
"""


def helps(folder, *lines):
    ending = subprocess.run(
        [sys.executable, "-c", CODE, *lines], cwd=folder, capture_output=True, check=True
    )
    return ending.stdout.decode(errors="replace"), set(ending.stderr.decode().split())


def test_the_stored_flags_are_current():
    assert flags.FILE.read_text("utf-8") == flags.text(), "run `make docs`"


@pytest.mark.parametrize("name", METHODS)
def test_every_option_and_input_is_in_the_help(command, name):
    text = command(name, "--help").out
    assert all(flag(each["name"]) in text for each in stored()[name])
    assert ",".join(FORMATS) in text


def test_no_help_loads_a_method_or_a_numerical_library(tmp_path):
    (tmp_path / "r.yaml").write_text("format: 1\nsteps:\n- method: ct\n")
    lines = ["--help", "--version", "run -h", "run r.yaml -h", *(f"{n} --help" for n in METHODS)]
    text, modules = helps(tmp_path, *lines)
    assert text.count("options of ct:") == 2
    assert all(f"options of {name}:" in text for name in METHODS)
    assert not HEAVY & modules
    assert not [name for name in modules if name.startswith("napari_sparse.methods.")]


def test_an_absurd_size_is_refused_before_any_method_loads(tmp_path):
    recipe = "format: 2\nsteps: [{method: deconvolve, settings: {psf_shape: [9, 1000000]}}]"
    (tmp_path / "r.yaml").write_text(recipe)
    lines = ["deconvolve --psf-shape 9,1e6", "deconvolve --psf-shape=1000000", "run r.yaml"]
    _, words = helps(tmp_path, *(f"{line} in.tif -o out.tif" for line in lines))
    assert {"psf_shape", "1e6.", "1000000."} <= words
    assert not HEAVY & words


def test_the_help_of_a_result_loads_no_solver(tmp_path):
    recipe = {"format": 1, "steps": [{"method": "ct"}]}
    ns.write(ns.Dataset(np.ones((4, 4)), "YX", metadata={"recipe": recipe}), tmp_path / "r.tif")
    text, modules = helps(tmp_path, "run r.tif --help")
    assert "options of ct:" in text
    assert not {"dask", "numba", "scipy"} & modules
