import numpy as np
import pytest

from napari_sparse.operators.fourier import Mirrored, Periodic
from napari_sparse.operators.leray import project_periodic
from napari_sparse.operators.masked import MaskedDifferences, derivative
from napari_sparse.operators.meyer import MeyerFrame, WalledMeyerFrame
from tests.helpers import assert_adjoint, random_array


@pytest.mark.parametrize("basis", [Periodic, Mirrored])
@pytest.mark.parametrize("shape", [(32, 37), (9, 16, 12)])
def test_frame_is_tight(basis, shape):
    frame = MeyerFrame(basis(shape), (1, 1.5, 1)[: len(shape)], 3)
    field = random_array((2, *shape))
    coefficients = frame.forward(field)
    assert np.linalg.norm(coefficients) == pytest.approx(np.linalg.norm(field), rel=1e-5)
    np.testing.assert_allclose(frame.adjoint(coefficients), field, atol=1e-5)
    assert_adjoint(frame.forward, frame.adjoint, field.shape)


def test_walled_frame_is_nearly_tight(rng):
    rows = [derivative(0, (1, 0)), derivative(0, (0, 1))]
    domain = np.hypot(*np.indices((24, 24)) - 12) < 11
    frame = WalledMeyerFrame(MaskedDifferences(rows, 1, domain, (False, False)))
    field = random_array((1, 24, 24)) * domain
    assert np.linalg.norm(frame.adjoint(frame.forward(field)) - field) < 0.02 * np.linalg.norm(
        field
    )
    assert_adjoint(frame.forward, frame.adjoint, field.shape)


def test_leray_projection_is_orthogonal_and_removes_the_divergence():
    steps, field = (1.0, 2.0, 0.5), random_array((3, 8, 9, 10))
    projected = project_periodic(field, steps)
    waves = np.ix_(*map(np.fft.fftfreq, field.shape[1:], steps))
    divergence = sum(wave * np.fft.fftn(part) for wave, part in zip(waves, projected, strict=True))
    assert np.abs(np.fft.ifftn(divergence)).max() < 1e-6
    np.testing.assert_allclose(project_periodic(projected, steps), projected, atol=1e-5)
    assert_adjoint(*[lambda x: project_periodic(x, steps)] * 2, field.shape)
