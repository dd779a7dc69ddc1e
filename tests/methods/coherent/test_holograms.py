import imageio.v3 as iio
import numpy as np
import pytest
import skimage

import napari_sparse as ns
from benchmarks.coherent import CHART, HORSE, speckle_contrast
from napari_sparse.coherent import Propagation
from napari_sparse.methods.coherent.offaxis import find_sideband, pupil, pupil_radius, sharpness
from napari_sparse.simulate.coherent import off_axis_hologram, random_phase, shapes
from napari_sparse.simulate.measures import add_noise, snr

SHAPE = 127, 150
Y, X = np.indices(SHAPE)
BUMP = 8 * np.exp(-((Y - 60) ** 2 + (X - 80) ** 2) / 400)
OPTICS = {"wavelength": 0.6, "pixel_size": 3.0, "distance": 1500}


def diffuse_field():
    band = pupil((256, 256), (256, 256), 0.12)
    return Propagation(band.shape, band=band, **OPTICS).forward(random_phase(shapes(256)))


@pytest.mark.parametrize("sideband", [(0.213, 0.27), (-0.3, 0.171), (0, -0.26), (0.35, -0.34)])
def test_a_dense_object_comes_out_positive_and_unwrapped(sideband):
    hologram = add_noise(off_axis_hologram(np.exp(1j * BUMP), sideband), 30)
    counts = (20 * hologram + 20).astype(np.uint8)
    result = ns.reconstruct_coherent(counts, "angular-spectrum", unwrap=True, shape=SHAPE)
    settings = result.recipe["steps"][0]["settings"]
    np.testing.assert_allclose(settings["sideband"], sideband, atol=2e-4)
    assert np.std((result.extras["phase"] - BUMP)[8:-8, 8:-8]) < 0.06
    np.testing.assert_allclose(
        ns.reconstruct_coherent(counts, **settings).data, result.data, atol=0.01
    )


def test_the_background_takes_out_an_aberration():
    curved = np.exp(2j * ((X - 70) / 70) ** 2)
    empty, full = (off_axis_hologram(curved * np.exp(1j * b), (0.25, 0.25)) for b in (0, BUMP))
    result = ns.reconstruct_coherent(
        full, "angular-spectrum", background=empty, unwrap=True, shape=SHAPE
    )
    assert np.std(result.extras["phase"] - BUMP) < 0.05


def test_a_diffuse_object_shows_its_band_and_pupil():
    hologram = add_noise(off_axis_hologram(diffuse_field(), (0.3, -0.22)), 30, centred=True)
    carrier = find_sideband(hologram)
    np.testing.assert_allclose(carrier, (0.3, -0.22), atol=0.01)
    assert pupil_radius(hologram, carrier) == pytest.approx(0.12, abs=0.01)


@pytest.mark.parametrize("sideband", [(0.3, 0.25), (-0.3, -0.25)])
def test_the_twin_that_comes_to_a_focus_is_taken(sideband):
    field = Propagation((128, 128), **OPTICS).forward(shapes(128))
    hologram = off_axis_hologram(field, sideband, reference=5)
    result = ns.reconstruct_coherent(hologram, "angular-spectrum", shape=(128, 128), **OPTICS)
    assert snr(shapes(128), np.abs(result.data) / 5) > 15


def test_a_lensless_fourier_hologram_is_transformed():
    spectrum = np.exp(-2j * np.pi * 0.04 * X) + 0.5 * np.exp(2j * np.pi * 8 / 150 * X)
    hologram = off_axis_hologram(spectrum, (0.25, 0.3), reference=9)
    magnitude = np.abs(ns.reconstruct_coherent(hologram, "fourier", sideband=(0.25, 0.3)).data)
    row, column = np.array(magnitude.shape) // 2
    assert magnitude[row, column - 8] / magnitude[row, column + 6] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    "image", [np.ones(SHAPE), skimage.data.camera(), np.random.default_rng(0).random(SHAPE), Y[:5]]
)
def test_an_image_without_fringes_is_refused(image):
    with pytest.raises(ValueError, match="fringes"):
        ns.reconstruct_coherent(image + 1.0, "angular-spectrum")


def test_the_real_cell_is_a_smooth_hill(real_data):
    with np.load(real_data / "holo-qpretrieve/hologram_cell.npz") as file:
        result = ns.reconstruct_coherent(
            file["data"], "angular-spectrum", background=file["bg_data"], unwrap=True
        )
    phase = result.extras["phase"]
    assert 3.5 < phase[20:30, 20:30].mean() - np.median(phase) < 5
    assert np.median(np.abs(np.diff(phase))) < 0.1


def test_the_real_horse_loses_speckle(real_data):
    hologram = iio.imread(real_data / "holo-pydhm/horse.bmp")
    assert speckle_contrast(np.abs(ns.reconstruct_coherent(hologram, **HORSE).data)) < 0.25


def test_the_real_chart_comes_into_focus(real_data):
    hologram = iio.imread(real_data / "holo-pydhm/usaf_plus3cm.tif")
    focused, recorded = (
        ns.reconstruct_coherent(hologram, **CHART | {"distance": z}, tau=0).data for z in (3e4, 0)
    )
    assert sharpness(focused) > 1.1 * sharpness(recorded)
