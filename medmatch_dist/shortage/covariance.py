"""Covariances from the Hessian, robust and clustered, with the error of any first stage."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.likelihood import Likelihood
from medmatch_dist.shortage.model import Study
from medmatch_dist.shortage.wages import Linear, fitted_wages, wage_terms, with_wages
from medmatch_dist.stats.regression import group_sums

_STEP = 1e-5


def likelihood_covariances(
    study: Study, likelihood: Likelihood, point: Floats
) -> dict[str, Floats]:
    slopes = _slopes(likelihood, point)
    bread = np.linalg.inv(likelihood.curvature(point))
    scores, plain = likelihood.scores(point), bread
    if study.sample.spec.first_stage:  # Murphy and Topel's correction
        passed = _first_stage_scores(study, likelihood, point)
        shared = scores.T @ passed
        scores, plain = (
            scores + passed,
            bread + bread @ (passed.T @ passed + shared + shared.T) @ bread,
        )
    return _all(slopes @ plain @ slopes.T, scores @ bread @ slopes.T, study.clusters)


def linear_covariances(study: Study, found: Linear) -> dict[str, Floats]:
    return _all(found.covariance, found.influence, study.clusters)


def _all(plain: Floats, influence: Floats, clusters: Ints) -> dict[str, Floats]:
    sums = group_sums(influence, clusters)
    clustered = sums.T @ sums * len(sums) / (len(sums) - 1)
    return {"hessian": plain, "robust": influence.T @ influence, "cluster": clustered}


def _slopes(likelihood: Likelihood, point: Floats) -> Floats:
    """(parameters, coordinates)."""
    moves = [
        likelihood.parameters(point + step).vector - likelihood.parameters(point - step).vector
        for step in _STEP * np.eye(len(point))
    ]
    return np.array(moves).T / (2 * _STEP)


def _first_stage_scores(study: Study, likelihood: Likelihood, point: Floats) -> Floats:
    """(markets, coordinates): how each market moves the total score through the fitted wages."""
    sample, parameters = study.sample, likelihood.parameters(point)
    basis, fitted = np.linalg.qr(sample.instruments[1])[0], fitted_wages(sample)

    def score(name: str, change: Floats) -> Floats:
        other = Likelihood(with_wages(sample, fitted | {name: fitted[name] + change}))
        there = other.point(parameters)
        turn = np.array(
            [
                other.point(likelihood.parameters(point + step))
                - other.point(likelihood.parameters(point - step))
                for step in _STEP * np.eye(len(point))
            ]
        )
        return turn @ other.value_and_gradient(there)[1] / (2 * _STEP)

    passed = np.zeros((len(sample), len(point)))
    for name, observed in wage_terms(sample).items():
        residuals = observed - fitted[name]
        size = 1e-3 * residuals.std()
        pulls = [score(name, size * axis) - score(name, -size * axis) for axis in basis.T]
        passed += residuals[:, None] * basis @ np.array(pulls) / (2 * size or 1.0)
    return passed
