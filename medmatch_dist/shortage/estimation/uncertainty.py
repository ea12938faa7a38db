"""The sampling error of functions of the parameters, by the delta method or over replicates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats


class Uncertainty(NamedTuple):
    """Parameters, with what is known of their sampling error.

    Attributes:
        values: The parameters, followed by the coefficients of any first stage.
        covariance: That of `values`, or None if the user gave them.
        replicates: A row of `values` for each bootstrap replicate. If there are at least two, they
            are used in place of the delta method.
    """

    values: Floats
    covariance: Floats | None = None
    replicates: Floats | None = None

    def standard_errors(self, function: Callable[[Floats], Floats]) -> Floats:
        """The standard error of each element of ``function(values)``, or NaN if there is none."""
        return np.linalg.norm(self.deviations(function), axis=0)

    @property
    def is_bootstrap(self) -> bool:
        return self.replicates is not None and len(self.replicates) > 1

    def replicated(self, function: Callable[[Floats], Floats]) -> Floats:
        """The function's value in each replicate of the bootstrap."""
        assert self.replicates is not None
        return np.array([function(values) for values in self.replicates])

    def deviations(self, function: Callable[[Floats], Floats]) -> Floats:
        """Rows shaped like ``function(values)``, whose squares add up to its variance.

        The deviations of a sum are the sums of the deviations. One call therefore gives the
        standard errors of all markets and of any totals over them.
        """
        if self.is_bootstrap:
            return replicate_deviations(self.replicated(function))
        if self.covariance is None or np.isnan(self.covariance).any():
            return np.full((1, *np.shape(function(self.values))), np.nan)
        # The delta method, by central differences along the axes of the correlation matrix.
        sds = np.sqrt(np.abs(np.diag(self.covariance)))
        sds = np.where(sds > 0, sds, 1.0)
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance / np.outer(sds, sds))
        steps = 1e-4 * (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T * sds
        changes = [function(self.values + step) - function(self.values - step) for step in steps]
        return np.array(changes) / 2e-4


def replicate_deviations(replicates: Floats) -> Floats:
    """`Uncertainty.deviations`, from a row for each replicate."""
    return (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)


def bootstrap_p_values(replicates: Floats) -> Floats:
    """The two-sided p-value of the hypothesis that a figure is zero, from a row for each replicate.

    It is twice the share of the replicates that lie on the less common side of zero, so it is under
    0.05 when their central 95% leaves zero out. One is added to both counts in that share, since a
    finite number of replicates cannot show that a p-value is zero.
    """
    fewer = np.minimum((replicates <= 0).sum(axis=0), (replicates >= 0).sum(axis=0))
    p_values = np.minimum(2 * (fewer + 1) / (len(replicates) + 1), 1.0)
    return np.where(np.isnan(replicates).any(axis=0), np.nan, p_values)
