import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.core.settings import Auto, SolverSettings, option
from napari_sparse.methods.base import Method
from napari_sparse.methods.series import solve_series
from napari_sparse.solvers.run import Direct


class LevelSettings(SolverSettings):
    gain: float | Auto = option("auto", help="The range of the values.")
    floor: float | Auto = option("auto", help="The least value.", scope="frame")


class Level(Method):
    name = "level"
    settings = LevelSettings

    def start(self, data, settings, inputs):
        found = {"gain": float(np.ptp(data)), "floor": float(data.min())}
        choices = {k: v for k, v in found.items() if getattr(settings, k) == "auto"}
        taken = dict(settings) | choices
        run = Direct(lambda _: (data - taken["floor"]) / taken["gain"], 0, 1)
        run.choices = choices
        return run


def test_a_channel_shares_the_choices_of_a_typical_frame_but_not_those_of_frame_scope():
    ranges = np.array([[2, 20], [3, 30], [4, 40]]).reshape(3, 2, 1, 1)
    data = ranges * np.eye(4) + np.arange(6).reshape(3, 2, 1, 1)
    solved = list(solve_series(Level(), Dataset(data, "TCYX"), {}, {}))
    assert [at for at, _, leads in solved if leads] == [{"T": 1, "C": 0}, {"T": 1, "C": 1}]
    assert len(solved) == 6
    for at, result, _ in solved:
        np.testing.assert_allclose(result.data, np.eye(4) * (at["T"] + 2) / 3)
