import numpy as np
import pytest

from napari_sparse.solvers.plate import Plate


@pytest.mark.parametrize("shape", [(4, 4), (5, 40), (23, 31)])
def test_the_plate_balances_its_force(shape, rng):
    plate = Plate(shape, 1)
    bending, tension, springs = 10 ** rng.uniform(-3, 1, (3, *shape))
    force = rng.normal(size=shape)
    plate.expand = lambda coefficients, shape: coefficients.reshape(shape)
    u = plate.solver(bending, tension, springs, [np.zeros(shape)])(force)

    def laplacian(x):
        return sum(np.roll(x, by, axis) - x for by in (-1, 1) for axis in (0, 1))

    balance = laplacian(bending * laplacian(u)) + springs * u
    for axis in 0, 1:
        pull = tension * (np.roll(u, -1, axis) - u)
        balance += np.roll(pull, 1, axis) - pull
    np.testing.assert_allclose(balance, plate.gather(force), atol=1e-5)
