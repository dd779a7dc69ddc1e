"""The automatic prior: a weighted sum of the results of several, with the weights of least risk.

No single prior suits both a jet with walls and a smooth eddy, and their errors differ enough
that a sum usually beats the best of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy.optimize import nnls

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.priors import QUADRATIC, Prior
from napari_sparse.methods.flow.risk import NOISELESS, Stein, folds, predict, sample
from napari_sparse.solvers.run import Run

MEMBERS = (
    Prior("nuclear"),
    Prior("nuclear", adaptive=True),
    Prior("hessian", 2, adaptive=True),
    Prior("smooth", 1),
    Prior("smooth", 2),
    Prior("smooth", 3),
    Prior("smooth", 4),
    Prior("smooth", 2, adaptive=True),
)
# The last member only fills gaps, at a part of the τ of its plain form.
_STEERED, _PLAIN, _STEERED_TAU = 7, 4, 0.2
BLEND_LENGTH = 3 * len(MEMBERS) + 2

# A member, or the projection, must lower the risk by this share to be worth its time.
_WORTHWHILE = 0.01
# In variances of the noise: the gain that the projection, or a negative share, may show by luck.
_CHANCE, _CHANCE_IF_NEGATIVE = 8.0, 60.0
# A small negative share undoes another member's bias; a large one means a wrong noise model.
_LEAST_SHARE = -0.6
# Fewer gaps than this share of the vectors do not repay shares of their own.
_FEW_GAPS = 0.02
# The deepest gap that each member may fill: sparse priors are slow to cross a wide one, and
# splines of high order swing wildly in it.
_DEEPEST = (8, 8, 8, np.inf, np.inf, 16, 4, 8)
# A duality gap overstates the error of a sparse member, which shares its result with others.
_SLACK = 4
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
    """

    ratios: Array
    shares: Array
    projections: Array

    @classmethod
    def from_numbers(cls, numbers: Sequence[float]) -> Self:
        """Undo `numbers`."""
        table = np.reshape(numbers[:-2], (3, -1))
        return cls(table[0], table[1:], np.array(numbers[-2:]))

    def numbers(self) -> tuple[float, ...]:
        """Return the blend as a recipe holds it."""
        return tuple(np.concatenate([self.ratios, *self.shares, self.projections]).tolist())

    def tau(self, member: int, tau: float) -> float:
        """Return a member's τ at the blend's."""
        return float(self.ratios[member]) * tau ** _power(MEMBERS[member])

    def describe(self, row: int) -> str:
        """Return the shares in words."""
        ranked = sorted(zip(self.shares[row], map(str, MEMBERS), strict=True), reverse=True)
        text = ", ".join(f"{share:.0%} {name}" for share, name in ranked if share)
        removed = self.projections[row]
        return f"{text}, with {removed:.0%} of the divergence removed" if removed else text


class Blended(Run):
    """Steps the members side by side. τ is that of the nuclear member, and the others follow."""

    def __init__(self, field: Field, blend: Blend, tau: float, tol: float) -> None:
        super().__init__(tau, tol)
        self._field, self._blend = field, blend
        self._members: dict[int, Run] = {}
        for index, member in enumerate(MEMBERS):
            fills = field.gaps.any() and blend.shares[1, index]
            if fills or blend.shares[0, index]:
                part = field if fills else field.near_data
                self._members[index] = member.start(
                    part, blend.tau(index, tau), tol * _slack(index)
                )
        self._fade = np.exp(-((field.reach[field.gaps] / _TREND) ** 2))
        measured = field.values[:, field.weights > 0]
        margin = _OVERSHOOT * np.ptp(measured, axis=1)
        self._range = (measured.min(1) - margin)[:, None], (measured.max(1) + margin)[:, None]

    @property
    def estimate(self) -> Array:
        """The weighted sum."""
        total, gaps = np.zeros_like(self._field.values), self._field.gaps
        for index, run in self._members.items():
            total += (
                np.where(gaps, *self._blend.shares[::-1, index].astype(np.float32)) * run.estimate
            )
        trend, level = total[:, gaps].clip(*self._range), self._field.values[:, gaps]
        total[:, gaps] = level + self._fade * (trend - level)
        return self._less_divergent(total) if self._field.has_divergence else total

    def warm_start(self, previous: Run) -> None:
        """Pass on the state of the members that both runs have."""
        if isinstance(previous, Blended):
            for index in self._members.keys() & previous._members.keys():
                self._members[index].warm_start(previous._members[index])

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
                np.add(out, share * (_solenoidal(part, total) - total), out=out, where=where)
        return out

    def _retune(self, previous: float) -> None:
        for index, run in self._members.items():
            run.tau = self._blend.tau(index, self.tau)

    def _advance(self) -> float:
        for run in self._members.values():
            if not run.converged:
                run.step()
        return max(run.residual / _slack(index) for index, run in self._members.items())


def choose_blend(field: Field) -> Blend:
    """Tune each member, and find the shares. The result suits τ equal to the noise level."""
    part = sample(field)
    stein, deepest = Stein(part.near_data), field.depth.max()
    taus, answers = _tune_members(stein)
    shares = _stein_shares(stein, answers)
    projection = _stein_projection(stein, answers, shares)
    gap_shares, gap_projection = shares.clip(0) / shares.clip(0).sum(), projection
    if field.gaps.sum() > _FEW_GAPS * field.domain.sum() or deepest > 2:
        checkpoint("Choosing how to fill the gaps")
        tame = {i: taus[i] for i in (*answers, _STEERED) if deepest <= _DEEPEST[i]}
        if cuts := list(folds(part, float(field.depth[field.gaps].mean()))):
            gap_shares, gap_projection = _validated_shares(part, cuts, tame)
    ratios = taus / field.noise ** np.array([_power(member) for member in MEMBERS])
    return Blend(ratios, np.array([shares, gap_shares]), np.array([projection, gap_projection]))


