"""CT: the speed of the Radon transform, the three priors, and a real tooth."""

import time
from functools import partial

import numpy as np
from scipy.ndimage import shift
from skimage.transform import iradon, iradon_sart, radon

import napari_sparse as ns
from benchmarks.common import real_data, seconds, table
from benchmarks.mri import PRIORS, compare_priors
from napari_sparse.methods.ct.sinogram import find_centre, line_integrals
from napari_sparse.operators.radon import Radon
from napari_sparse.simulate.ct import shepp_logan
from napari_sparse.simulate.measures import add_noise, snr

SART_SWEEPS = 5


def speed_row(size, count):
    image, angles = shepp_logan(size), np.arange(count) * 180 / count
    operator = Radon(size, angles)
    sinogram = operator.forward(image)
    ours = seconds(lambda: Radon(size, angles).forward(image))
    adjoint = seconds(lambda: operator.adjoint(sinogram))
    theirs = seconds(lambda: radon(image, angles), 1)
    agreement = snr(radon(image, angles).T, sinogram)
    return [f"{size}², {count}", 1e3 * ours, 1e3 * adjoint, 1e3 * theirs, theirs / ours, agreement]


def phantom_row(count):
    image, angles = shepp_logan(256), np.arange(count) * 180 / count
    sinogram = add_noise(radon(image, angles).T, 20)
    classical = snr(image, iradon(sinogram.T, angles, filter_name="hann"))

    def reconstruct(**options):
        return ns.reconstruct_ct(sinogram, **{"angles": angles} | options)

    return [count, classical, *compare_priors(image, reconstruct, factors=(1 / 1.4, 1.4))]


def sart_sweeps(sinogram, angles):
    image = None
    for _ in range(SART_SWEEPS):
        image = iradon_sart(sinogram.T.astype(float), angles, image=image)
        yield image.copy()


def real_tooth():
    folder = real_data("ct-tomopy")
    if folder is None:
        return "The real tooth was not measured: `NAPARI_SPARSE_DATA` is not set."
    tooth = ns.read(folder / "tooth.h5").at({"Z": 0})
    angles, fields = tooth.extras["angles"], {k: tooth.extras[k] for k in ("flat", "dark")}
    sinogram, _ = line_integrals(tooth.data, **fields)
    centre = find_centre(sinogram, angles)
    centred = shift(sinogram, (0, sinogram.shape[1] // 2 - centre), mode="nearest")
    full = iradon(centred.T, angles)
    few, counts, fields = centred[::4], tooth.data[::4], {k: v[0] for k, v in fields.items()}
    ours = partial(ns.reconstruct_ct, counts, angles[::4], **fields)
    contenders = {
        "Filtered back-projection, ramp": lambda: [iradon(few.T, angles[::4])],
        "Filtered back-projection, Hann": lambda: [iradon(few.T, angles[::4], filter_name="hann")],
        f"`iradon_sart`, best of {SART_SWEEPS} sweeps": lambda: sart_sweeps(few, angles[::4]),
        "`reconstruct_ct`, all automatic": lambda: [ours().data],
    }
    disc, rows = Radon(len(full), angles).support, []
    for name, images in contenders.items():
        start = time.perf_counter()
        best = max(snr(full[disc], image[disc]) for image in images())
        rows.append([name, best, time.perf_counter() - start])
    return f"""\
The tooth (TomoPy; 640 pixels, axis found at {centre:g}) from 46 of its 181 angles, against the
filtered back-projection of all of them, whose own noise caps the score. Target: closer than
filtered back-projection and `iradon_sart`.

{table(["Method", "SNR, dB", "Seconds"], rows)}"""


def report():
    speed = ["Image, angles", "Ours, ms", "Adjoint, ms", "`radon`, ms", "Ratio", "Agreement, dB"]
    priors = ["Angles", "Back-projection (Hann)", *PRIORS, "Student > Laplace > Gaussian"]
    return f"""## CT

The B-spline Radon transform, with its set-up, against scikit-image's `radon`, both in float32.
Target: a ratio of 3.

{table(speed, [speed_row(256, 180), speed_row(512, 180)])}

Shepp-Logan at 256², projected by scikit-image, with noise 20 dB below the sinogram's mean square.
Each cell is the SNR in dB with the automatic τ, and in brackets the best of 0.7 to 1.4 times it.
Target: the ordering of table 4.3 in Bostan (2016), which has 16.8, 17.5 and 18.8 dB at 120 angles
and 18.1, 18.8 and 20.3 dB at 180.

{table(priors, [phantom_row(120), phantom_row(180)])}

{real_tooth()}
"""


if __name__ == "__main__":
    print(report())
