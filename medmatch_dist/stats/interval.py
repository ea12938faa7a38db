"""Maximum likelihood for a normal outcome that is known only to lie in a bracket."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.clusters import cluster_covariance


class IntervalFit(NamedTuple):
    """The result of `fit_intervals`. `coefficients` holds b and then g."""

    coefficients: Floats
    covariance: Floats
    log_likelihood: float


class NoMaximum(Exception):
    """The likelihood has no interior maximum."""


def fit_intervals(
    lower: Floats, upper: Floats, x: Floats, z: Floats, weights: Floats | None
) -> IntervalFit:
    """Estimate b and g, where the outcome is normal with mean x b and standard deviation exp(z g).

    With s = exp(z g), a row's likelihood is Phi((upper - x b) / s) - Phi((lower - x b) / s). An end
    may be infinite. Equal ends are an exact value y, with likelihood phi((y - x b) / s) / s.

    `x` and `z` have shape (rows, terms) and full rank, each with a constant last. The covariance is
    the inverse of the information matrix or, with sampling `weights`, the robust sandwich.
    """
    ends = np.array([lower, upper])
    known = np.isfinite(ends)
    middle = np.where(known, ends, 0).sum(axis=0) / known.sum(axis=0)
    centre, scale = middle.mean(), middle.std()
    if not scale > 0:
        raise NoMaximum
    # The terms are made orthonormal and the outcome is standardised, so that units do not matter.
    (x, x_to_original), (z, z_to_original) = _orthonormal(x), _orthonormal(z)
    w = np.ones(len(x)) if weights is None else weights / weights.mean()
    likelihood = _Likelihood((ends - centre) / scale, x, z, w)
    start = np.append(x.T @ (middle - centre) / scale / len(x), np.zeros(z.shape[1]))
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            likelihood.loss,
            start,
            jac=True,
            hess=likelihood.hessian,
            method="trust-exact",
            options={"gtol": 1e-10},
        )
    hessian = likelihood.hessian(found.x)
    if not (np.abs(found.jac).max() < 1e-6 and np.linalg.eigvalsh(hessian)[0] > 1e-6):
        raise NoMaximum
    covariance = np.linalg.inv(hessian) / len(x)
    if weights is not None:
        covariance = cluster_covariance(likelihood.scores(found.x)[1] @ covariance)

    # Convert to the original units. The last coefficient of each part is its constant.
    to_original = np.zeros_like(covariance)
    terms = len(x_to_original)
    to_original[:terms, :terms], to_original[terms:, terms:] = scale * x_to_original, z_to_original
    coefficients = to_original @ found.x
    coefficients[[terms - 1, -1]] += centre, np.log(scale)
    value = -len(x) * found.fun - np.log(scale) * w[lower == upper].sum()
    return IntervalFit(coefficients, to_original @ covariance @ to_original.T, float(value))


def _orthonormal(terms: Floats) -> tuple[Floats, Floats]:
    """Return orthogonal columns with mean square 1 that span `terms`, and a matrix.

    The matrix converts coefficients on the new columns to coefficients on `terms`.
    """
    basis, triangle = np.linalg.qr(terms)
    return basis * np.sqrt(len(terms)), np.linalg.inv(triangle) * np.sqrt(len(terms))


class _Likelihood(NamedTuple):
    """The likelihood of `fit_intervals`. `ends` holds the lower ends, then the upper ends."""

    ends: Floats
    x: Floats
    z: Floats
    weights: Floats

    def scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return each row's weighted log-likelihood and its gradient."""
        b, g = np.split(coefficients, [self.x.shape[1]])
        log_sd = self.z @ g
        low, high = standard = (self.ends - self.x @ b) * np.exp(-log_sd)
        exact = self.ends[0] == self.ends[1]
        log_density = -(standard**2 + np.log(2 * np.pi)) / 2
        # Phi(high) - Phi(low) equals Phi(-low) - Phi(-high). The form that lies further into the
        # lower tail is used, because Phi is accurate near 0 and not near 1.
        left, right = np.where(low > -high, [-high, -low], standard)
        log_cdf_right = special.log_ndtr(right)
        log_mass = log_cdf_right + np.log1p(
            -np.exp(np.where(exact, -1, special.log_ndtr(left) - log_cdf_right))
        )
        # This is phi at each end, over the bracket's probability.
        density_ratio = np.exp(log_density - log_mass)
        finite = np.where(np.isfinite(standard), standard, 0)
        by_mean = np.where(exact, low, density_ratio[0] - density_ratio[1]) * np.exp(-log_sd)
        by_log_sd = np.where(
            exact, low**2 - 1, finite[0] * density_ratio[0] - finite[1] * density_ratio[1]
        )
        gradients = np.hstack([by_mean[:, None] * self.x, by_log_sd[:, None] * self.z])
        values = np.where(exact, log_density[0] - log_sd, log_mass)
        return self.weights * values, self.weights[:, None] * gradients

    def loss(self, coefficients: Floats) -> tuple[float, Floats]:
        """Return minus the mean log-likelihood, and its gradient."""
        values, gradients = self.scores(coefficients)
        return -float(values.mean()), -gradients.mean(axis=0)

    def hessian(self, coefficients: Floats) -> Floats:
        """Return the Hessian of `loss`, by central differences of its exact gradient."""
        steps = 1e-5 * np.eye(len(coefficients))
        rows = [self.loss(coefficients + s)[1] - self.loss(coefficients - s)[1] for s in steps]
        return np.nan_to_num(np.array(rows) + np.array(rows).T) / 4e-5
