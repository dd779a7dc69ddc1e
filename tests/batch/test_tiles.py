import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_sparse.batch.memory import format_size, parse_size
from napari_sparse.batch.tiles import Tiling, plan_tiles, typical_tile


@given(st.lists(st.integers(1, 150), min_size=2, max_size=3), st.integers(0, 9), st.integers(3, 6))
def test_cores_cover_the_frame_once_inside_their_halos(shape, halo, digits):
    tiling = plan_tiles(tuple(shape), (halo,) * len(shape), lambda box: math.prod(box) < 10**digits)
    covered = np.zeros(shape, int)
    for tile in tiling.tiles():
        covered[tile.box][tile.kept] += 1
        for core, box, size in zip(tile.core, tile.box, shape, strict=True):
            assert (box.start, box.stop) == (max(core.start - halo, 0), min(core.stop + halo, size))
    assert (covered == 1).all()


def test_the_cuts_avoid_the_axis_with_the_widest_halo():
    tiling = plan_tiles((64, 512, 512), (32, 8, 8), lambda box: math.prod(box) <= 64 * 150 * 150)
    assert tiling.core[0] == 64
    assert tiling.work < 1.25 * 64 * 512 * 512


def test_tau_is_not_chosen_on_empty_background(rng):
    frame = np.zeros((64, 64))
    frame[40:56, 40:56] = 100 * rng.random((16, 16))
    tiles = Tiling((64, 64), (2, 2), (16, 16)).tiles()
    assert frame[tiles[typical_tile([frame], tiles)].box].any()


@pytest.mark.parametrize(("text", "size"), [("500MB", 5e8), ("1.5 g", 1.5e9), ("2KiB", 2048)])
def test_sizes_are_read(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["4", "-1GB", "0MB", "lots"])
def test_a_size_needs_a_unit_and_a_value(text):
    with pytest.raises(ValueError, match="500MB or 4GB"):
        parse_size(text)


@given(st.integers(1, 10**14))
def test_an_advised_size_is_enough(size):
    assert size <= parse_size(format_size(size)) <= 1.011 * size + 1
