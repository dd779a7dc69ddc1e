import base64
import zlib

import numpy as np
import pytest

from napari_sparse import Dictionary, read
from napari_sparse.priors.dictionaries.atoms import FORMAT_KEY, cosine_atoms, edge_atoms

# A file as format 1 wrote it. Every later version must read it: never regenerate it.
FORMAT_1 = """
eNoL8GZm0WWAAEWGJRvnr/oPBTIMIgx5iQWJRZnxxUCyODU+JTO5JDM/L7GoUi+voJKRQYChA6oTRk/2C/UNiGRkKGOoVk9J
LU4uUrdSULfJtFDXUVBPyy8qKUrMi88vSkkFibsl5hSnAsWLMxILUoF8DU0dhVoFigAXI9QdASi+0tr8dh3MV5xAXxUUZeYX
wbywB6psD14vhBqa0scPXMlAN+QDcR4QlwExyBspQJwJxCC5EigbpiYRiIuAuBLD27I58YuRvZ1Ykp9bDPP2BqiyDXi9nWZC
lK+NdBSAyJgCz3NBXNFgDyQcgAiIG4B4ARAfAOIHQMzgyMAgAMQKQGzgGODNyKTLjJpyO6ApUYYBARrASQJfOkY3CZRa9kAT
BCeKSdeAJDztoGsDhfYGaICiajsLdAI87AO8WdlAwsxAuANI72AC8QCGkL2p
"""


def test_a_file_of_format_1_is_read(tmp_path):
    path = tmp_path / "frozen.npz"
    path.write_bytes(zlib.decompress(base64.b64decode(FORMAT_1)))
    dictionary = Dictionary.load(path)
    assert dictionary.prior == "conv-dictionary"
    assert dictionary.atoms.tolist() == [[[0, 1, 2], [3, 4, 5]], [[6, 7, 8], [9, 10, 11]]]


@pytest.mark.parametrize("name", ["atoms.npz", "atoms.dictionary"])
def test_atoms_come_back_from_the_name_they_were_saved_under(tmp_path, rng, name):
    dictionary = Dictionary(rng.random((5, 2, 3, 4)), "patch-dictionary")
    dictionary.save(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert np.array_equal(Dictionary.load(tmp_path / name), dictionary.atoms)


@pytest.mark.parametrize("reader", [Dictionary.load, read])
def test_a_newer_format_and_pickles_are_refused(tmp_path, reader):
    path = tmp_path / "atoms.npz"
    np.savez(path, **{FORMAT_KEY: 2})
    with pytest.raises(ValueError, match="format 2"):
        reader(path)
    np.savez(path, **{FORMAT_KEY: 1}, prior="conv-dictionary", atoms=np.ones((1, 2, 2), object))
    with pytest.raises(ValueError, match="not a dictionary file"):
        reader(path)


def test_missing_and_cut_files_are_named(tmp_path):
    path = tmp_path / "atoms.npz"
    with pytest.raises(ValueError, match="Cannot read"):
        Dictionary.load(path)
    Dictionary(np.ones((1, 2, 2)), "conv-dictionary").save(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        Dictionary.load(path)


@pytest.mark.parametrize(
    ("atoms", "prior", "cause"),
    [
        (np.ones((4, 4)), "conv-dictionary", "count, y, x"),
        (np.zeros((2, 4, 4)), "conv-dictionary", "all zero"),
        (np.full((2, 4, 4), np.nan), "conv-dictionary", "NaN"),
        (np.ones((2, 4, 4)), "tv", "not 'tv'"),
    ],
)
def test_bad_atoms_are_refused(atoms, prior, cause):
    with pytest.raises(ValueError, match=cause):
        Dictionary(atoms, prior)


def test_untrained_atoms_have_unit_norm_and_cosines_are_a_basis():
    cosines = cosine_atoms((2, 3, 4), 22, flat=12).reshape(22, -1)
    assert cosines @ cosines.T == pytest.approx(np.eye(22), abs=1e-6)
    assert cosines.reshape(-1, 12).sum(axis=1) == pytest.approx(0, abs=1e-6)
    for atoms in cosine_atoms((4, 4), 40, flat=16), edge_atoms((3, 7, 8), 8), edge_atoms((5, 5), 1):
        assert np.linalg.norm(atoms.reshape(len(atoms), -1), axis=1) == pytest.approx(1, abs=1e-6)
