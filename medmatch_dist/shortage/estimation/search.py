"""Local maxima of the likelihood, and which of them are estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize

from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.streams import stream
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood

OUTCOMES = (
    "interior",
    "demand's variance collapses",
    "supply's variance collapses",
    "an indicator's variance collapses",
    "almost no market in shortage",
    "almost no market in surplus",
    "no maximum",
)
UNFINISHED = OUTCOMES.index("no maximum")
_LEAST_SD = 0.02  # of the residual spread by least squares, or of an indicator's own
_BOUND = np.log(_LEAST_SD / 4)
_PROBES = 4, 5
_SAME = 1e-4  # of the log likelihood


class End(NamedTuple):
    """Where a climb stopped. `outcome` is a position in `OUTCOMES`."""

    value: float
    outcome: int
    shortages: float
    point: Floats

    @property
    def is_interior(self) -> bool:
        return self.outcome == 0

    @property
    def vector(self) -> Floats:
        return np.concatenate([self[:3], self.point])

    @classmethod
    def of(cls, vector: Floats) -> "End":
        return cls(float(vector[0]), int(vector[1]), float(vector[2]), vector[3:])


def start(likelihood: Likelihood, seed: int, number: int) -> Floats:
    """Start 0 is both sides' least squares. The others fit each side to a guess at its regime.

    The guess comes by turns from the indicators, from one of the terms, and from a random plane.
    Two look for the degenerate solutions that an unguarded search might report.
    """
    parts, point = likelihood.parts, np.zeros(likelihood.size)
    point[parts.log_sd] = np.log(likelihood.spreads)
    point[parts.loadings] = likelihood.independent_indicators()[0]
    if number == 0:
        return point
    if number in _PROBES:
        side = _PROBES.index(number)
        basis = likelihood.bases[side]
        envelope = linprog(basis.sum(axis=0), -basis, likelihood.leads[side], bounds=(None, None))
        if envelope.success:  # above every quantity, and through as many as it has terms
            point[parts[side]], point[parts.log_sd.start + side] = envelope.x, _BOUND
            return point
    rng, terms = stream(seed, "starts", block=number), np.hstack(likelihood.bases)
    sample = likelihood.sample
    if sample.indicators.size and number % 3 == 1:
        score = (sample.indicators / sample.indicators.std(axis=0)).sum(axis=1)
    elif number % 3 == 2:
        score = terms[:, rng.integers(terms.shape[1])] * rng.choice([-1, 1])
    else:
        score = terms @ rng.normal(size=terms.shape[1])
    score = score + rng.normal(size=len(score)) * max(score.std(), 1e-3) * rng.uniform(0, 0.7)
    is_short = score > np.quantile(score, rng.uniform(0.1, 0.9))
    for side, rows in enumerate([~is_short, is_short]):
        weights = np.where(rows, 1.0, 10 ** rng.uniform(-2, -0.5))
        basis, lead = likelihood.bases[side] * weights[:, None], likelihood.leads[side] * weights
        point[parts[side]] = move = np.linalg.lstsq(basis, -lead, rcond=None)[0]
        spread = np.sqrt(np.mean((basis @ move + lead)[rows] ** 2))
        point[parts.log_sd.start + side] = np.log(max(spread, 0.05))
    return point


def climb(likelihood: Likelihood, point: Floats, gently: bool = False) -> End:
    """Which maximum a start leads to depends on the path.

    Orthonormal terms make the quickest one. `gently` first climbs in merely standardised terms, as
    other software does, which is slow to move along collinear ones and so tends to end nearer.
    """
    plain = np.eye(likelihood.size)
    axes = likelihood.standardised_axes() if gently else plain
    point = _ascend(likelihood, point, axes, 1e-4)
    if (end := _judged(likelihood, point)).is_interior:  # Newton's steps have done the rest
        return end
    if gently:
        point = _ascend(likelihood, point, axes, 1e-6)
    return _judged(likelihood, _ascend(likelihood, point, plain, 1e-6))


def _ascend(likelihood: Likelihood, point: Floats, axes: Floats, tolerance: float) -> Floats:
    """The bounds lie well inside what counts as collapse, and only keep the numbers finite."""
    count, logs = len(likelihood.sample), likelihood.log_precisions
    bounds = np.tile([-1e6, 1e6], (likelihood.size, 1))
    bounds[likelihood.parts.log_sd], bounds[logs] = (_BOUND, 12.0), (-12.0, -_BOUND)

    def loss(at: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood.value_and_gradient(axes @ at)
        return -value / count, -gradient @ axes / count

    origin = np.clip(np.linalg.solve(axes, point), *bounds.T)
    options = {"maxiter": 1000, "maxcor": 30, "ftol": 1e-13, "gtol": tolerance}
    return (
        axes @ minimize(loss, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )


def _judged(likelihood: Likelihood, point: Floats) -> End:
    """Newton's steps finish an interior climb, and prove that it ends at a maximum."""
    parts = likelihood.parts
    if likelihood.sample.is_symmetric and _has_traded_places(likelihood, point):
        point = _mirrored(likelihood, point)
    value, gradient = likelihood.value_and_gradient(point)
    if not np.isfinite([value, *gradient]).all():
        return End(-np.inf, UNFINISHED, np.nan, point)
    shares = likelihood.regimes(point).probability.sum(axis=1)
    faults = [
        *(point[parts.log_sd] < np.log(_LEAST_SD * likelihood.spreads)),
        (point[likelihood.log_precisions] > -np.log(_LEAST_SD)).any(),
        *(shares < least_markets(likelihood)),
    ]
    if any(faults):
        return End(value, 1 + faults.index(True), shares[0], point)
    values, axes = np.linalg.eigh(likelihood.curvature(point))
    if values[0] > 1e-9 * values[-1]:
        for _ in range(4):
            step = axes @ (axes.T @ gradient / values)
            if step @ gradient < 1e-16:
                return End(value, 0, likelihood.regimes(point).probability[0].sum(), point)
            if np.abs(step).max() > 0.1:
                break
            point = point + step
            value, gradient = likelihood.value_and_gradient(point)
    return End(value, UNFINISHED, shares[0], point)


