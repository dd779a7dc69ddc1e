"""The default model: one partially coherent microscope, fitted to the stack."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase import checks
from napari_sparse.methods.phase.background import Background
from napari_sparse.methods.phase.boundary import repeats
from napari_sparse.methods.phase.choice import Choices
from napari_sparse.methods.phase.dense import groups
from napari_sparse.methods.phase.drift import find_drift
from napari_sparse.methods.phase.fit import Fit
from napari_sparse.methods.phase.grid import Stack
from napari_sparse.methods.phase.instrument import identify, polish
from napari_sparse.methods.phase.measurement import Diagonal
from napari_sparse.methods.phase.named import MODEL_ERROR, Named, finisher
from napari_sparse.methods.phase.planes import marked_background, prepare
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.methods.phase.spectra import Rings
from napari_sparse.methods.phase.substrate import Substrate
from napari_sparse.methods.phase.tie_ctf import LinearModel
from napari_sparse.operators.bright_field import SQUARES, Optics, on_grid
from napari_sparse.operators.fourier import Mirrored, Periodic
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.samples import fitting_shape, typical_boxes

_SAMPLE, _TRIAL = 512**2, 160**2
# The blurred edge of a field stop reaches this many pixels into the field.
_STOP_EDGE = 6
# A relief in radians that no cell reaches. The slopes of such lenses outrun the pixels.
_TALLEST = 7.0
# The fit has settled the mass, so the prior must not move periods that are as long as a cell.
_TETHER = 4
_PARAXIAL = 0.1  # A condenser this narrow changes masses by under 0.5%.
_USUAL = 0.55  # The aperture of a long-distance condenser, wide open.


class Abbe(Choices):
    """The stages of a retrieval with the fitted model."""

    def __init__(self, stack: Any, settings: PhaseSettings, inputs: Values) -> None:
        super().__init__(settings)
        self._given = stack, inputs
        self.resolve("model", "abbe")
        planes, levels = prepare(stack, settings, inputs, self)
        self.resolve("brightness", tuple(levels.tolist()))
        checks.units(self, settings, planes.defocus)
        self.lit, self.marked = planes.lit, marked_background(inputs, planes)
        self.levels, self.all_defoci = levels, planes.defocus
        self.calmest = float(planes.defocus[np.argmin(planes.variances())])
        self.groups = groups(planes.defocus, self.calmest)
        seen = planes.seen()
        if (
            not self.lit.all()
            and (inner := ndimage.minimum_filter(self.lit, 2 * _STOP_EDGE + 1)).any()
        ):
            seen = seen & inner
            planes.intensity[:, ~inner] = planes.intensity[:, inner].mean()
        intensity = np.stack([planes.intensity[each].mean(axis=0) for each in self.groups])
        seen = np.stack([seen[each].all(axis=0) for each in self.groups])
        defocus = np.array([planes.defocus[each].mean() for each in self.groups])
        noise = planes.noise / np.sqrt([len(members) for members in self.groups])
        noise = noise.clip(max(MODEL_ERROR["fresnel"] * planes.contrast() ** 0.5, 1e-5))
        self.stack = Stack(intensity, seen, defocus, noise, np.zeros((len(defocus), 2)), False)

    def start(self) -> Run:
        """Fit the instrument and the specimen, and return the solver that τ steers."""
        settings, stack = self.settings, self.stack
        stack.periodic = self.resolve("boundary", self._boundary()) == "periodic"
        stack.shifts = self._drift()
        rings = Rings(self._sample(_SAMPLE).intensity, stack.shifts, stack.noise)
        new_fit = partial(
            Fit, stack, rings, self._optics(rings), uniform=settings.intensity == "uniform"
        )
        self.fit = fit = new_fit()
        tall = fit.relief > _TALLEST and not checks.matched(replace(fit.optics, source=self.source))
        if tall and settings.model == "auto":
            return self._classic("ctf" if settings.optics.source else "tie")
        narrow = fit.coherent and fit.optics.source * fit.optics.sine < _PARAXIAL
        coherent = narrow and not settings.optics.source and len(set(stack.defocus)) > 2
        if (
            coherent
            and stack.periodic
            and settings.model == "auto"
            and settings.background != "substrate"
        ):
            return self._classic("fresnel")
        checkpoint("Finding the substrate")
        mode = self.resolve("background", "offset" if tall else "substrate")
        substrate, tilted = Substrate(fit, self.marked), False
        if held := mode == "substrate":
            fit.solve(substrate, gains=settings.equalize, shifts=settings.align)
            substrate.look()
            tilted = self.marked is None and substrate.tilts()
            if tilted and settings.background == "auto":
                mode = self.choices["background"] = "offset"
                self.fit = fit = new_fit()
                substrate, held = Substrate(fit, None), False
        if not held:
            fit.solve(None, gains=False, shifts=False)
        fit.finish(substrate if held else None)
        measurement = self._measurement(held)
        background = None
        if mode in ("flatten", "offset"):
            background = Background(measurement.start, self.lit, self.marked)
        measurement.finish = finisher(background, mode, self.lit)
        self._report(substrate, held, tilted)
        return self.run(measurement, self.lit)

    def _classic(self, model: str) -> Run:
        """Return the run of a named model, for a sample that is not cells on a substrate."""
        stack, inputs = self._given
        named = Named(stack, self.settings.model_copy(update={"model": model}), inputs)
        named.choices["model"] = model
        return named.start()

    def _boundary(self) -> str:
        stack = self.stack
        if self.settings.boundary != "auto" or not self.lit.all():
            return "unknown"
        pilots = (
            LinearModel(
                "tie", stack.defocus - self.calmest, basis(self.lit.shape), self.settings.optics
            )
            .measurement(stack.intensity, 1)
            .pilot()
            for basis in (Periodic, Mirrored)
        )
        return "periodic" if repeats(stack.intensity, *pilots) else "unknown"

    def _drift(self) -> Array:
        """Return the first estimate of each plane's shift."""
        settings, stack, count = self.settings, self.stack, len(self.all_defoci)
        if settings.drift == "auto":
            checkpoint("Aligning the planes")
            found = stack.shifts
            if settings.align:
                found = find_drift(stack.intensity, stack.defocus - self.calmest, self.lit)
            drift = self.resolve("drift", tuple(self._for_all(found).round(3).ravel().tolist()))
        else:
            drift = settings.per_plane("drift", count, 2)
        return np.reshape(drift, (count, 2))[[members[0] for members in self.groups]]

    def _for_all(self, values: Array) -> Array:
        """Spread the rows of the fit's planes over all planes of the stack."""
        firsts = [members[0] for members in self.groups]
        every = np.arange(len(self.all_defoci))
        return np.stack([np.interp(every, firsts, column) for column in values.T], axis=1)

    def _sample(self, pixels: int) -> Stack:
        """Return a part of the stack with a typical amount of contrast."""
        stack, shape = self.stack, self.lit.shape
        change = np.where(self.lit, stack.intensity[0] - stack.intensity[-1], np.nan)
        box: Any = (..., *typical_boxes(shape, change.__getitem__, fitting_shape(shape, pixels))[0])
        periodic = stack.periodic and self.lit.size <= pixels
        return replace(
            stack, intensity=stack.intensity[box].copy(), seen=stack.seen[box], periodic=periodic
        )

    def _optics(self, rings: Rings) -> Optics:
        """Fit what the user left open of the condenser and the focus, and return the optics."""
        settings, stack = self.settings, self.stack
        optics, unit = settings.optics, settings.defocus_per_micrometre
        free = settings.condenser_na in ("auto", None)
        self.sources = (optics.source, optics.source)
        if len(set(stack.defocus)) < 3:
            # Two planes fit any optics.
            self.resolve("condenser_na", 0.0)
            self.sources = (0, min(optics.pupil, _USUAL / optics.sine)) if free else self.sources
            free, foci, given = False, [], self.resolve("focus", 0.0) * unit
        elif settings.focus == "auto":
            foci, given = [self.calmest, 0.0], 0.0
        else:
            foci, given = [], settings.focus * unit
        if free or foci:
            found = identify(rings, optics, stack.defocus - given, free, foci)
            part = replace(self._sample(_TRIAL), defocus=stack.defocus - given)
            found = polish(found, part, rings, optics, free, foci)
            self.sources = found.sources
            aperture = found.source * settings.wavelength / settings.pixel_size
            self.resolve("condenser_na", float(f"{aperture:.4g}"))
            self.resolve("focus", float(f"{found.focus / unit:.9g}") + 0.0)
        stack.defocus = stack.defocus - self.resolve("focus", 0) * unit
        known = settings.model_copy(update={"condenser_na": self.resolve("condenser_na", 0)})
        self.source = known.optics.source
        # A filled pupil has no linear response, and dividing by that would give any height.
        return replace(optics, source=min(self.source, checks.MATCHED * optics.pupil))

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

    def _report(self, substrate: Substrate, held: bool, tilted: bool) -> None:
        fit, settings = self.fit, self.settings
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
        substrate.look()
        if tilted:
            checks.no_substrate(self)
        elif substrate.negative():
            checks.reversed_z(self, settings)
        elif held and self.marked is None:
            if not substrate.exists():
                checks.no_substrate(self)
            elif substrate.two_sided():
                checks.two_sided(self)
        widest = self.sources[1] if len(set(self.stack.defocus)) > 2 else self.source
        checks.condenser(self, replace(fit.optics, source=widest))
        if not (settings.na or fit.optics.source * fit.optics.sine < _PARAXIAL):
            checks.condenser_may_fill(self, fit.darkening())
        checks.condenser_known(self, fit.optics, self.sources)
        checks.noise(self, fit.noise, fit.curvature.gram, fit.curvature.period, substrate.height)
        checks.residual(self, fit.unexplained())
        if held:
            checks.flattened(self, fit.flattened())
