"""Maximum likelihood for a normal outcome that is known only to lie in a bracket."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.clusters import cluster_covariance


class IntervalFit(NamedTuple):
    """The mean's coefficients come first, then those of the log standard deviation."""

    coefficients: Floats
    covariance: Floats
    log_likelihood: float


class NoMaximum(Exception):
    """The likelihood has no interior maximum."""


def fit_intervals(
    lower: Floats, upper: Floats, x: Floats, z: Floats, weights: Floats | None
) -> IntervalFit:
    """The outcome is normal with mean x b and log standard deviation z g.

    An end may be infinite, and equal ends are an exact value. `x` and `z` are (rows, terms) of
    full rank, each with a constant last. With `weights`, which are sampling weights, the
    covariance is the robust sandwich.
    """
    ends = np.array([lower, upper])
    known = np.isfinite(ends)
    middle = np.where(known, ends, 0).sum(axis=0) / known.sum(axis=0)
    centre, scale = middle.mean(), middle.std()
    if not scale > 0:
        raise NoMaximum
    # Orthonormal terms and a standard outcome, so that the units of a column do not matter.
    (x, x_back), (z, z_back) = _orthonormal(x), _orthonormal(z)
    w = np.ones(len(x)) if weights is None else weights / weights.mean()
    likelihood = _Likelihood((ends - centre) / scale, x, z, w)
    start = np.append(x.T @ (middle - centre) / scale / len(x), np.zeros(z.shape[1]))
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            likelihood.loss,
            start,
            jac=True,
            hess=likelihood.curvature,
            method="trust-exact",
            options={"gtol": 1e-10},
        )
    curvature = likelihood.curvature(found.x)
    if not (np.abs(found.jac).max() < 1e-6 and np.linalg.eigvalsh(curvature)[0] > 1e-6):
        raise NoMaximum
    covariance = np.linalg.inv(curvature) / len(x)
    if weights is not None:
        covariance = cluster_covariance(likelihood.scores(found.x)[1] @ covariance)

    back = np.zeros_like(covariance)
    terms = len(x_back)
    back[:terms, :terms], back[terms:, terms:] = scale * x_back, z_back
    coefficients = back @ found.x
    coefficients[[terms - 1, -1]] += centre, np.log(scale)
    value = -len(x) * found.fun - np.log(scale) * w[lower == upper].sum()
    return IntervalFit(coefficients, back @ covariance @ back.T, float(value))


def _orthonormal(terms: Floats) -> tuple[Floats, Floats]:
    """Columns with a mean square of 1, and the matrix that takes their coefficients back."""
    basis, triangle = np.linalg.qr(terms)
    return basis * np.sqrt(len(terms)), np.linalg.inv(triangle) * np.sqrt(len(terms))


class _Likelihood(NamedTuple):
    ends: Floats
    x: Floats
    z: Floats
    weights: Floats

    def scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted log-likelihood and its gradient."""
        b, g = np.split(coefficients, [self.x.shape[1]])
        log_sd = self.z @ g
        low, high = standard = (self.ends - self.x @ b) * np.exp(-log_sd)
        exact = self.ends[0] == self.ends[1]
        log_density = -(standard**2 + np.log(2 * np.pi)) / 2
        # In the lower tail, where the distribution function keeps its digits.
        left, right = np.where(low > -high, [-high, -low], standard)
        outer = special.log_ndtr(right)
        log_mass = outer + np.log1p(-np.exp(np.where(exact, -1, special.log_ndtr(left) - outer)))
        hazard, finite = (
            np.exp(log_density - log_mass),
            np.where(np.isfinite(standard), standard, 0),
        )
        by_mean = np.where(exact, low, hazard[0] - hazard[1]) * np.exp(-log_sd)
        by_log_sd = np.where(exact, low**2 - 1, finite[0] * hazard[0] - finite[1] * hazard[1])
        gradients = np.hstack([by_mean[:, None] * self.x, by_log_sd[:, None] * self.z])
        values = np.where(exact, log_density[0] - log_sd, log_mass)
        return self.weights * values, self.weights[:, None] * gradients

    def loss(self, coefficients: Floats) -> tuple[float, Floats]:
        values, gradients = self.scores(coefficients)
        return -float(values.mean()), -gradients.mean(axis=0)

    def curvature(self, coefficients: Floats) -> Floats:
        """Central differences of the exact gradient."""
        steps = 1e-5 * np.eye(len(coefficients))
        rows = [self.loss(coefficients + s)[1] - self.loss(coefficients - s)[1] for s in steps]
        return np.nan_to_num(np.array(rows) + np.array(rows).T) / 4e-5
