"""From a frame and its settings to a run, with the automatic choices made and reported."""

from typing import Any

import numpy as np

from napari_sparse.methods.base import Values
from napari_sparse.methods.deconvolution.first_tau import guess
from napari_sparse.methods.deconvolution.floor import find_floor
from napari_sparse.methods.deconvolution.measurement import (
    Blurred,
    Convolved,
    Stabilised,
    fine_part,
)
from napari_sparse.methods.deconvolution.observation import Observation
from napari_sparse.methods.deconvolution.psf_fit import Fit, fit_psf
from napari_sparse.methods.deconvolution.psfs import is_computed, psfs_for, spans_stack
from napari_sparse.methods.deconvolution.settings import (
    ADAPTIVE,
    RICHARDSON_LUCY,
    DeconvolutionSettings,
)
from napari_sparse.methods.deconvolution.tau_search import search_tau
from napari_sparse.methods.dictionaries import as_dictionary
from napari_sparse.operators.convolution import Blur, Support
from napari_sparse.solvers.run import Remarks, Run
from napari_sparse.tuning import checks
from napari_sparse.tuning.search import Found
from napari_sparse.tuning.start import MeasuredRun

# Beyond these, the residual is not noise: its size in deviations, and its neighbours' correlation.
_MISFIT, _CORRELATION = 1.4, 0.25
# Up to this unexplained variance, relative to the noise's, τ is not raised.
_USUAL_MISFIT = 1.25
_DRAFT_MARGIN = 8


def with_prior(settings: DeconvolutionSettings, inputs: Values) -> DeconvolutionSettings:
    """Return the settings with the prior named, and with whether defects are sought."""
    if (atoms := inputs.get("dictionary")) is not None:
        settings = settings.but(prior=as_dictionary(atoms, settings.prior).prior)
    settings = settings.but(prior=settings.given("prior") or ADAPTIVE)
    # A named prior with its τ states an objective, which is solved as it stands.
    sought = settings.prior == ADAPTIVE or settings.tau == "auto"
    return settings.but(defects=settings.given("defects") or ("on" if sought else "off"))


def support_for(shape: tuple[int, ...], psf: Any, settings: DeconvolutionSettings) -> Support:
    """Return the grid on which a frame is solved."""
    if settings.prior == ADAPTIVE and settings.boundary == "unknown":
        return Support.tight(shape, psf)
    return Support.around(shape, psf, settings.boundary)


