"""Deconvolution: quality against tuned baselines, table 4.1, real data, the PSF model, speed."""

import tracemalloc
from itertools import product

import numpy as np
import tifffile
from scipy import ndimage, signal
from skimage import restoration

import napari_sparse as ns
from benchmarks.common import fft_pair, picture, real_data, seconds, table
from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.operators.convolution import Support
from napari_sparse.simulate.deconvolution import expose, field_of, specimen
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.tuning.checks import correlation
from napari_sparse.tuning.search import search

BOX, SPOT = ns.psf.gaussian((9, 9), 4), ns.psf.gaussian((17, 17), 2)
AIRY = ns.psf.widefield((25, 25), 0.06, 1.2, 0.52)
PICTURES = {
    "camera": BOX,
    "cell": SPOT,
    "coins": AIRY,
    "gravel": SPOT,
    "hubble_deep_field": AIRY,
    "rocket": BOX,
    "shepp_logan_phantom": SPOT,
}
LEVELS = (20, 30, 40)
DAPI = {"spacing": (0.3, 0.13, 0.13), "na": 1.45, "wavelength": 0.461, "immersion_index": 1.512}
PAPER = {"boundary": "periodic", "noise": "gaussian"}


def tuned(image, psf, score, steps=40, **options):
    """Return the best score of one prior, with τ tuned on the truth."""
    run = METHOD.start(image, METHOD.settings(**options), {"psf": psf}).solve(steps)

    def loss(tau):
        run.tau = tau
        return -score(run.solve(steps).estimate)

    return -search(loss, run.tau, factor=2, max_trials=14)[1]


def best_richardson_lucy(image, psf, score, limit=300):
    """Return the best score over scikit-image's iterates, which it does not hand out itself."""
    x, best, best_step = np.full(image.shape, 0.5, np.float32), -np.inf, 0
    image = image.clip(0).astype(np.float32)
    for step in range(1, limit + 1):
        ratio = image / (signal.fftconvolve(x, psf, "same") + 1e-12)
        x *= signal.fftconvolve(ratio, np.flip(psf), "same")
        best, best_step = max((best, best_step), (score(x), step))
        if step > 1.3 * best_step + 5:
            break
    return best


