"""The variance of an estimate whose errors may be correlated within clusters."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints


def cluster_covariance(influence: Floats, clusters: Ints | None = None) -> Floats:
    """Return the cluster-robust covariance, G / (G - 1) * sum over g of s_g s_g'.

    G is the number of clusters, and s_g is the sum of the rows of `influence` in cluster g.

    Args:
        influence: Each row's contribution to the error in the estimate, of shape (rows,
            parameters).
        clusters: Each row's cluster, numbered from 0. By default each row is its own.
    """
    sums = influence if clusters is None else group_sums(influence, clusters)
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def group_sums(values: Floats, codes: Ints) -> Floats:
    """Sum the rows of `values` within groups. `codes` numbers each row's group from 0."""
    sums = np.zeros((codes.max() + 1, values.shape[1]))
    np.add.at(sums, codes, values)
    return sums
