"""Finding linearly dependent columns."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import ErrorCollector, InputError, listing

_BLOCK = 64  # columns


def dependent_columns(matrix: Floats, tolerance: float) -> dict[int, list[int]]:
    """Map each column that is a linear combination of earlier ones to the columns that it uses.

    A column x is dependent if |x - Px| <= tolerance * |x|, where P projects on the independent
    columns before it. A column of zeros is dependent, and uses none.
    """
    rows, columns = matrix.shape
    basis = np.zeros((min(rows, columns), rows))  # each row is one of its vectors
    coordinates = np.zeros((columns, len(basis)))  # of each column, scaled to a length of 1
    kept: list[int] = []
    for first in range(0, columns, _BLOCK):
        # Nearly all the work is this projection of a whole block, which takes two matrix products.
        block, earlier = np.array(matrix[:, first : first + _BLOCK].T, float, order="C"), len(kept)
        lengths = np.linalg.norm(block, axis=1, keepdims=True)
        block /= np.where(lengths == 0, 1.0, lengths)
        coordinates[first : first + _BLOCK, :earlier] = _take_out(basis[:earlier], block)
        for column, residual in enumerate(block, first):
            rank, before = len(kept), np.linalg.norm(residual)
            coordinates[column, earlier:rank] = _take_out(basis[earlier:rank], residual)
            if tolerance < np.linalg.norm(residual) < 1e-3 * before:
                # So little is left that its rounding error along the earlier vectors matters.
                coordinates[column, :rank] += _take_out(basis[:rank], residual)
            if rank < len(basis) and not (length := np.linalg.norm(residual)) <= tolerance:
                basis[rank], coordinates[column, rank] = residual / length, length
                kept.append(column)
    dependent = np.delete(np.arange(columns), kept).tolist()
    if not kept or not dependent:
        return {column: [] for column in dependent}
    in_basis = coordinates[:, : len(kept)]
    weights = np.abs(solve_triangular(in_basis[kept].T, in_basis[dependent].T)).T
    return {
        column: [kept[k] for k in np.flatnonzero(row > 1e-4 * row.max())]
        for column, row in zip(dependent, weights, strict=True)
    }


def _take_out(basis: Floats, vectors: Floats) -> Floats:
    """Subtract from `vectors` their projection on the rows of `basis`. Return its coordinates."""
    coordinates = np.zeros((*vectors.shape[:-1], len(basis)))
    for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
        projection = vectors @ basis.T
        vectors -= projection @ basis
        coordinates += projection
    return coordinates


def refuse_dependence(matrix: Floats, names: Sequence[str], key: str, tolerance: float) -> None:
    """Raise an error that names each collinear term, and the terms that it is collinear with."""
    with ErrorCollector() as problems:
        for term, others in dependent_columns(matrix, tolerance).items():
            how = f"is collinear with {listing(names[k] for k in others)}" if others else "is zero"
            problems.add(InputError(f"{key}: {names[term]} {how} in these data. Remove a term."))
