import numpy as np
import pytest

from napari_sparse.priors.potentials import Laplace, Student, Tabulated
from tests.helpers import assert_prox


@pytest.mark.parametrize("potential", [Laplace(), Student(0.1), Student(2), Tabulated(np.sqrt)])
@pytest.mark.parametrize("magnitude", [0.0, 0.05, 0.7, 1.3, 2.0, 9.0])
def test_prox_is_the_global_minimum(potential, magnitude):
    assert_prox(
        lambda m: potential.prox(m, 0.3), lambda u: 0.3 * potential(abs(u)), np.array([magnitude])
    )


def test_a_table_knows_whether_its_potential_is_convex():
    assert Tabulated(np.abs).max_threshold == np.inf
    assert Tabulated(Student(0.5)).max_threshold == pytest.approx(Student(0.5).max_threshold, 0.05)


def test_a_potential_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="finite"):
        Tabulated(lambda m: np.full_like(m, np.nan))
