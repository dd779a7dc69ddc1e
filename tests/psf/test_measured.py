import numpy as np
import pytest
import tifffile

from napari_sparse import psf
from napari_sparse.psf import measured

SPOT = psf.gaussian((25, 25), 2)
COMET = np.pad(SPOT, 6) + 0.6 * np.pad(psf.gaussian((25, 25), 3), ((6, 6), (11, 1)))
AS_THEY_ARE = {
    "gaussian": SPOT,
    "even": psf.gaussian((8, 10), 1.5),
    "truncated": psf.gaussian((9, 9), 4),
    "box": np.ones((9, 9)),
    "airy": psf.widefield((33, 33), 0.08, 1.2, 0.52),
    "hazy": psf.widefield((31, 21, 21), (0.3, 0.1, 0.1), 1.2, 0.52),
    "comet": COMET,
    "ring": (psf.gaussian((25, 25), 3) - 4 / 9 * SPOT).clip(0),
    "random": np.random.default_rng(0).random((7, 7)),
    "streak": np.eye(9),
}


@pytest.mark.parametrize("name", AS_THEY_ARE)
def test_a_clean_psf_is_left_alone(name):
    assert measured.background_of(AS_THEY_ARE[name]) == 0
    assert not any(measured.displacement(AS_THEY_ARE[name]))


def test_a_noisy_background_is_removed_without_leaving_a_haze(rng):
    clean = np.pad(SPOT, 40)
    noisy = rng.poisson(1e5 * clean + 100).astype(np.float32)
    found = measured.normalised(measured.without_background(noisy, measured.background_of(noisy)))
    assert np.abs(found - clean).sum() < 0.04


@pytest.mark.parametrize("shift", [(1, 0), (-4, 3)])
def test_a_displaced_core_is_centred(shift):
    moved = np.roll(SPOT[:24], shift, (0, 1))
    assert measured.displacement(moved) == shift
    centred = measured.centred(moved, shift)
    assert np.unravel_index(centred.argmax(), centred.shape) == tuple(n // 2 for n in centred.shape)


@pytest.mark.parametrize("step", [0.04, 0.25])
def test_resampling_gives_the_psf_of_the_other_voxels(step):
    found = psf.resample(psf.gaussian((40, 41), 0.4, spacing=0.1), 0.1, step)
    expected = psf.gaussian(found.shape, 0.4, spacing=step)
    np.testing.assert_allclose(found, expected, atol=0.04 * expected.max())


def test_beads_are_aligned_and_averaged_without_the_clump_and_the_pair(rng):
    grid = np.indices((24, 90, 90)).T
    singles = [(11.3, 15.5, 15.2), (12.6, 15.1, 70.7), (10.5, 70.4, 20.5), (12, 45.8, 45.3)]
    spots = [(at, 1) for at in [*singles, (12, 70, 62), (12, 70, 68)]] + [((12, 42, 75), 3)]
    light = sum(a * np.exp(-(((grid - at) / (2, 1.5, 1.5)) ** 2).sum(-1).T / 2) for at, a in spots)
    found = psf.from_beads(rng.poisson(2000 * light + 50), (15, 15, 15))
    expected = psf.gaussian((15, 15, 15), (2, 1.5, 1.5))
    np.testing.assert_allclose(found, expected, atol=0.04 * expected.max())


def test_an_image_without_beads_is_refused(rng):
    with pytest.raises(ValueError, match="no beads"):
        psf.from_beads(rng.poisson(50, (40, 40)))


def test_real_beads_give_a_centred_psf(real_data):
    found = psf.from_beads(tifffile.imread(real_data / "fluo-haase" / "Bead_Image1_crop.tif"))
    assert np.unravel_index(found.argmax(), found.shape) == tuple(n // 2 for n in found.shape)
    assert found[:, :, [0, -1]].max() < 0.1 * found.max()
