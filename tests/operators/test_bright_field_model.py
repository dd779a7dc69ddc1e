import numpy as np
import pytest
from scipy import ndimage

from napari_sparse.operators.bright_field import Optics
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.imaging import Imaging
from napari_sparse.simulate.bright_field import BrightField
from napari_sparse.simulate.phase import dish, round_cell

PHASE = dish((96, 96), 0.3, lambda rng: round_cell(12, 3, rng))[0]
SCOPE = BrightField((-4, 0, 2), 0.5, 0.25, na=0.5, condenser_na=0.35, oversampling=1)
OPTICS, DEFOCUS = Optics(2, 0.25, 0.175), 8 * np.pi * np.array(SCOPE.z)


def model(rings=0):
    return Imaging(Periodic(PHASE.shape), OPTICS, DEFOCUS, OPTICS.weak_table(DEFOCUS), rings)


def test_more_modes_come_closer_to_abbes_sum():
    exact, still = SCOPE.light(PHASE), np.zeros((3, 2))
    one, many = (
        np.std(model(rings).forward(np.stack([PHASE, 0 * PHASE]), still, PHASE.shape) - exact)
        / exact.std()
        for rings in (0, 2)
    )
    assert many < min(0.1, 0.6 * one)


def test_every_second_pixel_shows_a_smooth_specimen_alike():
    x = np.stack([ndimage.gaussian_filter(PHASE, 3, mode="wrap"), 0 * PHASE])
    shifts = np.full((3, 2), 0.7)
    coarse = Imaging(Periodic((48, 48)), OPTICS, DEFOCUS, OPTICS.weak_table(DEFOCUS), step=2)
    np.testing.assert_allclose(
        coarse.forward(x[:, ::2, ::2].copy(), shifts, (48, 48)),
        model().forward(x, shifts, PHASE.shape)[:, ::2, ::2],
        atol=5e-3,
    )


def test_the_adjoint_gives_the_gradient(rng):
    imaging, shifts, weights = model(), rng.normal(size=(3, 2)), rng.normal(size=(3, 80, 72))
    x = np.stack([PHASE, -0.1 * PHASE])
    step = ndimage.gaussian_filter(rng.normal(0, 0.05, x.shape), (0, 1, 1)).astype(np.float32)
    above, below, _ = (imaging.forward(each, shifts, (80, 72)) for each in (x + step, x - step, x))
    slope = np.sum(imaging.adjoint(weights.astype(np.float32), 0 * imaging.spectra) * step)
    assert slope == pytest.approx(np.sum((above - below) * weights) / 2, rel=0.01)
