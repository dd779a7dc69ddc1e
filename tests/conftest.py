import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep the tests that share a window, and the screen's focus, in one process."""
    for item in items:
        if "widgets" in item.path.parts:
            item.add_marker(pytest.mark.xdist_group("window"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    """Return the folder of real data sets."""
    folder = os.environ.get("NAPARI_SPARSE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NAPARI_SPARSE_DATA does not name the folder of real data sets")
    return Path(folder)