def least_markets(likelihood: Likelihood) -> list[int]:
    """In shortage and in surplus. With fewer, the side seen there can pass through them all."""
    return [basis.shape[1] + 2 for basis in likelihood.bases[::-1]]


def _has_traded_places(likelihood: Likelihood, point: Floats) -> bool:
    """If both sides span the same terms, demand is the one whose excess raises the indicators.

    A first stage with one instrument for each side also makes them span the same terms. Without an
    indicator, we then take the reading with the smaller controls, in which wages are nearer to
    exogenous.
    """
    if likelihood.sample.indicators.size or likelihood.sample.control is None:
        return bool(point[likelihood.parts.slopes].sum() < 0)
    here, there = (
        np.linalg.norm(likelihood.parameters(at).vector[-2:])
        for at in (point, _mirrored(likelihood, point))
    )
    return bool(there < here)


def _mirrored(likelihood: Likelihood, point: Floats) -> Floats:
    """The point at which demand and supply have traded places."""
    parts, bases, turned = likelihood.parts, likelihood.bases, point.copy()
    for side in 0, 1:
        turned[parts[side]] = (
            bases[side].T @ bases[1 - side] @ point[parts[1 - side]] / len(bases[0])
        )
    turned[parts.log_sd], turned[parts.slopes] = point[parts.log_sd][::-1], -point[parts.slopes]
    return turned


def distinct(ends: Sequence[End]) -> list[tuple[End, int]]:
    """Each interior maximum and each kind of failure, best first, with its number of starts."""
    groups: list[list[End]] = []
    for end in sorted(ends, key=lambda end: (not end.is_interior, -end.value)):
        for group in groups:
            if group[0].outcome == end.outcome and (
                end.outcome or group[0].value - end.value < _SAME
            ):
                group.append(end)
                break
        else:
            groups.append([end])
    return [(group[0], len(group)) for group in groups]
