"""The τ of a named prior, by Stein's estimate of the error on a few crops."""

import math

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.deconvolution.first_tau import guess
from napari_sparse.methods.deconvolution.measurement import Convolved
from napari_sparse.methods.deconvolution.observation import Observation
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.operators.convolution import Blur, Support
from napari_sparse.priors.dictionaries.atoms import PRIORS as DICTIONARIES
from napari_sparse.tuning.risk import Stein
from napari_sparse.tuning.search import Found, search
from napari_sparse.tuning.spectrum import laplacian, taper, windowed_gram

# The risk does not see the contrast that TV takes from sharp edges, so it asks for too much of it.
_TV_SHARE = 0.75
# With fewer pixels, the risk estimate is noisier than the first guess.
_FEWEST_PIXELS = 400
_FIRST_STEPS, _NEXT_STEPS = 40, 18
# If a fit leaves more than this, relative to the noise, the PSF or the noise is not as assumed.
# τ then stays at the first guess or above, since less would fit that error.
_DOUBTFUL_MISFIT = 1.5
_DICTIONARY_OVER_TV = 2.0
# The inverse is damped this much less than the Wiener filter, so that it sees past its cut-off.
_DAMPING = 0.1
_TAPER = 0.1
MARGIN = 16
"""The margin of a crop. It is short, since the crop's rim counts little."""


class _Crops(Convolved):
    """The crops side by side in one image, with unobserved gaps between them.

    Errors are weighed by a regularised inverse of the blur, so that they stand for those of x
    wherever the data can tell.
    """

    def __init__(self, seen: Observation, settings: DeconvolutionSettings) -> None:
        self._cell = cell = Support.tight(seen.crops.shape[1:], seen.psf, MARGIN)
        mosaic = np.concatenate(list(cell.embed(seen.crops)), axis=-1)
        super().__init__(seen, settings, Blur(Support(mosaic.shape), [seen.psf]), mosaic)
        variance = np.where(self.weight, seen.camera.variance(np.nan_to_num(mosaic)), 0)
        # The gain is read from the finest detail, which resampling or a slow detector weakens.
        excess = seen.spectrum.noise**2 / (np.mean(variance[np.isfinite(mosaic)]) or np.inf)
        self.variance = variance * (max(excess / 1.25, 1) if seen.photons else 1) / self.scale**2
        self._window = taper(cell.field, _TAPER)
        gram = windowed_gram(cell, seen.psf, self._window)
        damping = _DAMPING * seen.spectrum.damping(laplacian(cell, seen.spacing))
        self._inverse = np.sqrt(gram) / (gram + damping + 1e-12)

    def weigh(self, errors: Array) -> Array:
        """Return errors of the crops as they would show in the specimen."""
        cells = np.stack(np.split(np.where(self.weight, errors, 0), len(self.seen.crops), -1))
        return self._cell.filter(self._cell.crop(cells) * self._window, self._inverse)


def search_tau(seen: Observation, settings: DeconvolutionSettings) -> Found:
    """Return τ in the user's units, for settings that hold a first guess of it."""
    first, name = float(settings.tau), settings.prior
    if name in DICTIONARIES:
        # A search would cost several runs, and end near this.
        tv = guess(seen, settings.but(prior="tv", tau="auto"))
        return search_tau(seen, tv).times(_DICTIONARY_OVER_TV)
    if np.isfinite(seen.crops).sum() < _FEWEST_PIXELS or not seen.spectrum.noise:
        return Found(first)
    checkpoint("Choosing τ")
    stein = Stein(crops := _Crops(seen, settings))
    unit, misfits = crops.tau_unit(prior := crops.prior()), []
    runs = [each.solver(prior, first / unit, 0) for each in stein.measurements]

    def risk(tau: float, steps: int = _NEXT_STEPS) -> float:
        for run in runs:
            run.tau = tau / unit
        misfit, freedom = stein.terms([run.solve(steps).estimate for run in runs])
        misfits.append(inner(misfit, misfit))
        return misfits[-1] + 2 * abs(freedom)

    if name == RICHARDSON_LUCY:
        risks, best = {}, 0
        while (done := runs[0].iterations) < min(settings.max_iter, 2 * best + 6):
            steps = min(done // 4 + 1, settings.max_iter - done)
            risks[done + steps] = risk(0, steps)
            best = min(risks, key=risks.__getitem__)
        return Found(1 / best)
    # Student's t begins with the steps of TV.
    risk(first, _FIRST_STEPS * (3 if name == "student" else 1))
    found = search(risk, first).times(_TV_SHARE if name == "tv" else 1)
    if min(misfits) > _DOUBTFUL_MISFIT and name != "sparse":
        return Found(max(found.value, first * min(math.sqrt(min(misfits)), 4)))
    return found
