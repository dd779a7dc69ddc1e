"""The fit of the bright-field model to the planes."""

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.jit import kernel
from napari_sparse.methods.phase.drift import undo_drift
from napari_sparse.methods.phase.spectra import Rings
from napari_sparse.methods.phase.substrate import Substrate
from napari_sparse.operators.bright_field import SQUARES, Imaging, Optics, on_grid
from napari_sparse.operators.fourier import Mirrored, Periodic, fast_shape
from napari_sparse.solvers.lbfgs import lbfgs
from napari_sparse.solvers.plate import Plate

C = dict(inflate=4, period=42, rings=0, steps=(6, 8, 8, 8), spring=1, v=0, nu=25, static=1,
  fs=1, wide=.7, bp=.02, bf=.05, pf=.3, first=[(1, 0), (1, 1.5), (10, 1.5)], later=[(10, 1.5), (10, 1.5),(10,1.5)], last=[(0, 2.5)])


def extend(image: Array, shape) -> Array:
    for axis, length in enumerate(shape):
        image = image.swapaxes(0, axis)
        if margin := length - len(image):
            padded = np.pad(image, [(margin, margin), (0, 0)], "symmetric")
            blend = np.sin(np.linspace(0, np.pi / 2, margin, dtype=np.float32))[:, None] ** 2
            image = np.vstack([image, (1 - blend) * padded[-margin:] + blend * padded[:margin]])
        image = image.swapaxes(0, axis)
    return np.ascontiguousarray(image, np.float32)


