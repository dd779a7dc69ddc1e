"""The objective of a deconvolution, and the solver that suits it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.deconvolution.noise import Camera
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.methods.deconvolution.spectrum import Spectrum, laplacian
from napari_sparse.methods.dictionaries import dictionary_run
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.wavelets import Wavelets
from napari_sparse.priors.dictionaries.atoms import PRIORS as DICTIONARIES
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.priors.wavelet import WaveletSplit
from napari_sparse.solvers.admm import Admm, Quadratic
from napari_sparse.solvers.blurred import BlurredStep
from napari_sparse.solvers.diagonal import DiagonalStep
from napari_sparse.solvers.regularised import regularised, stencil_for
from napari_sparse.solvers.richardson_lucy import RichardsonLucy
from napari_sparse.solvers.run import Mapped, Run

# By the number of axes. A volume has seven bands a level, so it gets fewer.
WAVELET_LEVELS = {1: 4, 2: 3, 3: 2}
# How a prior's value grows with the intensity, where that is not in proportion.
_DEGREES = {"tikhonov": 2, "laplacian": 2, "student": 0}
# The invented pixels of a first estimate are not exact, so it is damped at least this much.
_START_DAMPING = 0.01


@dataclass(frozen=True, eq=False)
class Problem:
    """The data term: an image, NaN where it was not observed, and how it came about.

    Attributes
    ----------
    spacing
        The voxel size relative to its shortest side. An axis of length one has infinity.
    nonnegative, background
        Whether x has a floor, and its level, from which the sparse prior also counts.
    spectrum
        The fitted Gaussian model, which gives the first estimate.
    """

    image: Array
    psf: Array
    support: Support
    spacing: tuple[float, ...]
    camera: Camera
    nonnegative: bool
    background: float
    spectrum: Spectrum
    dictionary: Any = None

    def on(self, image: Array, support: Support) -> "Problem":
        """Return the same data term on another image."""
        return replace(self, image=image, support=support)

    def wiener(self) -> Array:
        """Return the solution for the fitted Gaussian prior on the support, without iterating."""
        support, transfer = self.support, self.support.transfer(self.psf)
        symbol = laplacian(support, self.spacing)
        damping = self.spectrum.damping(symbol)
        if not self._complete:
            damping += _START_DAMPING * symbol
        filled = self.image.copy() if self._complete else support.extend(self.image)
        mean = filled.mean()
        filled -= mean
        transfer /= np.abs(transfer) ** 2 + damping + 1e-12
        return support.filter(filled, transfer.conj()) + mean

    def pilots(self, crops: Array) -> Array:
        """Return the Wiener solution of each of some crops."""
        support = Support.around(crops.shape[1:], self.psf)
        return np.stack([support.crop(self.on(crop, support).wiener()) for crop in crops])

    def start(self, settings: DeconvolutionSettings) -> Run:
        """Return a run in the image's units, for settings that have a prior and its numbers."""
        prior, tau = settings.prior, float(settings.tau)
        camera, crop = self.camera, self.support.crop
        counts = bool(camera.gain) or prior == RICHARDSON_LUCY
        base = camera.zero if camera.gain else camera.offset
        if not counts:
            mean = float(np.nanmean(self.image, dtype=np.float64))
            base = self.background if prior == "sparse" else mean
        data = self.support.embed(self.image)
        data -= np.float32(base)
        if counts:
            np.maximum(data, 0, out=data)
        scale = float(np.nanmean(np.abs(data), dtype=np.float64)) or abs(base) or 1.0
        data /= np.float32(scale)
        floor = self.background if self.nonnegative else None

        def output(x: Array) -> Array:
            image = crop(x) * np.float32(scale)
            image += np.float32(base)
            return image if floor is None else np.maximum(image, np.float32(floor), out=image)

        if prior == RICHARDSON_LUCY:
            transfer = self.support.transfer(self.psf)
            return Mapped(RichardsonLucy(self.support, transfer, data, tau, settings.tol), output)
        # The solver works on values of about one, whatever the image's are.
        unit = scale ** ((1 if counts else 2) - _DEGREES.get(prior, 1))
        return _Scaled(self._solver(settings, data, base, scale, tau / unit), output, unit, tau)

    @property
    def _complete(self) -> bool:
        return self.support.shape == self.image.shape and not np.isnan(self.image).any()

    def _solver(
        self, settings: DeconvolutionSettings, data: Array, base: float, scale: float, tau: float
    ) -> Run:
        support, name, tol = self.support, settings.prior, settings.tol
        epsilon = 1.0 if settings.epsilon == "auto" else settings.epsilon / scale
        start = self.wiener()
        start -= np.float32(base)
        start /= np.float32(scale)
        floor = (self.background - base) / scale if self.nonnegative else None
        if floor is not None:
            np.maximum(start, floor, out=start)

        def step(symbol: Array) -> DiagonalStep | BlurredStep:
            transfer, poisson = support.transfer(self.psf), bool(self.camera.gain)
            if poisson or floor is not None or not self._complete:
                return BlurredStep(
                    support, transfer, data, symbol, start, poisson=poisson, floor=floor
                )
            back = support.forward(data) * transfer.conj()
            return DiagonalStep(support, np.abs(transfer) ** 2, back, symbol)

        if name in DICTIONARIES:
            return dictionary_run(
                name,
                step(np.ones((), np.float32)),
                start,
                tau,
                settings,
                self.dictionary,
                layout="volume" if start.ndim == 3 else "plane",
                spacing=np.nan_to_num(self.spacing, posinf=1).tolist(),
                unit=scale,
            )
        if name == "wavelet":
            axes = [axis for axis in support.axes if np.isfinite(self.spacing[axis])]
            transform = Wavelets(axes, settings.wavelet, WAVELET_LEVELS[len(axes)])
            return Admm(step(transform.symbol(support)), WaveletSplit(transform), start, tau, tol)
        stencil = stencil_for(name, self.spacing, periodic=True)
        symbol = stencil.symbol(support)
        if name == "laplacian":
            return Quadratic(step(symbol ** float(settings.order)), start, tau, tol)
        if name == "hybrid":
            return _Hybrid(step(symbol), stencil, start, tau, tol, float(settings.order), epsilon)
        return regularised(name, step(symbol), stencil, start, tau, tol, epsilon)


class _Scaled(Mapped):
    """A mapped run that reports the very τ it was given, not one rounded by the change of unit."""

    def __init__(
        self, solver: Run, output: Callable[[Array], Array], unit: float, tau: float
    ) -> None:
        super().__init__(solver, output, unit)
        self._tau, self.choices, self.extras = tau, solver.choices, solver.extras


class _Hybrid(Admm):
    """ADMM for the prior ``TV(x) + ‖(−Δ)^(γ/2) x‖²/ε``, whose second term joins the linear step."""

    def __init__(
        self,
        data: DiagonalStep | BlurredStep,
        gradient: Stencil,
        start: Array,
        tau: float,
        tol: float,
        order: float,
        epsilon: float,
    ) -> None:
        super().__init__(data, StencilSplit(gradient), start, tau, tol)
        self._symbol, self._laplacian = data.symbol, data.symbol.copy()
        self._stiffness = data.symbol**order * np.float32(2 / epsilon)
        self._symbol_at = 0.0

    def _advance(self) -> float:
        # The step multiplies the symbol by μ, and the term needs τ, which is μ times the threshold.
        if self._symbol_at != self.threshold:
            np.multiply(self._stiffness, self.threshold, out=self._symbol)
            self._symbol += self._laplacian
            self._symbol_at = self.threshold
        return super()._advance()
