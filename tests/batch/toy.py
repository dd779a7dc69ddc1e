"""A method whose answer is known, and small files for the real ones."""

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter, laplace, uniform_filter

from napari_sparse.core.settings import SolverSettings
from napari_sparse.methods.base import Input, Method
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


def save_stacks(folder, count):
    return [save(folder / f"s{i}.tif", defocus_stack(i), "ZYX") for i in range(count)]
