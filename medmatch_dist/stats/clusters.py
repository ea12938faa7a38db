"""The variance of an estimate whose errors may be correlated within clusters."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints


def cluster_covariance(influence: Floats, clusters: Ints | None = None) -> Floats:
    """G / (G - 1) times the sum over the G clusters of s s', where s is a cluster's influence.

    Args:
        influence: (rows, parameters), how far each row moves the estimate.
        clusters: Each row's cluster, numbered from 0. By default each row is its own.
    """
    sums = influence if clusters is None else group_sums(influence, clusters)
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def group_sums(values: Floats, codes: Ints) -> Floats:
    """(groups, columns) from (rows, columns) and codes that count from 0."""
    sums = np.zeros((codes.max() + 1, values.shape[1]))
    np.add.at(sums, codes, values)
    return sums
