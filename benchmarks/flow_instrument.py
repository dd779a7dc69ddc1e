"""What rendered PIV says of the model of a window: its response, and how its noise is shared."""

import numpy as np
from scipy.optimize import nnls

from benchmarks.common import table
from napari_sparse.priors import eddies
from napari_sparse.simulate import piv

SIZE, WINDOW, SCENES = 640, 4, 6
WAVELENGTHS = (8, 4, 3, 2, 1.5)
"""In windows."""


def spectra(field):
    taper = np.hanning(len(field))
    field = np.moveaxis(field - field.mean((0, 1)), -1, 0)
    return np.fft.rfft2(field * np.outer(taper, taper))


def report():
    cross = power = noise = 0
    for seed in range(SCENES):
        measured, truth, _ = piv.measure(piv.turbulence(seed, SIZE), SIZE, seed, overlap=0.75)
        shape = truth.shape[:2]
        response = eddies.window_response(shape, WINDOW)
        seen, true = spectra(truth + (measured - truth).clip(-1, 1)), spectra(truth)
        cross += np.sum(seen * true.conj(), axis=0).real
        power += np.sum(np.abs(true) ** 2, axis=0)
        noise += np.sum(np.abs(seen - response * true) ** 2, axis=0).ravel()
    ky, kx = (WINDOW * k / (2 * np.pi) for k in eddies.waves(shape))
    rows = []
    for wavelength in WAVELENGTHS:
        ring = np.abs(np.hypot(ky, kx) * wavelength - 1) < 0.1
        parts = cross, power * response, power * np.sinc(ky) * np.sinc(kx)
        rows.append([f"{wavelength:g}", *(part[ring].sum() / power[ring].sum() for part in parts)])
    sorts = (WINDOW, 1), (WINDOW, 2), (1, 1)
    basis, fit = np.array([eddies.shared_noise(shape, *sort).ravel() for sort in sorts]).T, noise
    for _ in range(10):
        shares = nnls(basis / fit[:, None], noise / fit)[0]
        fit = basis @ shares
    single, pairs, white = shares / shares.sum()
    return f"""## The model of a PIV window

The share of a wave that two passes measure, on {SCENES} scenes of rendered turbulence.

{table(["wavelength, in windows", "measured", "model", "plain mean"], rows, 2)}

Of the noise, {single:.0%} is correlated as the windows' common area, {pairs:.0%} as its square, \
and {white:.0%} not at all."""


if __name__ == "__main__":
    print(report())
