"""What the default model needs before its fit: the planes, their drift, and the optics."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase import checks
from napari_sparse.methods.phase.boundary import repeats
from napari_sparse.methods.phase.choice import Choices
from napari_sparse.methods.phase.coarse import CoarseGrid
from napari_sparse.methods.phase.dense import groups
from napari_sparse.methods.phase.drift import find_drift
from napari_sparse.methods.phase.grid import Stack
from napari_sparse.methods.phase.instrument import identify, polish
from napari_sparse.methods.phase.named import MODEL_ERROR
from napari_sparse.methods.phase.planes import marked_background, prepare
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.methods.phase.spectra import Rings
from napari_sparse.methods.phase.tie_ctf import LinearModel
from napari_sparse.operators.bright_field import Optics
from napari_sparse.operators.fourier import Mirrored, Periodic
from napari_sparse.tuning.samples import fitting_shape, typical_boxes

# In pixels: the samples for the spectra and for trial fits, and the least side of binned planes.
_SAMPLE, _TRIAL, _BINNED = 512**2, 160**2, 256
# The blurred edge of a field stop reaches this many pixels into the field.
_STOP_EDGE = 6
_USUAL = 0.55  # The aperture of a long-distance condenser, wide open.


class Microscope(Choices):
    """The instrument that took a stack, as far as the user gave it or its planes show it.

    Attributes
    ----------
    stack, groups
        The planes to fit, and which of the given planes each one averages.
    lit, marked
        Where there is light, and the substrate that the user marked.
    levels, all_defoci, calmest
        The given planes' brightness and defocus, and the defocus of least contrast.
    rings, optics
        The planes' spectra, and the optics to fit with.
    source, sources
        The condenser's radius, which `optics` may limit, and the range that remains possible.
    """

    def __init__(self, stack: Any, settings: PhaseSettings, inputs: Values) -> None:
        super().__init__(settings)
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
        self.stack.periodic = self.resolve("boundary", self._boundary()) == "periodic"
        self.stack.shifts = self._drift()
        self.rings = Rings(self._sample(_SAMPLE).intensity, self.stack.shifts, noise)
        self.optics = self._optics(self.rings)

    def _boundary(self) -> str:
        stack = self.stack
        if self.settings.boundary != "auto" or not self.lit.all():
            return "unknown"
        # A step from edge to edge shows at long periods, which bins keep.
        side = max(min(self.lit.shape) // _BINNED, 1)
        bins = CoarseGrid(self.lit.shape, max(self.lit.shape) // side)
        planes = np.stack([bins.reduce(each) for each in stack.intensity])
        defocus = (stack.defocus - self.calmest) / side**2
        pilots = (
            LinearModel("tie", defocus, basis(bins.shape), self.settings.optics)
            .measurement(planes, 1)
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
            if free:
                part = replace(self._sample(_TRIAL), defocus=stack.defocus - given)
                found = polish(found, part, rings, optics, foci)
            self.sources = found.sources
            aperture = found.source * settings.wavelength / settings.pixel_size
            self.resolve("condenser_na", float(f"{aperture:.4g}"))
            self.resolve("focus", float(f"{found.focus / unit:.9g}") + 0.0)
        stack.defocus = stack.defocus - self.resolve("focus", 0) * unit
        known = settings.model_copy(update={"condenser_na": self.resolve("condenser_na", 0)})
        self.source = known.optics.source
        # A filled pupil has no linear response, and dividing by that would give any height.
        return replace(optics, source=min(self.source, checks.MATCHED * optics.pupil))
