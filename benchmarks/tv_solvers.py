"""The contestants of the TV race. All minimise ``½‖h∗x − y‖² + τ·TV(x)`` on a periodic grid.

Each is ``solve(image, psf, penalty, watch)``. It calls ``watch(get)`` after each step, where
``get()`` returns the estimate, and runs until that raises.
"""

import numpy as np
import scipy.fft

from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.operators.convolution import Support

TAU = 3e-4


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