class Fit:
    def __init__(self, data, seen, defocus, noise, shifts, optics: Optics, periodic=False):
        self.data, self.seen, self.defocus, self.noise = data, seen, defocus, noise
        self.optics, self.shifts = optics, shifts.copy()
        self.gains = np.ones(len(data))
        field = data.shape[1:]
        self.window = tuple(map(slice, field))
        reach = optics.spread(np.abs(defocus).max(), min(optics.pupil, optics.source + 0.15))
        margin = int(np.clip(2 * reach + 8, 24, 96))
        shape = field if periodic else fast_shape([n + margin for n in field])
        self.basis = basis = Periodic(shape)
        self.inside = np.zeros(shape, bool)
        self.inside[self.window] = seen.any(axis=0)
        self.response = optics.weak_table(defocus)
        self.model = Imaging(basis, optics, defocus, self.response)
        rings = Rings(data, shifts, np.full(len(data), noise))
        self.spectra = spectra = rings.fit(optics, defocus)
        power = spectra.tables()
        self.precision = noise**2 / (C["inflate"] * np.stack([power[0], power[1]]))
        self.precision[1] = self.precision[1].clip(max=1e3)
        self.precision[:, 0] = 0
        self.precision[1] += C['bp']
        self._priors = [on_grid(each, basis) for each in self.precision]
        small = Periodic(field) if periodic else Mirrored(field)
        aligned = small.forward(undo_drift(data, shifts, periodic=periodic) - 1)
        self.x = np.stack([
            extend(small.inverse(sum(on_grid(t, small) * s for t, s in zip(f, aligned))), shape)
            for f in rings.wiener(spectra, self.response)
        ])
        self.static, self.x = self.x[2][self.window], self.x[:2].copy()
        self._fixed = (noise**2 / (4 * C['inflate'] * power[1])).clip(max=1e3)
        self._fixed[0] = 1e-4
        self.small = small
        self.period = C["period"]
        self.plate = Plate(shape, self.period / 4)
        self.springs = np.zeros(shape, np.float32)
        self.defect = 0
        self.bare = None
        contrast = (data.var(axis=(1, 2)) - noise**2).clip(0)
        self.trust = noise**2 / (noise**2 + 0.1 * contrast**2)
        self.weights = seen * self.trust.astype(np.float32)[:, None, None]
        self._tension = np.zeros(self.plate.shape).ravel()
        self._curvatures()

    def predict(self, x):
        return self.model.forward(x[0], 1 + x[1], self.shifts)[(..., *self.window)]

    def _curvatures(self):
        p, a = -2 * self.response.imag, 2 * self.response.real
        total = self.trust.sum() + self._fixed
        pp, pa, aa = (self.trust @ (u * v) - (self.trust @ u) * (self.trust @ v) / total for u, v in ((p, p), (p, a), (a, a)))
        self._free = on_grid(1 / total, self.small)
        self._held = self.small.filter(self.static, on_grid(self._fixed, self.small))
        self.amplitude_gram = aa + self.precision[1] + C['bf'] * self.trust.sum()
        self.coupling = pa / self.amplitude_gram
        self.gram = (pp - pa * self.coupling).clip(0)
        slope = p[:, 1] / (4 * np.pi**2 * SQUARES[1])
        slope = slope - self.trust @ slope / self.trust.sum()
        self._bowl = self.plate.gather(self.inside)
        table = self._bowl.reshape(self.plate.shape)
        widths = [self.optics.spread(d, self.optics.source + 0.05) / (self.period / 4) * C['wide'] for d in self.defocus]
        self._bending = sum(t * s**2 * np.maximum(table, ndimage.gaussian_filter(table, w, mode="wrap")) for t, s, w in zip(self.trust, slope, widths)).ravel()
        self.stiff = C["spring"] * float(self.gram[SQUARES <= self.period**-2].max())
        f2 = (C['fs'] / self.period) ** 2
        self._smooth = np.interp(f2, SQUARES, self.precision[0]) / (4 * np.pi**2 * f2) ** 2 * self.plate.gather(np.ones(self.basis.shape))

    def _solver(self, springs):
        free = self.plate.free_bowl(self._bending) + self.plate.free_tilts(self._tension)
        return self.plate.solver(self._bending + self._smooth, self._tension, self.plate.gather(springs), free)

    def pin(self, stages):
        found = Substrate(self.x[0], self.inside, self.basis, self.period / 28)

        def sink(bare, stiffness):
            self.stiffness = stiffness * self.noise**2 if stiffness else max(self.stiff, 100*self.noise**2)
            self.springs = np.float32(self.stiffness) * bare
            self._coarse = self._solver(self.springs)
            return self._coarse(-self.springs * found.level)

        self.bare, change = found.settle(found.calm if self.bare is None else self.bare, sink, stages)
        self.x[0] += change
        self.found = found

    def linearise(self, reweigh):
        predicted = self.predict(self.x)
        if reweigh and C["rings"]:
            exact = Imaging(self.basis, self.optics, self.defocus, self.response, C["rings"])
            self.defect = exact.forward(self.x[0], 1 + self.x[1], self.shifts)[(..., *self.window)] - predicted
        self.target = self.data / self.gains.astype(np.float32)[:, None, None] / (1 + self.static).clip(0.2) - self.defect
        self.nuisance = np.stack([predicted, *np.gradient(-predicted, axis=(1, 2))], axis=1)
        weighted = self.nuisance * self.weights[:, None]
        self._norm = np.sqrt(np.einsum('kyx,kyx->yx', weighted[:, 0], predicted) / np.float32(self.trust.sum())).clip(0.5)
        self._shadow = predicted / self._norm
        normal = np.einsum("kayx,kbyx->kab", weighted, self.nuisance).astype(float)
        self._inverse = np.linalg.inv(normal + self.noise**2 * np.diag([1, 10, 10]) + np.einsum("k,ab->kab",normal[:,1,1].max()*np.full(len(normal),1e-4),np.diag([0,1,1])))
        slopes = np.einsum("kayx,kayx->kyx", weighted[:, 1:], self.nuisance[:, 1:]) / 2
        lever = (self.defocus / (2 * np.pi**2)) ** 2
        tension = np.zeros(self.basis.shape, np.float32)
        tension[self.window] = np.einsum("k,kyx->yx", lever.astype(np.float32), slopes)
        self._tension = self.plate.gather(tension)
        means = slopes.mean(axis=(1, 2)) * lever
        ceilings = 4 * self.trust * predicted.var(axis=(1, 2)) + 1e-12
        shear = np.outer(means, 4 * np.pi**2 * SQUARES)
        self.shear = np.sum(shear * ceilings[:, None] / (shear + ceilings[:, None]), axis=0)

    def residual(self, x):
        residual = self.target - self.predict(x)
        self.amounts = np.einsum("kab,kb->ka", self._inverse, np.einsum("kayx,kyx->ka", self.nuisance, residual * self.weights))
        return residual, residual - np.einsum("ka,kayx->kyx", self.amounts.astype(np.float32), self.nuisance)

    def objective(self, x):
        raw, self.rest = self.residual(x)
        weighted = self.rest * self.weights
        force = np.einsum('kyx,kyx->yx', weighted, self._shadow) - self._held
        self.delta = self.small.filter(force, self._free)
        value = inner(weighted, raw) - inner(force, self.delta)
        self.rest -= (taken := self.delta * self._shadow)
        weighted = self.rest * self.weights
        amounts = np.einsum("kab,kb->ka", self._inverse, np.einsum("kayx,kyx->ka", self.nuisance, taken * self.weights))
        weighted += self.weights * np.einsum("ka,kayx->kyx", amounts.astype(np.float32), self.nuisance)
        self.amounts -= amounts
        gradient = -np.stack(self.model.adjoint(weighted))
        pull = np.stack([self.basis.filter(*each) for each in zip(x, self._priors)])
        pull[0] += self.springs * x[0]
        return (value + inner(pull, x)) / 2, gradient + pull

    def descend(self, steps):
        basis = self.basis
        floor = 0.05 * np.maximum.accumulate(self.gram) * np.abs(self.response).mean(axis=0)
        total = self.gram + self.shear + floor + self.precision[0] + max(self.stiffness, C["pf"]*self.stiff)
        fine, amplitude, coupling = (on_grid(t, basis) for t in (1 / total, 1 / self.amplitude_gram, self.coupling))

        def precondition(g):
            spectrum = basis.forward(g[1])
            own = g[0] - basis.inverse(coupling * spectrum)
            phase = basis.filter(own, fine) + self._coarse(own)
            return np.stack([phase, basis.inverse(amplitude * spectrum - coupling * basis.forward(phase))])

        self.x, self.value = lbfgs(self.objective, precondition, self.x, steps)
        self.gains *= 1 + self.amounts[:, 0]
        self.shifts += self.amounts[:, 1:].clip(-1, 1)
        squares = self.rest**2 / self.nuisance[:, 0].clip(0.7)
        self.static += (1 + self.static) * (self.delta / self._norm).clip(-.5,.5)
        self.variance = np.maximum((squares * self.seen).sum(axis=(1, 2)) / self.seen.sum(axis=(1, 2)), self.noise**2)
        self.trust = self.noise**2 / self.variance
        self.weights = (self.seen * self.trust[:, None, None] / self.nuisance[:, 0].clip(1) / (1 + squares / (C["nu"] * self.variance[:, None, None]))).astype(np.float32)
        self._curvatures()

    def solve(self, show=None):
        self.pin(C["first"])
        for turn, steps in enumerate(C["steps"]):
            if show: show(self)
            self.linearise(turn > 0)
            self.pin([(C["first"][-1][0],0)] if turn == 0 else C["later"])
            self.descend(steps)
        if show: show(self)
        self.soft = self.x[0].copy()
        self.pin(C['last'])
        if show: show(self)
        return self