def start(data: Any, asked: DeconvolutionSettings, inputs: Values, *, draft: bool = False) -> Run:
    """Return the run. A `draft` fits no PSF and searches no τ."""
    seen = Observation(data, with_prior(asked, inputs), inputs)
    shape, given, settings = seen.image.shape, inputs.get("psf"), seen.settings
    nonnegative, background = find_floor(seen, settings)
    settings = settings.but(nonnegative="on" if nonnegative else "off", background=background)
    automatic, adaptive = asked.tau == "auto", settings.prior == ADAPTIVE
    if settings.prior == RICHARDSON_LUCY and automatic and not settings.tol:
        settings, automatic = settings.but(tau=0.0), False
    settings = guess(seen, settings)
    computed, psfs, fit = is_computed(settings.psf_model, given), [seen.psf], Fit()
    if adaptive and settings.refine_psf and not draft:
        fit = fit_psf(seen, settings if automatic else settings.but(tau="auto"), given)
    spans = computed and spans_stack(shape, settings)
    settings = settings.but(**fit.settings)
    if computed:
        settings = settings.but(psf_shape=seen.psf.shape[spans:])
    if adaptive and not draft:
        psfs = psfs_for(shape, settings, given)
    support = support_for(shape, psfs[len(psfs) // 2], settings)
    if draft and settings.boundary == "unknown":
        support = Support.tight(shape, seen.psf, _DRAFT_MARGIN)

    found = Found(float(settings.tau))
    if automatic and adaptive:
        # What no PSF explains is an error of the model, which must not be taken for detail.
        found = found.times(float(np.clip(fit.misfit / _USUAL_MISFIT, 1, 4)) ** 1.5)
    elif automatic and not draft:
        found = search_tau(seen, settings)
    measurement: Blurred
    if adaptive:
        measurement = Stabilised(seen, settings, Blur(support, psfs), seen.image)
        measurement.hurried = draft
        if spans:
            planes = measurement.blur.psf.sum(axis=(1, 2))
            measurement.recorded = min(shape[0], len(planes)) * float(planes.max())
    else:
        measurement = Convolved(seen, settings, Blur(support, psfs), seen.image)
        measurement.dictionary = inputs.get("dictionary")
    run = MeasuredRun(measurement, measurement.prior(), found.value, settings.tol)
    run.automatic_tau = run.tau if automatic else None
    run.take(seen.remarks)
    run.extras["psf"] = measurement.blur.psf
    run.choices |= _choices(seen, asked, settings)
    run.checks.append(_check_residual)
    checks.report_edge(run, found)
    _report(run, seen, settings, fit, len(psfs))
    return run


def _choices(
    seen: Observation, asked: DeconvolutionSettings, used: DeconvolutionSettings
) -> Values:
    values = dict(used) | {"noise": "poisson" if seen.photons else "gaussian", "tau": "auto"}
    values["offset"] = seen.offset
    # A run that had no need of the noise's level leaves it to be measured by the checks.
    if seen.photons or "camera" in vars(seen):
        values |= {"gain": seen.camera.gain or "auto", "read_noise": seen.camera.read_noise}
    if used.prior == ADAPTIVE:
        values |= {name: used.given(name) or 1.0 for name in ("psf_width", "aperture")}
        values |= {"aberration": used.given("aberration") or 0.0}
    if seen.image.ndim < 3:
        values["illumination"] = "auto"
    open_ones = {name for name, value in asked if value == "auto" != values[name]}
    return {name: value for name, value in values.items() if name in open_ones}


def _report(
    run: Run, seen: Observation, settings: DeconvolutionSettings, fit: Fit, psfs: int
) -> None:
    if camera := seen.photons:
        noise = f"Poisson noise with gain {camera.gain:.3g} and offset {camera.offset:.4g}."
    else:
        level = f" of {seen.camera.read_noise:.3g}" if "camera" in vars(seen) else ""
        noise = f"Gaussian noise{level}."
    run.notes.append(noise)
    if settings.nonnegative == "on" and settings.background != seen.offset:
        run.notes.append(f"Kept above a background of {settings.background:.4g}.")
    if psfs > 1:
        run.notes.append(f"The PSF changes with depth, and was computed for {psfs} planes.")
    if found := fit.settings:
        parts = [f"{found['psf_width']:.2f} times as wide"] if "psf_width" in found else []
        if "aberration" in found:
            parts.append(f"{found['aberration']:.2f} waves of spherical aberration")
        if "aperture" in found:
            parts.append(f"{found['aperture']:.0%} of the NA")
        run.notes.append(f"Fitted the PSF to the image: {', '.join(parts)}.")
    if fit.doubt:
        run.warn(
            f"The PSF is too {'wide' if fit.doubt < 0 else 'narrow'} for this image, perhaps by "
            "more than was corrected. Check the pixel size, NA, wavelength and psf_model, or give "
            "an image of beads. If the PSF is known to be right, turn refine_psf off."
        )


def _check_residual(run: Any, remarks: Remarks) -> None:
    residual = remarks.extras["residual"]
    if not run.converged or residual.ndim < 2 or run.tau > 2 * (run.automatic_tau or run.tau):
        return
    fine = fine_part(residual)
    misfit, correlation = checks.misfit(fine), checks.correlation(fine)
    if misfit > _MISFIT or (correlation > _CORRELATION and misfit > 1 / _MISFIT):
        remarks.warn(
            f"The PSF and the noise do not explain the image: the residual is {misfit:.1f} times "
            f"the noise, and its neighbours correlate by {correlation:.2f}. Check the PSF and τ, "
            "and use raw data, without interpolation, denoising or lossy compression."
        )
