"""TV deconvolution against SCICO, SPORCO and PyProximal; Richardson-Lucy against two more.

Each TV contestant is ``solve(image, psf, penalty, watch)``. It calls ``watch(get)`` after each
step, where ``get()`` returns the estimate, and runs until that raises `Finished`.
"""

import contextlib
import time
from importlib.util import find_spec

import numpy as np
import scipy.fft
from skimage import restoration

import napari_sparse as ns
from benchmarks.common import fft_pair, picture, seconds, table
from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.operators.convolution import Support
from napari_sparse.simulate.deconvolution import specimen
from napari_sparse.simulate.measures import add_noise

TAU, WITHIN, MOST_STEPS = 3e-4, 1e-3, 2000
SIZES = (512, 512), (2048, 2048), (64, 256, 256)


class Finished(Exception):
    pass


def ours(image, psf, penalty, watch):
    settings = METHOD.settings(prior="tv", tau=TAU, boundary="periodic", noise="gaussian", tol=0)
    run = METHOD.start(image, settings, {"psf": psf})
    run.solve(10**6, lambda run: watch(lambda: run.estimate))


def scico(image, psf, penalty, watch):
    import jax
    from scico import functional, linop, loss
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    y, centre = jax.numpy.asarray(image), [n // 2 for n in psf.shape]
    blur = linop.CircularConvolve(jax.numpy.asarray(psf), image.shape, h_center=centre)
    solver = ADMM(
        f=loss.SquaredL2Loss(y, blur),
        g_list=[TAU * functional.L21Norm()],
        C_list=[linop.FiniteDifference(image.shape, circular=True)],
        rho_list=[penalty],
        alpha=1.8,
        x0=y,
        subproblem_solver=CircularConvolveSolver(),
    )

    @jax.jit
    def step(state):
        solver.x, solver.z_list, solver.u_list = state
        solver.step()
        return solver.x, solver.z_list, solver.u_list

    state = solver.x, solver.z_list, solver.u_list
    while True:
        state = jax.block_until_ready(step(state))
        watch(lambda x=state[0]: np.asarray(x))


def sporco(image, psf, penalty, watch):
    from sporco.admm.tvl2 import TVL2Deconv

    # It takes backward differences, and a kernel that starts at the origin: flip, and roll.
    axes, kernel = tuple(range(image.ndim)), np.flip(psf)
    data = np.roll(np.flip(image), [n // 2 for n in psf.shape], axes)
    options = {
        "MaxMainIter": 10**6,
        "rho": penalty,
        "RelaxParam": 1.8,
        "FastSolve": True,
        "AutoRho": {"Enabled": False},
        "Callback": lambda solver: watch(lambda: np.flip(solver.X)),
    }
    TVL2Deconv(kernel, data, TAU, TVL2Deconv.Options(options), axes=axes).solve()


def pyproximal(image, psf, penalty, watch):
    import pylops
    import pyproximal

    shape, support = image.shape, Support(image.shape)
    transfer = support.transfer(psf)
    # Its own least-squares prox is iterative for an image; this exact one is much faster.
    primal = np.float32(1 / (4 * image.ndim * penalty))
    back, gain = (
        primal * transfer.conj() * support.forward(image),
        1 / (1 + primal * abs(transfer) ** 2),
    )

    class Fit(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            spectrum = scipy.fft.rfftn(x.reshape(shape), workers=-1)
            return scipy.fft.irfftn((spectrum + back) * gain, shape, workers=-1).ravel()

    same = pylops.Identity(shape, dtype="float32")
    shifts = [pylops.Roll(shape, axis, -1, dtype="float32") for axis in range(image.ndim)]
    pyproximal.optimization.primaldual.PrimalDual(
        Fit(),
        pyproximal.L21(image.ndim, TAU),
        pylops.VStack([shift - same for shift in shifts], dtype="float32"),
        image.ravel(),
        tau=primal,
        mu=np.float32(penalty),
        niter=10**5,
        callback=lambda x: watch(lambda: x.reshape(shape)),
    )


PEERS = {"SCICO": scico, "SPORCO": sporco, "PyProximal": pyproximal}


def follow(solve, image, psf, penalty, measure, done):
    """Return ``measure(get)`` of each step, until `done` accepts the list."""
    values = []

    def watch(get):
        values.append(measure(get))
        if done(values):
            raise Finished

    with contextlib.suppress(Finished):
        solve(image, psf, penalty, watch)
    return values


class Tile:
    """A small periodic problem. Repeated to any size, it takes every solver the same steps."""

    def __init__(self, ndim):
        truth = picture("camera", 128) if ndim == 2 else specimen((16, 64, 64))
        self.psf, self.support = ns.psf.gaussian((9,) * ndim, 4), Support(truth.shape)
        self.transfer = self.support.transfer(self.psf)
        self.image = add_noise(self.support.filter(truth, self.transfer), 30, centred=True)
        values = follow(ours, self.image, self.psf, None, self.objective, lambda v: len(v) > 1000)
        self.goal = (1 + WITHIN) * min(values)
        self.steps = {"ours": (self.count(ours, None, MOST_STEPS), None)}
        for name, solve in PEERS.items():
            if find_spec(solve.__name__):
                self.steps[name] = self.tune(solve)

    def objective(self, get):
        x = get()
        slope = np.sqrt(sum((np.roll(x, -1, axis) - x) ** 2 for axis in range(x.ndim)))
        misfit = self.support.filter(x, self.transfer) - self.image
        return np.sum(misfit**2 / 2 + TAU * slope, dtype=float)

    def count(self, solve, penalty, limit):
        def done(values):
            return values[-1] <= self.goal or len(values) >= limit

        return len(follow(solve, self.image, self.psf, penalty, self.objective, done))

    def tune(self, solve):
        """Return the fewest steps and their penalty, by factors of two from 20τ."""
        best = self.count(solve, 20 * TAU, MOST_STEPS), 20 * TAU
        for factor in 2, 0.5:
            while (steps := self.count(solve, best[1] * factor, best[0])) < best[0]:
                best = steps, best[1] * factor
        return best

    def times(self, solve, shape, penalty, steps):
        """Return the time to the first step, and that of a later one."""
        image = np.tile(self.image, np.floor_divide(shape, self.image.shape))
        start = time.perf_counter()
        ticks = follow(
            solve, image, self.psf, penalty, lambda _: time.perf_counter(), lambda v: len(v) > steps
        )
        return ticks[0] - start, float(np.median(np.diff(ticks)))


def transforms(shape):
    """Return the time of the two transforms in our step, which allocate less than an FFT pair."""
    basis, x = Support(shape), np.random.default_rng(0).random(shape, np.float32)
    return seconds(lambda: basis.inverse(basis.forward(x), overwrite=True), 21)


def total_variation(sizes=SIZES):
    tiles, rows, leads = {ndim: Tile(ndim) for ndim in (2, 3)}, [], []
    for shape in sizes:
        tile, size, pair = tiles[len(shape)], "×".join(map(str, shape)), fft_pair(shape)
        first, step = tile.times(ours, shape, None, 20)
        count = tile.steps["ours"][0]
        total, solving = first + (count - 1) * step, count * step
        rows.append([size, "napari-sparse", 1e3 * step, step / pair, count, total])
        others = []
        for name, solve in PEERS.items():
            if name not in tile.steps:
                rows.append([size, name, "not installed", "", "", ""])
                continue
            count, penalty = tile.steps[name]
            each = tile.times(solve, shape, penalty, 5)[1]
            others.append((each, count * each))
            steps = f"over {count}" if count == MOST_STEPS else count
            rows.append([size, name, 1e3 * each, each / pair, steps, count * each])
        if others:
            each, to_goal = np.min(others, axis=0)
            bound = each / min(pair, transforms(shape))
            leads.append([size, each / step, bound, to_goal / total, to_goal / solving])
    header = ["Size", "Solver", "Step (ms)", "FFT pairs", "Steps to 0.1%", "Time to 0.1% (s)"]
    targets = ["Size", "Lead per step (6)", "Its bound", "Lead to 0.1% (10)", "Without our set-up"]
    return f"""### TV

All minimise the same periodic objective in float32: a Gaussian blur of width 9 and σ = 4, BSNR
30 dB, τ = {TAU}. The image repeats a tile of 128² or 16×64×64, so the steps are counted on the
tile and timed at full size. Each peer's penalty is tuned for the fewest steps, and its set-up is
not counted; ours is untuned, with its set-up counted. SCICO's step is compiled as a whole and
over-relaxed, as SPORCO's is. PyProximal runs its primal-dual solver with an exact FFT prox.

{table(header, rows, 2)}

Against the fastest peer, with the targets in brackets:

{table(targets, leads)}

The target for our own step is at most two FFT pairs. The bound is the lead that a step would have
if it cost nothing but its two SciPy transforms. A tuned ADMM takes about as many steps as ours, so
the lead to 0.1% stays near the lead over SCICO's step. Our set-up measures the noise and starts
from a Wiener filter."""


def richardson_lucy(shape=SIZES[-1], steps=10):
    psf = ns.psf.gaussian((15, 15, 15), 2)
    image = np.random.default_rng(0).poisson(100, shape).astype(np.float32)
    options = {"prior": "richardson-lucy", "max_iter": steps, "tol": 0}

    def red_lionfish():
        import RedLionfishDeconv

        with scipy.fft.set_workers(-1):
            RedLionfishDeconv.doRLDeconvolutionFromNpArrays(image, psf, niter=steps, method="cpu")

    def scikit_image():
        with scipy.fft.set_workers(-1):
            restoration.richardson_lucy(image, psf, steps, clip=False)

    contestants = {
        "napari-sparse, periodic": lambda: ns.deconvolve(
            image, psf, boundary="periodic", **options
        ),
        "napari-sparse, unknown boundary": lambda: ns.deconvolve(image, psf, **options),
        "scikit-image (zero-padded)": scikit_image,
        "RedLionfish on the CPU": red_lionfish if find_spec("RedLionfishDeconv") else None,
    }
    rows = [
        [name, seconds(run, 3) if run else "not installed"] for name, run in contestants.items()
    ]
    return f"""### Richardson-Lucy

One call of {steps} steps at {"×".join(map(str, shape))}, with its set-up, on all cores. Its
time is nearly all in the two FFT pairs of a step, for us as for RedLionfish.

{table(["Solver", "Time (s)"], rows, 2)}"""


def report():
    return "\n\n".join(["## Deconvolution against peers", total_variation(), richardson_lucy()])


if __name__ == "__main__":
    print(report())
