"""Two- and three-stage least squares, which assume that every market clears (section 3.1).

They are the benchmarks for the likelihood. The quantity is taken to equal both demand and supply,
and each side's wage is instrumented by the terms that only the other side has.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats
from medmatch_dist.shortage.data.sample import Sample
from medmatch_dist.shortage.data.wages import apply_first_stage
from medmatch_dist.stats.few_clusters import Information, least_squares_information


class EquilibriumEstimate(NamedTuple):
    """Demand's coefficients followed by supply's.

    Attributes:
        effect: Their response to the sum of the `scores`, which have a row for each market.
        variance: That of the sum, for errors with constant variances.
        information: The part of it that comes from some markets.
    """

    coefficients: Floats
    effect: Floats
    variance: Floats
    scores: Floats
    information: Information


def equilibrium_estimate(sample: Sample, method: str) -> EquilibriumEstimate:
    """`method` is ``"2sls"`` or ``"3sls"``. Variances have no correction for degrees of freedom."""
    instrumented = apply_first_stage(sample).sides
    bases, triangles = zip(*(np.linalg.qr(side.terms) for side in instrumented), strict=True)
    outcomes = np.array([(sample.quantity - side.offset) * side.divisor for side in sample.sides])
    basis, to_coefficients = np.hstack(bases), np.linalg.inv(block_diag(*triangles))
    side_of_term = np.repeat([0, 1], [len(triangle) for triangle in triangles])
    sides_of_pairs = np.ix_(side_of_term, side_of_term)

    def solve(weight: Floats) -> tuple[Floats, Floats, Floats]:
        """Least squares on both equations, with a 2 by 2 weight matrix for their errors."""
        bread = to_coefficients @ np.linalg.inv(basis.T @ basis * weight[sides_of_pairs])
        coefficients = bread @ (basis * (weight @ outcomes)[side_of_term].T).sum(axis=0)
        demand, supply = np.split(coefficients, [len(triangles[0])])
        fitted = [sample.sides[0].terms @ demand, sample.sides[1].terms @ supply]
        return coefficients, outcomes - fitted, bread

    weight: Floats = np.eye(2)
    coefficients, residuals, bread = solve(weight)
    error_covariance = residuals @ residuals.T / len(sample)
    if method == "3sls":
        weight = np.linalg.inv(error_covariance)
        coefficients, residuals, bread = solve(weight)
    of_pairs = (weight @ error_covariance @ weight)[sides_of_pairs]
    scores = basis * (weight @ residuals)[side_of_term].T
    information = least_squares_information(basis, of_pairs)
    return EquilibriumEstimate(coefficients, bread, basis.T @ basis * of_pairs, scores, information)
