"""Local searches for a maximum of the likelihood, and which of their results are estimates.

The likelihood has several local maxima, so the search runs from many starting points. It also grows
without bound as a variance goes to zero, so a higher value is not always a better estimate. A
result is rejected as degenerate if a variance has collapsed, or if almost no market is in one of
the regimes. Any other local maximum is called interior.

If the errors of demand and supply are correlated, the likelihood often keeps rising as their
correlation nears 1 or -1. It stays finite there, so the correlation is kept within a bound, and a
maximum on that bound is an estimate too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize

from medmatch_dist.arrays import Flags, Floats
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
    "the correlation is at its bound",
)
INTERIOR, UNFINISHED = OUTCOMES.index("interior"), OUTCOMES.index("no maximum")
AT_BOUND = OUTCOMES.index("the correlation is at its bound")
CORRELATION_BOUND = 0.99
_LARGEST_FISHER_Z = float(np.arctanh(CORRELATION_BOUND))

# An error's standard deviation has collapsed if it is below this share of its least-squares value
# or, for an indicator, of the indicator's own standard deviation.
_COLLAPSED_SD = 0.02
_LOWEST_LOG_SD = np.log(_COLLAPSED_SD / 4)
_DEGENERATE_STARTS = 4, 5  # the numbers of the starts at which demand's, or supply's, has collapsed
_SAME_MAXIMUM = 1e-4  # maxima whose log likelihoods differ by less are counted as one


class LocalSearchResult(NamedTuple):
    """Where a local search stopped.

    Attributes:
        outcome: A position in `OUTCOMES`.
        in_shortage: The expected number of markets in shortage at `point`.
        starts: How many searches had this result, once `distinct_results` has merged them.
    """

    log_likelihood: float
    outcome: int
    in_shortage: float
    point: Floats
    starts: int = 1

    @property
    def is_maximum(self) -> bool:
        """Whether it could be the estimate."""
        return self.outcome in (INTERIOR, AT_BOUND)

    @property
    def vector(self) -> Floats:
        """One search's result as an array, which is what a worker must return."""
        return np.concatenate([[self.log_likelihood, self.outcome, self.in_shortage], self.point])

    @classmethod
    def from_vector(cls, vector: Floats) -> "LocalSearchResult":
        return cls(float(vector[0]), int(vector[1]), float(vector[2]), vector[3:])


def starting_point(likelihood: Likelihood, seed: int, number: int) -> Floats:
    """The start with this number. Start 0 fits both sides to all markets by least squares.

    Two starts look for the degenerate solutions that other software might report, so that the user
    can be told of them. The others guess which markets are in shortage, and fit each side mainly to
    the markets in which it would then be observed.
    """
    layout, point = likelihood.layout, np.zeros(likelihood.size)
    point[layout.log_sd] = np.log(likelihood.least_squares_sds)
    point[layout.loadings] = likelihood.independent_indicators()[0]
    if number == 0:
        return point
    if number in _DEGENERATE_STARTS:
        # This finds the lowest plane that lies on or above every quantity. It passes through as
        # many markets as the side has terms, so their density grows as the variance shrinks.
        side = _DEGENERATE_STARTS.index(number)
        basis, gaps = likelihood.bases[side], likelihood.least_squares_gaps[side]
        plane = linprog(basis.sum(axis=0), -basis, gaps, bounds=(None, None))
        if plane.success:
            point[layout[side]], point[layout.log_sd.start + side] = plane.x, _LOWEST_LOG_SD
            return point
    rng = stream(seed, "starts", block=number)
    is_short = _guess_shortages(likelihood, number, rng)
    for side, is_observed in enumerate([~is_short, is_short]):
        weights = np.where(is_observed, 1.0, 10 ** rng.uniform(-2, -0.5))
        basis = likelihood.bases[side] * weights[:, None]
        gaps = likelihood.least_squares_gaps[side] * weights
        coordinates = np.linalg.lstsq(basis, -gaps, rcond=None)[0]
        sd = np.sqrt(np.mean((basis @ coordinates + gaps)[is_observed] ** 2))
        point[layout[side]], point[layout.log_sd.start + side] = coordinates, np.log(max(sd, 0.05))
    point[layout.fisher_z] = rng.uniform(-1, 1)
    return point


