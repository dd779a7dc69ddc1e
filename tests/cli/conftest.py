import sys
from types import SimpleNamespace
from typing import NamedTuple

import pytest

from napari_sparse.cli import main
from napari_sparse.methods import METHODS
from tests.batch import toy


class Ending(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Return a function that runs the command in an empty folder, and expects a status."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        try:
            found = main([str(word) for word in words])
        except SystemExit as exit:
            found = exit.code
        ending = Ending(found, *capsys.readouterr())
        assert ending.status == status, ending
        assert "Traceback" not in ending.err
        assert "NAPARI_SPARSE_DEBUG" not in ending.err
        return ending

    return run


@pytest.fixture
def level(monkeypatch):
    """Make the toy method a command, and return it."""
    method = toy.Level()
    monkeypatch.setitem(METHODS, "level", ("level", "A toy."))
    monkeypatch.setitem(sys.modules, "napari_sparse.methods.level", SimpleNamespace(METHOD=method))
    return method
