"""The two linear programs of appendix E.4, written out in full, as the reference."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def assignment_matrix(residents, programs):
    """The rows of program E.7: one for each resident, then one for each program."""
    return sparse.vstack(
        [
            sparse.kron(sparse.eye(residents), np.ones((1, programs))),
            sparse.kron(np.ones((1, residents)), sparse.eye(programs)),
        ]
    ).tocsc()


def best_assignment(surplus, capacity):
    available = np.isfinite(surplus).ravel()
    solution = linprog(
        -np.where(available, surplus.ravel(), 0),
        A_ub=assignment_matrix(*surplus.shape),
        b_ub=np.concatenate([np.ones(len(surplus)), capacity]),
        bounds=np.column_stack([np.zeros(surplus.size), available]),
        method="highs-ds",
    )
    shares = solution.x.reshape(surplus.shape)
    assert np.allclose(shares, np.rint(shares))
    return np.where(shares.max(axis=1) > 0.5, shares.argmax(axis=1), -1), -solution.fun


def extreme_payoffs(surplus, capacity, optimal, best=None):
    """A payoff for each resident and for each position, with the position's program.

    `best` is the result of `best_assignment`, if the caller has it already.
    """
    assignment, total = best or best_assignment(surplus, capacity)
    residents, program_of = len(surplus), np.repeat(np.arange(len(capacity)), capacity)
    size = residents + len(program_of)
    free = {j: list(np.flatnonzero(program_of == j)) for j in range(len(capacity))}
    equal, values, above, bounds = [np.zeros(size)], [0.0], [np.ones(size)], [total + 1e-9]
    for i, own in enumerate(assignment):
        held = free[own].pop(0) if own >= 0 else None
        for position, j in enumerate(program_of):
            row = np.zeros(size)
            row[[i, residents + position]] = 1
            if position == held:
                equal.append(row)
                values.append(surplus[i, j])
            elif j != own and np.isfinite(surplus[i, j]):
                above.append(-row)
                bounds.append(-surplus[i, j])
    favoured = (np.arange(size) < residents) == (optimal == "worker")
    solution = linprog(-1.0 * favoured, above, bounds, equal, values)
    assert solution.success
    return solution.x[:residents], solution.x[residents:], program_of
