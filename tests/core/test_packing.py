import json

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from napari_sparse.core.packing import pack, unpack


@pytest.mark.parametrize("dtype", ["?", "u2", ">f4", "f8", "c8"])
def test_arrays_survive_json_exactly(rng, dtype):
    array = (5 * rng.random((3, 4, 5))).astype(dtype).T
    np.testing.assert_array_equal(unpack(json.loads(json.dumps(pack(array)))), array)


@pytest.mark.parametrize("value", [np.ones(100), aslinearoperator(np.eye(2)), [[1], [1, 2]]])
def test_what_cannot_be_stored_is_recorded_without_values(value):
    packed = pack(value, limit=100)
    assert packed
    assert unpack(packed) is None


@pytest.mark.parametrize(
    "damage", [{"data": "AAAA"}, {"shape": [2]}, {"shape": [10**6] * 2}, {"dtype": "object"}]
)
def test_damage_is_named(damage):
    with pytest.raises(ValueError, match="damaged"):
        unpack({**pack(np.ones(3)), **damage})
