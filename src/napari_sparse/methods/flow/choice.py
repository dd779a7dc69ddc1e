"""Tunes the members of the blend, and finds the shares of least risk."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import nnls

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.blend import (
    CURVES,
    EDDIES,
    EDGES,
    MEMBERS,
    NUCLEAR,
    SPLINE_1,
    SPLINE_2,
    SPLINE_3,
    SPLINE_4,
    Blend,
    power,
    solenoidal,
)
from napari_sparse.methods.flow.field import NOISELESS, Field
from napari_sparse.methods.flow.risk import Trials, folds, predict, sample
from napari_sparse.tuning.intermittency import walls

# A member, or the projection, must lower the risk by this share to be worth its time.
_WORTHWHILE = 0.01
# In variances of the noise: the gain that the projection, or a negative share, may show by luck.
_CHANCE, _CHANCE_IF_NEGATIVE = 8.0, 60.0
# A small negative share undoes another member's bias; a large one means a wrong noise model.
_LEAST_SHARE = -0.6
# A steeper filter harms the flow less, and so does best with this many times the τ.
_STIFFER = 3.0
# Fewer gaps than this share of the vectors do not repay shares of their own.
_FEW_GAPS = 0.02
# The deepest gap that each member may fill: sparse priors are slow to cross a wide one, and
# splines of high order swing wildly in it.
_DEEPEST = np.array([8, 8, 8, np.inf, np.inf, 16, 4, 8, np.inf])


def choose_blend(field: Field) -> Blend:
    """Tune each member, and find the shares. The result suits τ equal to the noise level."""
    alone = field.process is not None and not field.time_weight
    alone = alone and not walls(field.values, field.weights, field.window).any()
    if alone and field.window > 1:
        # There is no wall for a sparse prior to keep, and correlated noise makes risks uncertain.
        only = np.eye(len(MEMBERS))[EDDIES]
        return Blend(only, np.array([only, only]), np.zeros(2))
    part = sample(field)
    trials = Trials(part if field.process else part.near_data, field)
    taus, answers = _tune_members(trials, splines=not alone)
    shares = _stein_shares(trials, answers)
    projection = _stein_projection(trials, answers, shares)
    tame = field.depth.max() <= _DEEPEST
    gap_shares, gap_projection = shares.clip(0) * tame, projection
    gap_shares[EDDIES if alone else SPLINE_2] += not gap_shares.any()
    gap_shares /= gap_shares.sum()
    if not alone and (field.gaps.sum() > _FEW_GAPS * field.domain.sum() or field.depth.max() > 2):
        checkpoint("Choosing how to fill the gaps")
        fillers = {
            i: taus[i] for i in answers if tame[i] and not (i == EDDIES and field.time_weight)
        }
        if cuts := list(folds(part, float(field.depth[field.gaps].mean()))):
            gap_shares, gap_projection = _validated_shares(part, cuts, fillers)
    ratios = taus / field.noise ** np.array([power(member) for member in MEMBERS])
    return Blend(ratios, np.array([shares, gap_shares]), np.array([projection, gap_projection]))


def _tune_members(trials: Trials, *, splines: bool) -> tuple[Array, dict[int, Any]]:
    """Return each member's τ, and the answers of those that were tried.

    A spline of a higher order is tried only while the last one is the best member so far.
    """
    taus, field = np.zeros(len(MEMBERS)), trials.field
    answers: dict[int, Any] = {}
    risks: dict[int, float] = {}

    def tune(index: int, start: float | None = None, *, fixed: bool = True) -> bool:
        """Return whether the member is now the best."""
        checkpoint("Comparing ways to smooth")
        start = MEMBERS[index].typical_tau(field) if start is None else start
        found, answers[index] = trials.tune(MEMBERS[index], start, fixed=fixed)
        taus[index], risks[index] = found.value, trials.risk(answers[index])
        return risks[index] <= min(risks.values())

    def stiffer(index: int) -> float:
        """Return the τ of the next order that has the same cut-off frequency, or a little lower."""
        return float(_STIFFER * taus[index] ** (1 + 1 / MEMBERS[index].order))

    tune(NUCLEAR)
    if splines:
        tune(SPLINE_1)
        if tune(SPLINE_2, fixed=False) and tune(SPLINE_3, stiffer(SPLINE_2), fixed=False):
            tune(SPLINE_4, stiffer(SPLINE_3), fixed=False)
    if SPLINE_4 not in answers:
        # Adaptive nuclear TV changes little around its best τ, about twice the typical one.
        tune(EDGES, 2 * MEMBERS[EDGES].typical_tau(field))
    tune(CURVES, fixed=False)
    if field.process is not None:
        tune(EDDIES, field.noise)
    return taus, answers


def _stein_shares(trials: Trials, answers: dict[int, Any]) -> Array:
    """Minimise the risk, which is quadratic in the shares, over each set of members."""
    shares, kept = np.zeros(len(MEMBERS)), list(answers)
    if trials.field.noise <= NOISELESS:
        shares[NUCLEAR] = 1
        return shares
    terms, unit = [trials.terms(each) for each in answers.values()], 1 / trials.count
    gram, freedom = np.zeros((len(MEMBERS),) * 2), np.zeros(len(MEMBERS))
    misfits = np.array([misfit.ravel() for misfit, _ in terms], np.float64)
    gram[np.ix_(kept, kept)] = misfits @ misfits.T + unit * np.eye(len(kept))
    freedom[kept] = [each for _, each in terms]

    def fit(members: list[int]) -> tuple[float, Array]:
        block = gram[np.ix_(members, members)]
        pull, level = np.linalg.solve(block, np.stack([freedom[members], np.ones(len(block))], 1)).T
        found = level * (1 + pull.sum()) / level.sum() - pull
        return found @ block @ found + 2 * freedom[members] @ found - 1, found

    subsets = (list(each) for size in range(len(kept)) for each in combinations(kept, size + 1))
    fits = [(*fit(members), members) for members in subsets]
    # The risk itself is uncertain where it is small; the degrees of freedom are its like.
    price = unit + _WORTHWHILE * max(min(risk for risk, _, _ in fits), freedom[kept].min())
    luck = _CHANCE_IF_NEGATIVE * unit
    _, found, members = min(
        (each for each in fits if each[1].min() >= _LEAST_SHARE),
        key=lambda each: each[0] + price * len(each[1]) + luck * np.sum(each[1] < 0),
    )
    shares[members] = found
    return shares


def _stein_projection(trials: Trials, answers: dict[int, Any], shares: Array) -> float:
    """Return the share of the divergence that the data show to be noise."""
    if not trials.field.has_divergence or trials.field.noise <= NOISELESS:
        return 0.0
    blended = np.sum([np.float32(shares[index]) * each for index, each in answers.items()], axis=0)
    projected = np.array([solenoidal(trials.field.near_data, each) for each in blended])
    none, half, full = (trials.risk(blended + s * (projected - blended)) for s in (0, 0.5, 1))
    curvature = 2 * (none - 2 * half + full)
    share = np.clip((none - full + curvature) / (2 * curvature), 0, 1) if curvature > 0 else 0
    gain = share * (none - full + curvature - share * curvature)
    return float(share) if gain > _CHANCE / trials.count + _WORTHWHILE * none else 0.0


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
    change = at_hidden([solenoidal(field, each) - each for each in sums])
    return shares, float(
        np.clip(-inner(change, found @ misses) / (inner(change, change) or 1), 0, 1)
    )
