"""A method whose answer is known, and small files for the real ones."""

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter, laplace, uniform_filter

from napari_sparse.core.dataset import Dataset
from napari_sparse.core.settings import Auto, SolverSettings, option
from napari_sparse.methods import get_method
from napari_sparse.methods.base import Input, Method
from napari_sparse.methods.series import solve_series
from napari_sparse.solvers.run import Direct

_QUICK = {"model": "tie", "prior": "tikhonov", "boundary": "periodic"}
OPTICS = {"z": [-2, 0, 2], "wavelength": 0.55, "pixel_size": 0.25, **_QUICK}
FLAGS = ["--z=-2,0,2", "--wavelength", "0.55", "--pixel-size", "0.25"]
FLAGS += [f"--{name}={value}" for name, value in _QUICK.items()]


class Blur(Method):
    """Gives τ times the local mean of the data over the flat field. Its τ is the data's maximum."""

    name = "blur"
    settings = SolverSettings
    inputs = (Input("flat", "A flat field.", aligned=True),)

    def __init__(self):
        self.started = 0

    def start(self, data, settings, inputs):
        if not np.isfinite(data).all():
            raise ValueError("Found NaN.")
        self.started += 1
        mean = uniform_filter(data / inputs.get("flat", 1), 5)
        chosen = float(data.max())
        run = Direct(lambda tau: tau * mean, chosen if settings.tau == "auto" else settings.tau, 1)
        run.automatic_tau = chosen if settings.tau == "auto" else None
        run.notes.append(f"The maximum is {chosen}.")
        return run


class TiledBlur(Blur):
    def halo(self, shape, settings, inputs):
        return (2,) * len(shape)


class LevelSettings(SolverSettings):
    floor: float | Auto = option("auto", help="The level to subtract.", scope="frame")


class Level(Method):
    """Gives the data less their floor, over τ. The floor is a frame's minimum, τ its range.

    It warns of a floor below zero.
    """

    name = "level"
    settings = LevelSettings

    def __init__(self):
        self.searches = 0

    def start(self, data, settings, inputs):
        low, high = inputs.get("range", (float(data.min()), float(data.max())))
        floor = low if settings.floor == "auto" else settings.floor
        tau = high - low if settings.tau == "auto" else settings.tau
        run = Direct(lambda tau: (data - floor) / tau, tau, 1)
        run.automatic_tau = tau if settings.tau == "auto" else None
        run.choices = {"floor": floor} if settings.floor == "auto" else {}
        self.searches += bool(run.choices)
        if floor < 0:
            run.warn(f"The floor is {floor:g}. Check the offset.", floor=0.0)
        return run

    def halo(self, shape, settings, inputs):
        return (0,) * len(shape)

    def sample(self, frame, settings, inputs):
        return {"range": (float(frame.min()), float(frame.max()))}


def ramps(floors, heights, size=8):
    """Return frames that each rise from their floor by their height."""
    ramp = np.linspace(0, 1, size**2, dtype=np.float32).reshape(size, size)
    return np.float32(floors)[..., None, None] + np.float32(heights)[..., None, None] * ramp


def defocus_stack(seed=0, shape=(48, 56)):
    """Return three noisy planes around two round cells."""
    rng = np.random.default_rng(seed)
    phase = np.zeros(shape)
    phase[shape[0] // 3, shape[1] // 4] = phase[2 * shape[0] // 3, 3 * shape[1] // 4] = 150
    curvature = laplace(gaussian_filter(phase, 5))
    planes = [1000 * (1 - 1.4 * z * curvature) for z in OPTICS["z"]]
    return rng.normal(planes, 2).astype(np.float32)


def save(path, data, axes):
    """Write a TIFF without calibration."""
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, data, photometric="minisblack", metadata={"axes": axes})
    return path


def as_a_series(stacks):
    """Return the phase of each stack, as the functions' loop over a series gives it."""
    solved = solve_series(get_method("phase"), Dataset(np.array(stacks), "TZYX"), OPTICS, {})
    return [result.data for _, result, _ in sorted(solved, key=lambda each: each[0]["T"])]


def save_stacks(folder, count):
    return [save(folder / f"s{i}.tif", defocus_stack(i), "ZYX") for i in range(count)]
