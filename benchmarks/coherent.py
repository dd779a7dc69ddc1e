"""Coherent imaging: the holography experiment of Çetin, Karl and Willsky (2006), and real data."""

import time

import imageio.v3 as iio
import numpy as np
import scipy.io
import skimage
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import picture, real_data, table
from napari_sparse.coherent import FourierHologram
from napari_sparse.methods.coherent import METHOD
from napari_sparse.priors.registry import Tv
from napari_sparse.simulate.coherent import band_limited, random_phase, shapes
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.regularised import solver_for

SIZE = 128
DECIBELS = 30

# The horse is sharp at 650 mm, not at the 450 mm of its source's example.
HORSE = {"operator": "fresnel", "wavelength": 0.633, "pixel_size": 5.0, "distance": 650e3}
CHART = {"operator": "angular-spectrum", "wavelength": 0.633, "pixel_size": 6.9, "distance": 30e3}
DISK = {
    "operator": "plane-wave",
    "frequency": 5e6,
    "bandwidth": 1e6,
    "sampling_rate": 20e6 / 3,
    "start_time": 9.95e-6,
    "pitch": 0.298e-3,
    "element_width": 0.262e-3,
    "sound_speed": 1480,
}


class PartsStep(DataStep):
    """ADMM's linear step for a Fourier hologram, on the real and imaginary parts as channels."""

    def __init__(self, operator, hologram):
        impulse = np.zeros(operator.input_shape)
        impulse[0, 0] = 1
        self.gram = np.fft.fft2(operator.normal(impulse)).real.round()
        self.back = np.fft.fft2(operator.adjoint(hologram))
        self.symbol = np.fft.fft2(-ndimage.laplace(impulse, mode="wrap")).real

    def solve(self, pull, penalty):
        spectrum = self.back + penalty * np.fft.fft2(pull[0] + 1j * pull[1])
        field = np.fft.ifft2(spectrum / (self.gram + penalty * self.symbol))
        return np.stack([field.real, field.imag]).astype(np.float32)


def smoothed_parts(truth, operator, hologram):
    """Return the best SNR of the magnitude that TV on the real and imaginary parts reaches."""
    step, prior = PartsStep(operator, hologram), Tv((1, 1), periodic=True)
    start = step.solve(np.zeros((2, *truth.shape)), 1e-3)
    runs = (solver_for(prior, step, start, tau, 1e-3) for tau in np.geomspace(1e-4, 0.1, 4))
    return max(snr(truth, np.hypot(*run.solve(100).estimate)) for run in runs)


def filtered(truth, magnitude):
    """Return the best SNR that TV denoising of the conventional magnitude reaches."""
    weights = np.geomspace(0.02, 0.64, 6)
    return max(snr(truth, skimage.restoration.denoise_tv_chambolle(magnitude, w)) for w in weights)


def speckle_row(name, truth):
    """Return one scene's row, and the number of steps in which a cost rose."""
    operator = band_limited(truth.shape)
    hologram = add_noise(operator.forward(random_phase(truth)), DECIBELS, seed=1)
    conventional = np.abs(operator.adjoint(hologram))
    ours, rises = [], 0
    for options in {}, {"potential": "saturating"}, {"potential": "log"}, {"shrinkage": 0}:
        costs = []
        result = ns.reconstruct_coherent(
            hologram, operator, callback=lambda run, seen=costs: seen.append(run.cost), **options
        )
        ours.append(snr(truth, np.abs(result.data)))
        rises += int(np.sum(np.diff(costs) > 0))
    plain = snr(truth, conventional)
    others = smoothed_parts(truth, operator, hologram), filtered(truth, conventional)
    return [name, plain, *others, *ours], rises


def two_points(gap, phase):
    """Return the dip between two points, conventionally and with D = I, and the peaks' distance."""
    operator = FourierHologram((64, 64), (8, 8))
    field = np.zeros((64, 64), complex)
    field[32, [30, 30 + gap]] = 1, np.exp(1j * np.radians(phase))
    hologram = add_noise(operator.forward(field), DECIBELS)
    ours = ns.reconstruct_coherent(hologram, operator, prior="sparse").data
    middle = 30 + gap // 2
    lines = np.abs(operator.adjoint(hologram))[32], np.abs(ours)[32]
    dips = [line[middle] / min(line[:middle].max(), line[middle + 1 :].max()) for line in lines]
    return *dips, int(middle + 1 + lines[1][middle + 1 :].argmax() - lines[1][:middle].argmax())


def speckle_contrast(magnitude):
    """Return the median of deviation over mean in windows of 7 × 7, over the bright parts."""
    mean = ndimage.uniform_filter(magnitude, 7)
    variance = np.maximum(ndimage.uniform_filter(magnitude**2, 7) - mean**2, 0)
    bright = mean > 0.4 * np.quantile(mean, 0.99)
    return float(np.median(np.sqrt(variance[bright]) / mean[bright]))


def real_rows():
    cases = []
    if folder := real_data("holo-pydhm"):
        cases.append(("horse", iio.imread(folder / "horse.bmp"), HORSE))
    if folder := real_data("us-pymust"):
        cases.append(
            ("ultrasound disk", scipy.io.loadmat(folder / "PWI_disk.mat")["RF"][..., 0], DISK)
        )
    for name, data, options in cases:
        before = METHOD.start(data, METHOD.settings.create({**options, "tau": 0}), {}).estimate
        start = time.perf_counter()
        result = ns.reconstruct_coherent(data, **options)
        seconds = time.perf_counter() - start
        contrasts = (speckle_contrast(np.abs(field)) for field in (before, result.data))
        yield name, "{} × {}".format(*before.shape), *contrasts, result.iterations, seconds


def report():
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIZE, SIZE), order=0)
    scenes = {"shapes": shapes(SIZE), "Shepp-Logan": phantom}
    scenes |= {name: picture(name, SIZE) for name in ("camera", "astronaut", "coins")}
    rows, rises = zip(*(speckle_row(*scene) for scene in scenes.items()), strict=True)
    header = ["Scene", "Conventional", "TV on Re and Im", "TV afterwards"]
    header += ["Ours", "saturating", "log", "shrinkage=0"]
    points = [(gap, phase, *two_points(gap, phase)) for gap in (6, 4) for phase in (0, 90, 180)]
    real = list(real_rows())
    real_header = ["Data", "Grid", "Contrast before", "Contrast after", "Steps", "Seconds"]
    return f"""## Coherent imaging

Each {SIZE}² scene has a uniformly random phase at each pixel. The data are the central 76% of its
Fourier hologram, with noise at {DECIBELS} dB. The table gives the magnitude's SNR in dB. Ours uses
the automatic τ, with the default options and with one of them changed; `shrinkage=0` is the cost
of Çetin, Karl and Willsky (2006). The two TV columns take the weight that scores best.

{table(header, rows)}

- Least gain over the conventional image: {min(r[4] - r[1] for r in rows):.1f} dB (target: 6).
- Least gain over TV on Re and Im: {min(r[4] - r[2] for r in rows):.1f} dB (target: clearly better).
- Steps in which the cost rose: {sum(rises)} (target: 0).

Two equal points are imaged at a resolution of 8 pixels, with `prior="sparse"`. The dip is the
magnitude midway between them over the lower peak; below 0.5 they are separated (the target).

{table(["Gap", "Phase (°)", "Conventional dip", "Our dip", "Our gap"], points, 2)}

On real data, speckle contrast is the magnitude's deviation over its mean in 7 × 7 windows.

{table(real_header, real, 2) if real else "The real data sets were not found."}"""


if __name__ == "__main__":
    print(report())
