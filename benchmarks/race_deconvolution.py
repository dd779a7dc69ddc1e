"""Our transforms against SciPy's, TV against SCICO, SPORCO and PyProximal, and Richardson-Lucy."""

import contextlib
import time
from importlib.util import find_spec

import numpy as np
import scipy.fft
from skimage import restoration

import napari_sparse as ns
from benchmarks.common import fft_pair, picture, seconds, table
from benchmarks.tv_solvers import PEERS, TAU, ours
from napari_sparse.core.vectors import LANES, WIDE_REGISTERS
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.fourier import Mirrored, Periodic, fft2, ifft2
from napari_sparse.simulate.deconvolution import specimen
from napari_sparse.simulate.measures import add_noise
from napari_sparse.solvers.richardson_lucy import RichardsonLucy

WITHIN, MOST_STEPS, ROUNDS = 1e-3, 2000, 5
SIZES = (512, 512), (2048, 2048), (64, 256, 256)


class Finished(Exception):
    pass


def label(shape):
    return "×".join(map(str, shape))


def transform_leads(shape):
    """Return SciPy's time over ours for each kind of transform, there and back."""
    x = np.random.default_rng(0).random(shape, np.float32)
    periodic, mirrored, z = Periodic(shape), Mirrored(shape), x.astype(np.complex64)
    response, fft = periodic.forward(x), scipy.fft

    def scipy_filter():
        spectrum = fft.rfftn(x)
        spectrum *= response
        fft.irfftn(spectrum, shape)

    pairs = [
        (
            lambda: fft.irfftn(fft.rfftn(x), shape),
            lambda: periodic.inverse(periodic.forward(x), overwrite=True),
        ),
        (scipy_filter, lambda: periodic.filter(x, response)),
        (
            lambda: fft.idctn(fft.dctn(x, norm="ortho"), norm="ortho", overwrite_x=True),
            lambda: mirrored.inverse(mirrored.forward(x), overwrite=True),
        ),
        (lambda: fft.ifft2(fft.fft2(z), overwrite_x=True), lambda: ifft2(fft2(z), overwrite=True)),
    ]
    with fft.set_workers(-1):
        return [seconds(theirs) / seconds(own) for theirs, own in pairs]


def transforms(sizes=((64, 64), (520, 696), *SIZES)):
    rows = [[label(shape), *transform_leads(shape)] for shape in sizes]
    how = f"Ours run in {LANES} lanes" if WIDE_REGISTERS else "Without AVX2, ours are SciPy's"
    return f"""### Transforms

SciPy's time over ours, there and back, in single precision on all cores. {how}.

{table(["Size", "Real FFT", "Filter", "Cosine", "Complex, 2D"], rows)}"""


def follow(solve, image, psf, penalty, done):
    """Step until ``done(steps, get)``, and return the time of each step, without that of `done`."""
    times, start = [], time.perf_counter()

    def watch(get):
        nonlocal start
        times.append(time.perf_counter() - start)
        if done(len(times), get):
            raise Finished
        start = time.perf_counter()

    with contextlib.suppress(Finished):
        solve(image, psf, penalty, watch)
    return times


class Tile:
    """A small periodic problem. Repeated to any size, it takes every peer the same steps."""

    def __init__(self, ndim):
        truth = picture("camera", 128) if ndim == 2 else specimen((16, 64, 64))
        self.psf, self.support = ns.psf.gaussian((9,) * ndim, 4), Support(truth.shape)
        self.transfer = self.support.transfer(self.psf)
        self.image = add_noise(self.support.filter(truth, self.transfer), 30, centred=True)
        follow(ours, self.image, self.psf, None, self.set_goal)
        self.steps = {name: self.tune(f) for name, f in PEERS.items() if find_spec(f.__name__)}

    def set_goal(self, steps, get):
        if steps == MOST_STEPS:
            self.goal = (1 + WITHIN) * self.objective(get)
        return steps == MOST_STEPS

    def repeated(self, shape):
        return np.tile(self.image, np.floor_divide(shape, self.image.shape))

    def objective(self, get):
        x = get()[tuple(map(slice, self.image.shape))]
        slope = np.sqrt(sum((np.roll(x, -1, axis) - x) ** 2 for axis in range(x.ndim)))
        misfit = self.support.filter(x, self.transfer) - self.image
        return np.sum(misfit**2 / 2 + TAU * slope, dtype=float)

    def count(self, solve, image, penalty, limit=MOST_STEPS):
        def done(steps, get):
            return steps >= limit or self.objective(get) <= self.goal

        return len(follow(solve, image, self.psf, penalty, done))

    def tune(self, solve):
        """Return the fewest steps and their penalty, by factors of two from 20τ."""
        best = self.count(solve, self.image, 20 * TAU), 20 * TAU
        for factor in 2, 0.5:
            while (steps := self.count(solve, self.image, best[1] * factor, best[0])) < best[0]:
                best = steps, best[1] * factor
        return best

    def times(self, solve, image, penalty, count):
        return follow(solve, image, self.psf, penalty, lambda steps, _: steps >= count)


