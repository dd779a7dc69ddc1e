import numpy as np
import pytest

from napari_sparse import train_dictionary
from napari_sparse.priors.dictionaries.atoms import PRIORS, normalised
from napari_sparse.solvers.training import matching_pursuit, train_patches
from tests.helpers import random_array


def sparse_weights(rng, count, atoms, sparsity):
    used = rng.random((count, atoms)).argsort(axis=1) < sparsity
    return (used * rng.choice([-1, 1], used.shape) * rng.uniform(1, 2, used.shape)).astype("f4")


def test_matching_pursuit_finds_sparse_codes(rng):
    atoms, codes = normalised(random_array((40, 200))), sparse_weights(rng, 50, 40, 3)
    assert matching_pursuit(atoms, codes @ atoms, 4) == pytest.approx(codes, abs=1e-3)


def test_k_svd_finds_the_atoms_that_made_the_patches(rng):
    true, first = (normalised(random_array((24, 6, 6), seed=seed), 36) for seed in (0, 1))
    patches = np.tensordot(sparse_weights(rng, 1200, 24, 4), true, 1)
    found = train_patches(list(patches), first, 36, 40)
    matches = np.abs(np.einsum("ayx,byx->ab", true, found)).max(axis=1)
    assert np.mean(matches > 0.99) >= 0.8


@pytest.mark.parametrize("prior", PRIORS)
def test_atoms_take_on_the_direction_of_the_examples(rng, prior):
    stripes = [np.tile(rng.standard_normal(width).cumsum(), (24, 1)) for width in (40, 57)]
    options = {"prior": prior, "atom_shape": (5, 5), "atom_count": 4, "max_iter": 8}
    dictionary = train_dictionary(stripes, **options)
    down, across = (np.sum(np.diff(dictionary.atoms, axis=a) ** 2, (1, 2)) for a in (1, 2))
    assert dictionary.prior == prior
    assert (down < 0.01 * across).any()
    brighter = train_dictionary([1024 * each for each in stripes], **options)
    assert brighter.atoms == pytest.approx(dictionary.atoms, abs=1e-3)


@pytest.mark.parametrize("prior", PRIORS)
def test_cubes_give_3d_atoms(rng, prior):
    cubes = rng.integers(0, 255, (2, 3, 13, 17), np.uint8)
    atoms = train_dictionary(
        cubes, prior=prior, atom_shape=(3, 4, 5), atom_count=6, max_iter=2
    ).atoms
    assert atoms.shape == (6, 3, 4, 5)
    assert np.sum(atoms**2, axis=(1, 2, 3)) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("images", "options", "cause"),
    [
        (np.ones((9, 9)), {}, "blank"),
        ([], {}, "blank"),
        (np.eye(9), {"atom_shape": (3, 3, 3)}, "3 axes"),
        (np.eye(9), {"atom_shape": (12, 3)}, "do not fit"),
        (np.eye(9), {"atom_shape": (1, 1)}, "more than one pixel"),
        (np.eye(9), {"prior": "tv"}, "prior"),
    ],
)
def test_bad_examples_are_refused(images, options, cause):
    with pytest.raises(ValueError, match=cause):
        train_dictionary(images, **options)
