from typing import Literal

import numpy as np
import pytest

from napari_sparse.core.settings import Positive, SolverSettings, option


class Example(SolverSettings):
    z: tuple[float, ...] = option(help="Where the planes are.", unit="µm")
    size: Positive | None = option(None, help="A size.")
    prior: Literal["auto", "tv"] = option("auto", help="A prior.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give z in µm"),
        ({"z": [1], "sise": 2}, "Did you mean size"),
        ({"z": [1], "size": -1}, "size is -1, but should be greater than 0"),
        ({"z": [1], "tau": np.nan}, "finite"),
        ({"z": [1], "prior": "l7"}, "'auto' or 'tv'"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Example.create(options)


def test_values_survive_the_trip_through_text():
    settings = Example.create({"z": np.array([-2, 0.5]), "tau": np.float32(0.25)})
    texts = {each: each.format(getattr(settings, each.name)) for each in Example.options()}
    assert Example.create({each.name: each.parse(text) for each, text in texts.items()}) == settings


@pytest.mark.parametrize("z", [range(10**12), np.zeros(10**6), [[0] * 1000] * 1000])
def test_an_absurd_number_of_values_is_refused(z):
    with pytest.raises(ValueError, match="z has more than 100,000 values"):
        Example.create({"z": z})