def _guess_shortages(likelihood: Likelihood, number: int, rng: np.random.Generator) -> np.ndarray:
    """Flag the markets in which a noisy index is high.

    The starts take turns to use the indicators, one term, or a random combination of the terms.
    """
    indicators, terms = likelihood.sample.indicators, np.hstack(likelihood.bases)
    if indicators.size and number % 3 == 1:
        index = (indicators / indicators.std(axis=0)).sum(axis=1)
    elif number % 3 == 2:
        index = terms[:, rng.integers(terms.shape[1])] * rng.choice([-1, 1])
    else:
        index = terms @ rng.normal(size=terms.shape[1])
    index = index + rng.normal(size=len(index)) * max(index.std(), 1e-3) * rng.uniform(0, 0.7)
    return index > np.quantile(index, rng.uniform(0.1, 0.9))


def local_search(
    likelihood: Likelihood, point: Floats, stay_near: bool = False
) -> LocalSearchResult:
    """Maximise the likelihood from `point`.

    Which maximum is reached depends on the path, and the path is shortest in orthonormal terms.
    With `stay_near`, the search first runs in terms that are only standardised, as other software
    does. It then moves slowly along collinear terms, and so tends to stop nearer to its start.
    """
    orthonormal_axes = np.eye(likelihood.size)
    axes = likelihood.standardised_axes() if stay_near else orthonormal_axes
    point = _quasi_newton(likelihood, point, axes, 1e-4)
    result = _finish(likelihood, point)
    if result.is_maximum:
        return result
    # Before the result is rejected, the search goes on with a tighter tolerance.
    if stay_near:
        point = _quasi_newton(likelihood, point, axes, 1e-6)
    return _finish(likelihood, _quasi_newton(likelihood, point, orthonormal_axes, 1e-6))


