"""Finding columns that add nothing to those before them."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, Problems, listing

NORMAL_95 = 1.959963984540054


def dependent_columns(matrix: Floats, tolerance: float) -> dict[int, list[int]]:
    """Each column that is a linear combination of earlier ones, with those that it uses.

    A column is dependent when the part of it that the earlier ones do not explain is no longer
    than `tolerance` times its own length. A column of zeros depends on nothing.
    """
    rows, columns = matrix.shape
    basis, triangle = np.zeros((rows, columns)), np.zeros((columns, columns))
    kept: list[int] = []
    dependent: dict[int, list[int]] = {}
    for column in range(columns):
        rank, length = len(kept), np.linalg.norm(matrix[:, column])
        if length == 0:
            dependent[column] = []
            continue
        rest, along = matrix[:, column] / length, np.zeros(rank)
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            part = basis[:, :rank].T @ rest
            rest, along = rest - basis[:, :rank] @ part, along + part
        size = np.linalg.norm(rest)
        if size <= tolerance:
            weights = np.abs(solve_triangular(triangle[:rank, :rank], along))
            dependent[column] = [kept[k] for k in np.flatnonzero(weights > 1e-4 * weights.max())]
        else:
            basis[:, rank], triangle[:rank, rank], triangle[rank, rank] = rest / size, along, size
            kept.append(column)
    return dependent


def root(covariance: Floats) -> Floats:
    """A matrix R with R'R equal to `covariance`, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def correlation(covariance: Floats) -> Floats:
    """The covariance scaled to a unit diagonal."""
    spread = np.sqrt(np.diag(covariance))
    return covariance / np.outer(spread, spread)


def refuse_dependence(matrix: Floats, names: Sequence[str], key: str, tolerance: float) -> None:
    """Name each term that adds nothing, and the terms that span it."""
    with Problems() as problems:
        for term, others in dependent_columns(matrix, tolerance).items():
            how = f"is collinear with {listing(names[k] for k in others)}" if others else "is zero"
            problems.add(InputError(f"{key}: {names[term]} {how} in these data. Remove a term."))


def normal_draws(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(count, variables) around zero, however unlike their scales. NaN counts as no variance."""
    covariance = np.nan_to_num(covariance)
    spread = np.sqrt(np.abs(np.diag(covariance)))
    unit = spread + (spread == 0)
    factor = root(covariance / np.outer(unit, unit))
    return rng.standard_normal((count, len(spread))) @ factor * spread
