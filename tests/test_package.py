import subprocess
import sys
import zipfile
from importlib import resources
from pathlib import Path

import pytest
from npe2 import PluginManifest

import napari_sparse as ns
from napari_sparse.methods import METHODS, get_method

ROOT = Path(__file__).parents[1]
MANIFEST = PluginManifest.from_file(resources.files("napari_sparse") / "napari.yaml")


def test_importing_loads_neither_qt_nor_napari_nor_numba():
    code = "import sys, napari_sparse; print(*{'napari', 'numba', 'qtpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_every_public_name_is_documented():
    assert [name for name in ns.__all__ if not getattr(ns, name).__doc__] == []


def test_the_manifest_is_valid_and_has_a_widget_for_each_method():
    MANIFEST.validate_imports()
    assert len(MANIFEST.contributions.widgets) == len(METHODS)
    assert (ROOT / "napari.yaml").read_text() == Path(MANIFEST._source_file).read_text()


@pytest.mark.parametrize("name", METHODS)
def test_every_option_has_help(name):
    method = get_method(name)
    assert method.name == name
    assert all(each.help for each in [*method.settings.options(), *method.inputs])


def test_the_wheel_holds_the_manifest_and_the_command(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "napari_sparse/napari.yaml" in wheel.namelist()
        points = wheel.read(f"napari_sparse-{ns.__version__}.dist-info/entry_points.txt").decode()
    assert "napari_sparse.cli:main" in points
    assert "napari_sparse:napari.yaml" in points