def total_variation(sizes=SIZES):
    tiles, rows, leads = {ndim: Tile(ndim) for ndim in {len(shape) for shape in sizes}}, [], []
    for shape in sizes:
        tile, size, pair = tiles[len(shape)], label(shape), fft_pair(shape)
        image = tile.repeated(shape)
        count = tile.count(ours, image, None)
        runs, timings = [], {name: [] for name in tile.steps}
        for _ in range(ROUNDS):
            runs.append(tile.times(ours, image, None, count))
            for name, (_, penalty) in tile.steps.items():
                timed = 4 if image.size > 1e6 else 20
                timings[name] += tile.times(PEERS[name], image, penalty, timed)[1:]
        runs = np.array(runs)
        step, total = np.median(runs[:, 1:]), np.median(runs.sum(1))
        rows.append([size, "napari-sparse", 1e3 * step, step / pair, count, total])
        others = []
        for name in PEERS:
            if name not in tile.steps:
                rows.append([size, name, "not installed", "", "", ""])
                continue
            steps, each = tile.steps[name][0], np.median(timings[name])
            others.append(steps * each)
            shown = f"over {steps}" if steps == MOST_STEPS else steps
            rows.append([size, name, 1e3 * each, each / pair, shown, steps * each])
        if others:
            best, basis = min(others), Periodic(shape)
            bare = seconds(lambda x=image, b=basis: b.inverse(b.forward(x), overwrite=True))
            leads.append([size, best / total, best / (count * step), best / (count * bare)])
    header = ["Size", "Solver", "Step (ms)", "FFT pairs", "Steps to 0.1%", "Time to 0.1% (s)"]
    targets = [
        "Size",
        "Lead (target 5)",
        "Without our set-up",
        "With only our transforms in a step",
    ]
    return f"""### TV

All minimise the same periodic objective in float32: a Gaussian blur of width 9 and σ = 4, BSNR
30 dB, τ = {TAU}. The image repeats a tile of 128² or 16×64×64. The peers' steps are counted on the
tile and timed at full size, each peer's penalty is tuned for the fewest steps, and its set-up is
not counted. Ours is a whole run at full size, untuned, with the set-up. The solvers take
{ROUNDS} turns, and the medians count. SCICO's step is compiled as a whole and over-relaxed, as
SPORCO's is. PyProximal runs its primal-dual solver with an exact FFT prox. The target for our step
is at most 1.2 of SciPy's FFT pairs.

{table(header, rows, 2)}

Against the fastest peer, to 0.1%:

{table(targets, leads)}

A tuned peer needs no more steps than we do, so the lead is that of one step. At 512² a peer's
arrays fit in the cache too, and our passes are too short to share between threads."""


def richardson_lucy(shape=SIZES[-1], steps=10):
    psf = ns.psf.gaussian((15, 15, 15), 2)
    image = np.random.default_rng(0).poisson(100, shape).astype(np.float32)

    def own(boundary):
        options = {"prior": "richardson-lucy", "max_iter": steps, "tol": 0}
        return lambda x: ns.deconvolve(x, psf, boundary=boundary, **options)

    def red_lionfish(x):
        import RedLionfishDeconv

        RedLionfishDeconv.doRLDeconvolutionFromNpArrays(x, psf, niter=steps, method="cpu")

    support, counts = Support(shape), image / image.mean()
    transfer = support.transfer(psf)
    solvers = {
        "napari-sparse, periodic": own("periodic"),
        "The same, its steps alone": lambda _: RichardsonLucy(
            support, transfer, counts, 0, 0
        ).solve(steps),
        "napari-sparse, unknown boundary": own("unknown"),
        "scikit-image (zero-padded)": lambda x: restoration.richardson_lucy(
            x, psf, steps, clip=False
        ),
    }
    if find_spec("RedLionfishDeconv"):
        solvers["RedLionfish on the CPU (periodic; target 2)"] = red_lionfish
    with scipy.fft.set_workers(-1):
        turns = [
            [seconds(lambda f=f: f(image), 1) for f in solvers.values()] for _ in range(ROUNDS)
        ]
    times = dict(zip(solvers, np.median(turns, axis=0), strict=True))
    first = times["napari-sparse, periodic"]
    rows = [[name, each, each / first] for name, each in times.items()]
    return f"""### Richardson-Lucy

One call of {steps} steps at {label(shape)}, with its set-up, on all cores. Ours also searches
for defects, measures the noise and computes the residual, which the peers do not.

{table(["Solver", "Time (s)", "Relative to the first row"], rows, 2)}"""


def report():
    parts = transforms(), total_variation(), richardson_lucy()
    return "\n\n".join(["## Deconvolution against peers", *parts])


if __name__ == "__main__":
    print(report())
