"""The automatic prior: a weighted sum of the results of several, with the weights of least risk.

No single prior suits both a jet with walls and a smooth eddy, and their errors differ enough that
a sum usually beats the best of them. The steered spline is for recipes that name it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.priors import QUADRATIC, Prior
from napari_sparse.solvers.run import Mapped, Run

MEMBERS = (
    Prior("nuclear"),
    Prior("nuclear", adaptive=True),
    Prior("hessian", 2, adaptive=True),
    Prior("smooth", 1),
    Prior("smooth", 2),
    Prior("smooth", 3),
    Prior("smooth", 4),
    Prior("smooth", 2, adaptive=True),
    Prior("eddies"),
)
NUCLEAR, EDGES, CURVES, SPLINE_1, SPLINE_2, SPLINE_3, SPLINE_4, _, EDDIES = range(len(MEMBERS))
BLEND_LENGTHS = (3 * len(MEMBERS) + 2, 3 * EDDIES + 2)
"""How many numbers a recipe holds: with the last member, or without it."""

_WORDS = {
    "nuclear": "kept walls and jets sharp",
    "hessian": "kept curved profiles up to their walls",
    "smooth": "smoothed evenly",
    "eddies": "kept the eddies that stand above the noise",
}
# A duality gap overstates the error of a sparse member, the more so the smaller its share.
_SLACK = 4.5
# A filled value may leave the measured range by this share of it.
_OVERSHOOT = 0.25
# Over this many samples beyond the data, a trend gives way to the first guess, which levels off.
_TREND = 7


@dataclass(frozen=True)
class Blend:
    """How the members are tuned and summed.

    Attributes
    ----------
    ratios
        Each member's τ over the blend's, or for a quadratic member over its square.
    shares
        Each member's weight: a row for measured vectors and a row for gaps. A row sums to one.
    projections
        The share of the divergence that is then removed, in the same two places.
    incompressible
        Whether all of it is removed in the end.
    """

    ratios: Array
    shares: Array
    projections: Array
    incompressible: bool = False

    @classmethod
    def from_numbers(cls, numbers: Sequence[float]) -> Self:
        """Undo `numbers`."""
        table = np.reshape(numbers[:-2], (3, -1))
        table = np.pad(table, [(0, 0), (0, len(MEMBERS) - table.shape[1])])
        return cls(table[0], table[1:], np.array(numbers[-2:]))

    def numbers(self) -> tuple[float, ...]:
        """Return the blend as a recipe holds it."""
        return tuple(np.concatenate([self.ratios, *self.shares, self.projections]).tolist())

    def tau(self, member: int, tau: float) -> float:
        """Return a member's τ at the blend's."""
        return float(self.ratios[member]) * tau ** power(MEMBERS[member])

    def tau_unit(self, speed: float, length: float) -> float:
        """Return the unit of τ, which is that of the nuclear member."""
        return speed * length

    def start(self, field: Field, tau: float, tol: float) -> Run:
        """Return a solver that has taken no step."""
        run = Blended(field, self, tau, tol)
        return Mapped(run, field.solenoidal) if self.incompressible else run

    def describe(self) -> str:
        """Return a sentence on what the members of most weight do."""
        ranked = [MEMBERS[i].name for i in np.argsort(-self.shares[0]) if self.shares[0, i] >= 0.2]
        words = list(dict.fromkeys(_WORDS[name] for name in ranked or ["smooth"]))
        text = " and ".join(words[:2])
        ending = ", and took most of the divergence for noise" * bool(self.projections[0] > 0.5)
        return f"{text.capitalize()}{ending}."


class Blended(Run):
    """Steps the members side by side. τ is that of the nuclear member, and the others follow."""

    def __init__(self, field: Field, blend: Blend, tau: float, tol: float) -> None:
        super().__init__(tau, tol)
        self._field, self._blend = field, blend
        share = np.abs(blend.shares[: 1 + field.gaps.any()]).max(axis=0).clip(0.25, 1)
        self._slack = np.where(np.arange(len(MEMBERS)) < SPLINE_1, _SLACK / share, 1).tolist()
        self._members: dict[int, Run] = {}
        self._sum: Array | None = None
        for index, member in enumerate(MEMBERS):
            fills = field.gaps.any() and blend.shares[1, index]
            if fills or blend.shares[0, index]:
                part = field if fills or index == EDDIES else field.near_data
                if index == EDDIES and field.process is None:
                    # A frame with too few vectors for a spectrum, in a series that has one.
                    member = MEMBERS[CURVES]
                self._members[index] = member.start(
                    part, blend.tau(index, tau), tol * self._slack[index]
                )
        # Eddies level off by themselves.
        self._fade = np.exp(-((field.reach[field.gaps] / _TREND) ** 2))
        self._fade += (1 - self._fade) * blend.shares[1, EDDIES]
        measured = field.values[:, field.weights > 0]
        margin = _OVERSHOOT * np.ptp(measured, axis=1)
        self._range = (measured.min(1) - margin)[:, None], (measured.max(1) + margin)[:, None]

    @property
    def estimate(self) -> Array:
        """The weighted sum."""
        if self._sum is None:
            self._sum = self._summed()
        return self._sum

    def _summed(self) -> Array:
        total, gaps = np.zeros_like(self._field.values), self._field.gaps
        for index, run in self._members.items():
            total += (
                np.where(gaps, *self._blend.shares[::-1, index].astype(np.float32)) * run.estimate
            )
        trend, level = total[:, gaps].clip(*self._range), self._field.values[:, gaps]
        total[:, gaps] = level + self._fade * (trend - level)
        return self._less_divergent(total) if self._field.has_divergence else total

    def _less_divergent(self, total: Array) -> Array:
        field = self._field
        # With less smoothing than the noise asks for, less of the divergence goes too.
        shares = self._blend.projections * min(self.tau / field.noise, 1)
        out = total.copy()
        # The errors in a deep gap must not spread to measured vectors, as a projection's would.
        for share, part, where in zip(
            shares.tolist(), (field.near_data, field), (~field.gaps, field.gaps), strict=True
        ):
            if share and where.any():
                np.add(out, share * (solenoidal(part, total) - total), out=out, where=where)
        return out

    def _retune(self, previous: float) -> None:
        self._sum = None
        for index, run in self._members.items():
            run.tau = self._blend.tau(index, self.tau)

    def _advance(self) -> float:
        self._sum = None
        for run in self._members.values():
            if not run.converged:
                run.step()
        return max(run.residual / self._slack[index] for index, run in self._members.items())


def solenoidal(field: Field, values: Array) -> Array:
    """Project as exactly as the noise makes worthwhile."""
    return field.solenoidal(values, field.noise / 300)


def power(member: Prior) -> int:
    """Return how τ grows with the noise: a quadratic prior's goes with the variance."""
    return 2 if member.name in QUADRATIC else 1
