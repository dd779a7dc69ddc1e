"""The default model: one partially coherent microscope, fitted to the stack."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase import checks
from napari_sparse.methods.phase.background import Background
from napari_sparse.methods.phase.fit import Fit
from napari_sparse.methods.phase.measurement import Diagonal
from napari_sparse.methods.phase.microscope import Microscope
from napari_sparse.methods.phase.named import Named, finisher
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.methods.phase.substrate import Substrate
from napari_sparse.operators.bright_field import SQUARES, on_grid
from napari_sparse.solvers.run import Run

# A relief in radians that no cell reaches. The slopes of such lenses outrun the pixels.
_TALLEST = 7.0
# The fit has settled the mass, so the prior must not move periods that are as long as a cell.
_TETHER = 4
_PARAXIAL = 0.1  # A condenser this narrow changes masses by under 0.5%.


class Abbe(Microscope):
    """The stages of a retrieval with the fitted model."""

    def __init__(self, stack: Any, settings: PhaseSettings, inputs: Values) -> None:
        super().__init__(stack, settings, inputs)
        self._given = stack, inputs
        self._narrow = self.optics.source * self.optics.sine < _PARAXIAL

    def start(self) -> Run:
        """Fit the specimen, and return the solver that τ steers."""
        settings = self.settings
        self._restart()
        filled = checks.matched(replace(self.optics, source=self.source))
        tall = self.fit.relief > _TALLEST and not filled
        if settings.model == "auto" and (model := self._better_model(tall)):
            stack, inputs = self._given
            named = Named(stack, settings.model_copy(update={"model": model}), inputs)
            named.choices["model"] = model
            return named.start()
        checkpoint("Finding the substrate")
        mode, tilted = self.resolve("background", "offset" if tall else "substrate"), False
        if mode == "substrate":
            self.fit.solve(self.substrate, gains=settings.equalize, shifts=settings.align)
            tilted = self.marked is None and self.substrate.tilts()
            if tilted and settings.background == "auto":
                mode = self.choices["background"] = "offset"
                self._restart()
        if not (held := mode == "substrate"):
            self.fit.solve(None, gains=False, shifts=False)
        self.fit.finish(self.substrate if held else None)
        measurement, background = self._measurement(held), None
        if mode in ("flatten", "offset"):
            background = Background(measurement.start, self.lit, self.marked)
        measurement.finish = finisher(background, mode, self.lit)
        self._report()
        self._check(held, tilted)
        return self.run(measurement, self.lit)

    def _restart(self) -> None:
        uniform = self.settings.intensity == "uniform"
        self.fit = Fit(self.stack, self.rings, self.optics, uniform=uniform)
        self.substrate = Substrate(self.fit, self.marked)

    def _better_model(self, tall: bool) -> str | None:
        """Return the named model that suits a sample which is not cells on a substrate."""
        settings, stack = self.settings, self.stack
        if tall:
            return "ctf" if settings.optics.source else "tie"
        coherent = self._narrow and self.fit.coherent and not settings.optics.source
        unheld = (
            stack.periodic if settings.background == "auto" else settings.background != "substrate"
        )
        # The fresnel model stays nonlinear while τ acts, which gains decibels on sharp detail.
        return "fresnel" if coherent and unheld and len(set(stack.defocus)) > 2 else None

    def _measurement(self, held: bool) -> Diagonal:
        """Return the Gauss-Newton approximation of the data term, about the fitted phase."""
        fit, basis, curvature = self.fit, self.fit.grid.field, self.fit.curvature
        phase = np.ascontiguousarray(fit.x[0][fit.grid.window])
        gram = curvature.gram + curvature.sheared
        # The fit has settled the large scales with the help of the margin and the substrate.
        slope = basis.forward(np.ascontiguousarray(fit.gradient[fit.grid.window]))
        if anchored := held or not self.stack.periodic:
            slope *= on_grid(SQUARES**2 / (SQUARES**2 + (2 / curvature.period) ** 4), basis)
        gram = on_grid(gram + anchored * _TETHER * curvature.stiffness, basis)
        slope[gram == 0] = 0
        measurement = Diagonal(basis, gram, gram * basis.forward(phase) - slope, fit.noise)
        measurement.start, measurement.anchored = phase, anchored
        measurement.explain = self._residual
        return measurement

    def _residual(self, phase: Array) -> Array:
        found = self.fit.residual(phase)
        residual = np.zeros((len(self.all_defoci), *phase.shape), np.float32)
        for members, plane in zip(self.groups, found, strict=True):
            residual[members] = plane
        return residual

    def _report(self) -> None:
        fit = self.fit
        drift = self._for_all(fit.shifts)
        brightness = self.levels * self._for_all(fit.gains[:, None])[:, 0]
        self.extras.update(drift=drift, brightness=brightness / brightness.mean())
        self.notes.append(
            f"The condenser's NA is {self.resolve('condenser_na', 0):.2f} and the focus is at z = "
            f"{self.resolve('focus', 0):.3g} µm. The planes drift by up to "
            f"{np.hypot(*drift.T).max():.1f} pixels, and their brightness varies by "
            f"{np.ptp(self.extras['brightness']):.1%}."
        )
        if len(self.groups) < len(drift):
            used = sum(map(len, self.groups))
            self.notes.append(
                f"Averaged {used} of the {len(drift)} planes into {len(self.groups)}."
            )

    def _check(self, held: bool, tilted: bool) -> None:
        fit, substrate, settings = self.fit, self.substrate, self.settings
        substrate.look()
        if tilted:
            checks.no_substrate(self, held)
        elif substrate.negative():
            checks.reversed_z(self, settings)
        elif held and self.marked is None:
            if not substrate.exists():
                checks.no_substrate(self, held)
            elif substrate.two_sided():
                checks.two_sided(self)
        widest = self.sources[1] if len(set(self.stack.defocus)) > 2 else self.source
        checks.condenser(self, replace(fit.optics, source=widest))
        if not (settings.na or self._narrow):
            checks.condenser_may_fill(self, fit.darkening())
        checks.condenser_known(self, fit.optics, self.sources)
        checks.noise(self, fit.noise, fit.curvature.gram, fit.curvature.period, substrate.height)
        checks.residual(self, fit.unexplained())
        if held:
            checks.flattened(self, fit.flattened())