def _quasi_newton(likelihood: Likelihood, point: Floats, axes: Floats, tolerance: float) -> Floats:
    """Run L-BFGS along the columns of `axes`.

    But for the correlation's, the bounds only keep the numbers finite. A variance counts as
    collapsed well before its bound.
    """
    count = len(likelihood.sample)
    bounds = np.tile([-1e6, 1e6], (likelihood.size, 1))
    bounds[likelihood.layout.log_sd] = _LOWEST_LOG_SD, 12.0
    bounds[likelihood.log_diagonal] = -12.0, -_LOWEST_LOG_SD
    bounds[likelihood.layout.fisher_z] = -_LARGEST_FISHER_Z, _LARGEST_FISHER_Z

    def loss(at: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood.value_and_gradient(axes @ at)
        return -value / count, -gradient @ axes / count

    start = np.clip(np.linalg.solve(axes, point), *bounds.T)
    options = {"maxiter": 1000, "maxcor": 30, "ftol": 1e-13, "gtol": tolerance}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return axes @ found.x


def _finish(likelihood: Likelihood, point: Floats) -> LocalSearchResult:
    """Reject a degenerate point. At any other, take Newton's steps to confirm a maximum."""
    if likelihood.sample.is_symmetric and _has_traded_places(likelihood, point):
        point = _with_places_traded(likelihood, point)
    point, fisher_z = point.copy(), likelihood.layout.fisher_z
    if (np.abs(point[fisher_z]) > _LARGEST_FISHER_Z - 1e-4).any():  # L-BFGS may stop this far short
        point[fisher_z] = np.copysign(_LARGEST_FISHER_Z, point[fisher_z])
    value, gradient = likelihood.value_and_gradient(point)
    if not np.isfinite([value, *gradient]).all():
        return LocalSearchResult(-np.inf, UNFINISHED, np.nan, point)
    regime_sizes = likelihood.regimes(point).probability.sum(axis=1)
    is_degenerate = [  # in the order of OUTCOMES, after "interior"
        *(point[likelihood.layout.log_sd] < np.log(_COLLAPSED_SD * likelihood.least_squares_sds)),
        (point[likelihood.log_diagonal] > -np.log(_COLLAPSED_SD)).any(),
        *(regime_sizes < least_regime_sizes(likelihood)),
    ]
    if any(is_degenerate):
        return LocalSearchResult(value, 1 + is_degenerate.index(True), regime_sizes[0], point)
    free = free_coordinates(likelihood, point)
    eigenvalues, eigenvectors = np.linalg.eigh(likelihood.negative_hessian(point)[free][:, free])
    if eigenvalues[0] > 1e-9 * eigenvalues[-1]:
        for _ in range(4):
            step = np.zeros(len(point))
            step[free] = eigenvectors @ (eigenvectors.T @ gradient[free] / eigenvalues)
            if step @ gradient < 1e-16:
                if (gradient * point)[~free].sum() < 0:  # it would be higher inside the bound
                    break
                in_shortage = likelihood.regimes(point).probability[0].sum()
                outcome = INTERIOR if free.all() else AT_BOUND
                return LocalSearchResult(value, outcome, in_shortage, point)
            is_past_bound = np.abs(point + step)[fisher_z] > _LARGEST_FISHER_Z
            if np.abs(step).max() > 0.1 or is_past_bound.any():
                break
            point = point + step
            value, gradient = likelihood.value_and_gradient(point)
    return LocalSearchResult(value, UNFINISHED, regime_sizes[0], point)


def free_coordinates(likelihood: Likelihood, point: Floats) -> Flags:
    """Flag every coordinate, except that of a correlation which is at its bound."""
    free, fisher_z = np.ones(len(point), dtype=bool), likelihood.layout.fisher_z
    free[fisher_z] = np.abs(point[fisher_z]) < _LARGEST_FISHER_Z
    return free


def least_regime_sizes(likelihood: Likelihood) -> list[int]:
    """The fewest markets that an estimate may put in shortage, and in surplus.

    With fewer, the side that is observed in that regime could fit them all almost exactly.
    """
    return [basis.shape[1] + 2 for basis in likelihood.bases[::-1]]


def _has_traded_places(likelihood: Likelihood, point: Floats) -> bool:
    """Whether the side labelled demand is really supply, when both span the same terms.

    Demand is the side whose excess raises the indicators. A first stage with one instrument for
    each side also makes them span the same terms. Without an indicator, we then choose the labels
    that give the smaller coefficients on the control, so that wages are nearer to exogenous.
    """
    if likelihood.sample.indicators.size or likelihood.sample.control is None:
        return bool(point[likelihood.layout.slopes].sum() < 0)
    controls, traded_controls = (
        np.linalg.norm(likelihood.parameters(at).vector[-2:])
        for at in (point, _with_places_traded(likelihood, point))
    )
    return bool(traded_controls < controls)


def _with_places_traded(likelihood: Likelihood, point: Floats) -> Floats:
    """The point at which demand and supply have traded places."""
    layout, bases, traded = likelihood.layout, likelihood.bases, point.copy()
    for side, other in (0, 1), (1, 0):
        traded[layout[side]] = bases[side].T @ bases[other] @ point[layout[other]] / len(bases[0])
    traded[layout.log_sd] = point[layout.log_sd][::-1]
    traded[layout.slopes] = -point[layout.slopes]
    return traded


def distinct_results(results: Sequence[LocalSearchResult]) -> list[LocalSearchResult]:
    """Each maximum and then each kind of failure, best first, with its count of starts."""
    distinct: list[LocalSearchResult] = []
    for result in sorted(results, key=lambda each: (not each.is_maximum, -each.log_likelihood)):
        for position, earlier in enumerate(distinct):
            if _are_alike(earlier, result):
                distinct[position] = earlier._replace(starts=earlier.starts + 1)
                break
        else:
            distinct.append(result)
    return distinct


def _are_alike(higher: LocalSearchResult, lower: LocalSearchResult) -> bool:
    if higher.is_maximum and lower.is_maximum:
        return higher.log_likelihood - lower.log_likelihood < _SAME_MAXIMUM
    return higher.outcome == lower.outcome