def baselines(truth, image, psf):
    """Return the SNR of Wiener, Richardson-Lucy and TV on the mirror-padded image."""
    margins = [(n // 4, n // 4) for n in image.shape]
    padded = np.pad(image, margins, "symmetric").astype(np.float32)
    field = tuple(slice(a, -b) for a, b in margins)

    def score(x):
        return snr(truth, x[field])

    def wiener(balance):
        return -score(restoration.wiener(padded, psf, balance, clip=False))

    return [
        -search(wiener, 0.01, max_trials=14)[1],
        best_richardson_lucy(padded, psf, score),
        tuned(padded, psf, score, prior="tv", **PAPER),
    ]


def quality():
    rows = []
    for (name, psf), level in product(PICTURES.items(), LEVELS):
        side = 160 + len(psf) - 1
        truth, blurred = field_of(picture(name, 256)[32 : 32 + side, 32 : 32 + side], psf)
        image = add_noise(blurred, level, centred=True)
        others, result = baselines(truth, image, psf), ns.deconvolve(image, psf)
        ours = snr(truth, result.data)
        rows.append([name, level, *others, ours, ours - max(others)])
    gains = [row[-1] for row in rows]
    header = ["Picture", "BSNR", "Wiener", "Richardson-Lucy", "TV", "Defaults", "Lead"]
    return f"""### Photographs, against tuned baselines

Fields of 160² are cut from a larger blurred scene, and scored whole (SNR in dB). The blur is a
9×9 Gaussian of σ = 4, a Gaussian of σ = 2 or an Airy pattern. scikit-image's Wiener filter, its
Richardson-Lucy iteration and periodic TV are mirror-padded by 40 pixels and tuned on the truth.

{table(header, rows, 2)}

The lead over the best baseline is {np.mean(gains):.2f} dB on average, with median
{np.median(gains):.2f} dB, and {min(gains):.2f} dB at worst. These are photographs with even noise,
for which a named prior often does better than the default."""


def photons():
    spacing = (0.25, 0.1, 0.1)
    psf = ns.psf.widefield((17, 25, 25), spacing, 1.2, 0.52)
    truth, blurred = field_of(500 * specimen((40, 88, 88)), psf)
    image = expose(blurred, gain=2, offset=100, read_noise=2)
    result, counts = ns.deconvolve(image, psf, spacing=spacing), (image - 100.0) / 2
    row = [snr(truth, counts), *baselines(truth, counts, psf), snr(truth, (result.data - 100) / 2)]
    return f"""### A 3D Poisson case

A widefield stack of 24×64×64 with at most {blurred.max():.0f} photons a voxel, gain 2 and offset
100, which only the baselines are told. The defaults report: {" ".join(result.notes)}

{table(["Raw", "Wiener", "Richardson-Lucy", "TV", "Defaults"], [row], 2)}"""


def thesis():
    rows = []
    for name, level in product(["immunohistochemistry", "coins", "retina"], LEVELS):
        truth = picture(name, 256)
        image = add_noise(ndimage.convolve(truth, BOX, mode="wrap"), level, centred=True)
        scores = [
            tuned(image, BOX, lambda x, truth=truth: snr(truth, x), 100, prior=prior, **PAPER)
            for prior in ("tikhonov", "tv", "student")
        ]
        rows.append([name, level, *scores])
    return f"""### The protocol of table 4.1 (Bostan 2016)

A 9×9 Gaussian of σ = 4, periodic, with τ tuned on the truth, on other pictures at 256².

{table(["Picture", "BSNR", "Gaussian", "Laplace", "Student's t"], rows, 2)}"""


def fine_detail(image, where):
    """Return the deviation of what is finer than a few pixels in the plane."""
    smooth = ndimage.gaussian_filter(image.astype(np.float32), 2, axes=(-2, -1))
    return float((image - smooth)[where].std())


def ground_spread(image, where):
    """Return the same from the median of its size, in which a few spots count for nothing."""
    smooth = ndimage.gaussian_filter(image.astype(np.float32), 2, axes=(-2, -1))
    return 1.4826 * float(np.median(np.abs(image - smooth)[where]))


def real_images():
    title = "### Two real images\n\n"
    if None in (folders := [real_data("fluo-deconwolf"), real_data("fluo-sdeconv")]):
        return title + "Not measured: NAPARI_SPARSE_DATA is not set."
    stack = tifffile.imread(folders[0] / "dapi_001.tif")
    peer = tifffile.imread(folders[0] / "deconwolf_50_steps.tif")
    worm = tifffile.imread(folders[1] / "celegans.tif")[3:-3, 3:-3]
    cases = [
        ("C. elegans", worm, {"psf": ns.psf.gaussian((13, 13), 1.5)}, np.s_[200:290, 200:290]),
        ("DAPI nucleus", stack, DAPI, np.s_[10:30, 5:35, 10:90]),
    ]
    rows = []
    for name, image, options, ground in cases:
        result = ns.deconvolve(image, **options)
        lucy = ns.deconvolve(image, **options, prior="richardson-lucy", tau=1 / 30)
        rows.append(
            [name, *(fine_detail(each, ground) for each in (image, lucy.data, result.data))]
        )
    inside = ndimage.binary_erosion(peer > peer.max() / 5, np.ones((3, 9, 9)))
    spread, lucy_spread, peer_spread = (
        ground_spread(x, ground) for x in (result.data, lucy.data, peer)
    )
    ours, theirs = (fine_detail(x, inside) / x[inside].mean() for x in (result.data, peer))
    residual = result.extras["residual"]
    left = correlation(residual - ndimage.gaussian_filter(residual, (0, 3, 3)), [0])
    return f"""{title}The fine detail of the dark ground, in counts. Around the nucleus it includes
a few real spots, which Richardson-Lucy has not yet sharpened, but also mottle.

{table(["Image", "Raw", "30 Richardson-Lucy steps", "Defaults"], rows)}

Without the spots, by the median, the nucleus's ground has {spread:.0f}, against {lucy_spread:.0f}
after Richardson-Lucy and {peer_spread:.0f} after deconwolf. Inside the nucleus, fine
detail is {ours:.1%} of the brightness, against {theirs:.1%} after deconwolf's 50 steps.
The residual correlates between planes by {correlation(residual, [0]):.2f},
and its fine detail by {left:.2f}."""


def nucleus():
    title = "### A nucleus by widefield and confocal\n\n"
    if (folder := real_data("fluo-neubias")) is None:
        return title + "Not measured: NAPARI_SPARSE_DATA is not set."
    confocal, image = np.moveaxis(tifffile.imread(folder / "xyzc_16bit__dna_conf_wf.tif"), 1, 0)

    def likeness(x):
        core = np.s_[3:-3, 5:-5, 5:-5]
        aligned = ndimage.shift(x.astype(float), (2.25, -0.25, -3.75), order=1, mode="nearest")
        return np.corrcoef(aligned[core].ravel(), confocal[core].ravel())[0, 1]

    result = ns.deconvolve(image, spacing=(0.4994, 0.5119, 0.5119), na=1.2, wavelength=0.455)
    return f"""{title}NEUBIAS's widefield channel, with a computed PSF, correlates
with the confocal one by {likeness(image):.2f} raw and {likeness(result.data):.2f} after the
defaults ({result.iterations} steps). Target: 0.93."""


def model():
    title = "### The widefield PSF against psfmodels\n\n"
    try:
        import psfmodels
    except ImportError:
        return title + "Not measured: psfmodels is not installed."
    rows = []
    for na, immersion, sample, depth in (0.8, 1, 1, 0), (1.2, 1.33, 1.33, 0), (1.3, 1.515, 1.4, 8):
        spacing = (0.05, 0.04, 0.04)
        ours = ns.psf.widefield(
            (41, 41, 41), spacing, na, 0.52, immersion, sample_index=sample, depth=depth
        )
        media = {"NA": na, "ni": immersion, "ni0": immersion, "ns": sample, "pz": depth}
        z = depth * immersion / sample + np.arange(-80, 81) * spacing[0]
        theirs = psfmodels.make_psf(
            z, 41, dxy=0.04, wvl=0.52, model="scalar", oversample_factor=1, **media
        )
        focus = theirs[:, 20, 20].argmax()
        theirs = theirs[focus - 20 : focus + 21]
        error = np.abs(ours / ours.max() - theirs / theirs.max()).max()
        rows.append([str(na), str(immersion), str(sample), depth, 100 * error])
    header = ["NA", "Immersion", "Sample", "Depth (µm)", "Largest difference (% of the peak)"]
    return f"{title}Their scalar model, aligned on the brightest plane.\n\n{table(header, rows)}"


def speed():
    rows, rng = [], np.random.default_rng(0)
    for shape in (1024, 1024), (64, 256, 256):
        image, psf = rng.random(shape, np.float32), ns.psf.gaussian((13,) * len(shape), 2)
        for boundary in "periodic", "unknown":
            settings = METHOD.settings(prior="tv", tau=0.01, boundary=boundary)
            step = seconds(METHOD.start(image, settings, {"psf": psf}).step, 15)
            tracemalloc.start()
            ns.deconvolve(image, psf, prior="tv", tau=0.01, boundary=boundary, max_iter=6)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            copies = peak / (4 * np.prod(Support.around(shape, psf, boundary).shape))
            size = "×".join(map(str, shape))
            rows.append([size, boundary, 1e3 * step, step / fft_pair(shape), copies])
    return f"""### Speed and memory

{table(["Size", "Boundary", "TV step (ms)", "FFT pairs", "Peak copies of the support"], rows)}

Targets: 2 FFT pairs for a periodic step, and 16 float32 copies in 3D."""


def report():
    sections = quality, photons, thesis, real_images, nucleus, model, speed
    return "\n\n".join(["## Deconvolution", *(section() for section in sections)])


if __name__ == "__main__":
    print(report())
