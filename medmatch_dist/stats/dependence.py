"""Finding linearly dependent columns."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import ErrorCollector, InputError, listing


def dependent_columns(matrix: Floats, tolerance: float) -> dict[int, list[int]]:
    """Map each column that is a linear combination of earlier ones to the columns that it uses.

    A column x is dependent if |x - Px| <= tolerance * |x|, where P projects on the independent
    columns before it. A column of zeros is dependent, and uses none.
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
        residual, coordinates = matrix[:, column] / length, np.zeros(rank)
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            projection = basis[:, :rank].T @ residual
            residual, coordinates = (
                residual - basis[:, :rank] @ projection,
                coordinates + projection,
            )
        residual_length = np.linalg.norm(residual)
        if residual_length <= tolerance:
            weights = np.abs(solve_triangular(triangle[:rank, :rank], coordinates))
            dependent[column] = [kept[k] for k in np.flatnonzero(weights > 1e-4 * weights.max())]
        else:
            basis[:, rank], triangle[:rank, rank], triangle[rank, rank] = (
                residual / residual_length,
                coordinates,
                residual_length,
            )
            kept.append(column)
    return dependent


def refuse_dependence(matrix: Floats, names: Sequence[str], key: str, tolerance: float) -> None:
    """Raise an error that names each collinear term, and the terms that it is collinear with."""
    with ErrorCollector() as problems:
        for term, others in dependent_columns(matrix, tolerance).items():
            how = f"is collinear with {listing(names[k] for k in others)}" if others else "is zero"
            problems.add(InputError(f"{key}: {names[term]} {how} in these data. Remove a term."))
