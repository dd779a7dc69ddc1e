import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_sparse.core.threads import limit_threads
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Mirrored, Periodic
from tests.helpers import assert_adjoint, random_array

shapes = st.lists(st.integers(1, 7), min_size=1, max_size=3).map(tuple)
kinds = st.sampled_from([Stencil.gradient, Stencil.hessian])
SPACING = (2.0, 0.5, 1.25)


def numpy_twin(stencil, x):
    padded = np.pad(x, 1, "wrap" if stencil.periodic else "edge")

    def shifted(offset):
        return padded[tuple(slice(1 + d, 1 + d + n) for d, n in zip(offset, x.shape, strict=True))]

    return np.stack([sum(w * shifted(d) for d, w in taps.items()) for taps in stencil.components])


@given(shapes, kinds, st.booleans())
def test_kernels_match_numpy_and_are_adjoint(shape, kind, periodic):
    stencil = kind(SPACING[: len(shape)], periodic=periodic)
    x = random_array(shape)
    np.testing.assert_allclose(stencil.forward(x), numpy_twin(stencil, x), atol=1e-4)
    assert_adjoint(stencil.forward, stencil.adjoint, (2, *shape))


@given(shapes, kinds, st.sampled_from([Periodic, Mirrored]))
def test_symbol_diagonalises_the_normal_operator(shape, kind, basis_type):
    basis = basis_type(shape)
    stencil = kind(SPACING[: len(shape)], periodic=basis.periodic)
    x = random_array(shape)
    expected = stencil.adjoint(stencil.forward(x))
    np.testing.assert_allclose(basis.filter(x, stencil.symbol(basis)), expected, atol=2e-3)


def test_gradient_of_a_ramp_respects_spacing_and_skips_infinite_axes():
    z, y, x = np.indices((3, 5, 6), np.float32)
    slopes = Stencil.gradient((np.inf, 2.0, 0.5), periodic=False).forward(7 * z + 4 * y + x)
    assert slopes[:, 1, 2, 2] == pytest.approx([2, 2])


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("width", [15, 16, 17, 32, 33, 47, 64])
def test_rows_of_any_width_join_their_vectors(width, periodic):
    stencil = Stencil.hessian(SPACING, periodic=periodic)
    x, gain = random_array((3, 4, width)), random_array((3, 4, width), seed=2)
    np.testing.assert_allclose(stencil.forward(x), numpy_twin(stencil, x), atol=1e-4)
    assert_adjoint(
        lambda x: gain * stencil.forward(x), lambda v: stencil.adjoint(v, gain), (2, *x.shape)
    )


def test_the_adjoint_fills_any_image_that_fits():
    stencil, field = Stencil.gradient((1, 1), periodic=True), random_array((2, 5, 6))
    out = np.empty((6, 5)).T
    np.testing.assert_array_equal(stencil.adjoint(field, out=out), stencil.adjoint(field))
    with pytest.raises(ValueError, match="does not fit"):
        stencil.adjoint(field, out=out.T)


@limit_threads(2)
def test_slabs_join_on_a_large_image():
    stencil = Stencil.hessian((1, 1), periodic=True)
    x = random_array((451, 399))
    np.testing.assert_allclose(stencil.forward(x), numpy_twin(stencil, x), atol=1e-4)
    assert_adjoint(stencil.forward, stencil.adjoint, x.shape)