def _solenoidal(field: Field, values: Array) -> Array:
    """Project as exactly as the noise makes worthwhile."""
    return field.solenoidal(values, field.noise / 300)


def _slack(member: int) -> float:
    return 1 if MEMBERS[member].name in QUADRATIC else _SLACK


def _power(member: Prior) -> int:
    """Return how τ grows with the noise: a quadratic prior's goes with the variance."""
    return 2 if member.name in QUADRATIC else 1


def _tune_members(stein: Stein) -> tuple[Array, dict[int, Array]]:
    taus = np.zeros(len(MEMBERS))
    answers: dict[int, Array] = {}
    for index, member in enumerate(MEMBERS[:_STEERED]):
        start = member.typical_tau(stein.field)
        if member.order == 4 and min(answers, key=lambda i: stein.risk(answers[i])) != index - 1:
            break
        if member.order > 2:
            # The same cut-off frequency as one order lower.
            start = max(taus[index - 1] ** (member.order / (member.order - 1)), taus[index - 1] / 8)
        checkpoint(f"Trying {member}")
        taus[index], answers[index] = stein.tune(
            member, start, search=member.adaptive or member.order > 1
        )
    taus[_STEERED] = _STEERED_TAU * taus[_PLAIN]
    return taus, answers


def _stein_shares(stein: Stein, answers: dict[int, Array]) -> Array:
    """Minimise the risk, which is quadratic in the shares, over each set of members."""
    shares, kept = np.zeros(len(MEMBERS)), list(answers)
    if stein.field.noise <= NOISELESS:
        shares[0] = 1
        return shares
    gram, freedom = np.zeros((len(MEMBERS),) * 2), np.zeros(len(MEMBERS))
    misfits = np.array([stein.misfit(each).ravel() for each in answers.values()], np.float64)
    gram[np.ix_(kept, kept)] = misfits @ misfits.T + np.eye(len(kept))
    freedom[kept] = [stein.freedom(each) for each in answers.values()]

    def fit(members: list[int]) -> tuple[float, Array]:
        block = gram[np.ix_(members, members)]
        pull, level = np.linalg.solve(block, np.stack([freedom[members], np.ones(len(block))], 1)).T
        found = level * (1 + pull.sum()) / level.sum() - pull
        return found @ block @ found + 2 * freedom[members] @ found - stein.count, found

    subsets = (list(each) for size in kept for each in combinations(kept, size + 1))
    fits = [(*fit(members), members) for members in subsets]
    # The risk itself is uncertain where it is small; the degrees of freedom are its like.
    price = 1 + _WORTHWHILE * max(min(risk for risk, _, _ in fits), freedom[kept].min())
    _, found, members = min(
        (each for each in fits if each[1].min() >= _LEAST_SHARE),
        key=lambda each: each[0] + price * len(each[1]) + _CHANCE_IF_NEGATIVE * np.sum(each[1] < 0),
    )
    shares[members] = found
    return shares


def _stein_projection(stein: Stein, answers: dict[int, Array], shares: Array) -> float:
    """Return the share of the divergence that the data show to be noise."""
    if not stein.field.has_divergence or stein.field.noise <= NOISELESS:
        return 0.0
    parts = (np.float32(shares[index]) * each for index, each in answers.items())
    blended = np.sum(list(parts), axis=0)
    projected = np.array([_solenoidal(stein.field, each) for each in blended])
    none, half, full = (stein.risk(blended + s * (projected - blended)) for s in (0, 0.5, 1))
    curvature = 2 * (none - 2 * half + full)
    share = np.clip((none - full + curvature) / (2 * curvature), 0, 1) if curvature > 0 else 0
    gain = share * (none - full + curvature - share * curvature)
    return float(share) if gain > _CHANCE + _WORTHWHILE * none else 0.0


def _validated_shares(
    field: Field, cuts: list[tuple[Field, Array]], taus: dict[int, float]
) -> tuple[Array, float]:
    """Return the shares, none negative, and the projection that best predict hidden vectors."""
    guesses = [np.array([predict(MEMBERS[i], rest, taus[i]) for i in taus]) for rest, _ in cuts]

    def at_hidden(arrays: list[Array]) -> Array:
        parts = (
            each[..., hidden] * np.sqrt(field.weights[hidden])
            for each, (_, hidden) in zip(arrays, cuts, strict=True)
        )
        joined = np.concatenate(list(parts), axis=-1).astype(np.float64)
        return joined.reshape(*joined.shape[:-2], -1)

    misses = at_hidden([guess - field.values for guess in guesses])
    # The least miss with shares that sum to one is the scaled least-squares fit of a further row.
    size = np.linalg.norm(misses, axis=1).min() + 1e-12
    system = np.vstack([misses.T / size, np.ones(len(taus))])
    found = nnls(system, np.append(np.zeros(misses.shape[1]), 1))[0]
    found[found < 0.05 * found.sum()] = 0
    found /= found.sum()
    shares = np.zeros(len(MEMBERS))
    shares[list(taus)] = found
    if not field.has_divergence:
        return shares, 0.0
    sums = [np.tensordot(found, guess, 1).astype(np.float32) for guess in guesses]
    change = at_hidden([_solenoidal(field, each) - each for each in sums])
    return shares, float(
        np.clip(-inner(change, found @ misses) / (inner(change, change) or 1), 0, 1)
    )
