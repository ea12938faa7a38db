"""The closed forms of the illustrative assignment model (section 8.1, corollary E.2)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from medmatch_dist.data.matrices import numbers
from medmatch_dist.errors import InputError
from medmatch_dist.match.solvers.matrices import check_shape


def illustrative_equilibrium(output: ArrayLike, training: ArrayLike) -> pd.DataFrame:
    """Compute competitive salaries in the illustrative model of Agarwal (2013), section 8.1.

    All residents value programs alike, and each program has one seat. List both sides from worst to
    best: the k-th resident then works at the k-th program. For any other market, use
    `competitive_equilibrium`.

    Args:
        output: A square matrix of the value f(h, q) of each resident's work (rows) at each program
            (columns). It must not be negative or fall along a row or a column. Human capital h and
            program quality q must be complements.
        training: The dollar value that residents put on each program's training. It must not be
            negative or fall from one program to the next.

    Returns:
        A table with a row for each matched pair. It has the pair's `output`, the implicit
        `tuition`, and the `worker_optimal_salary` and `program_optimal_salary`, between which every
        competitive salary lies.

    Raises:
        InputError: If the shapes do not agree, a value is not finite, or `output` or `training`
            breaks the conditions above.

    Examples:
        Output depends only on the resident. The better one pays 4 for the better training.

        >>> import medmatch_dist as mm
        >>> mm.match.illustrative_equilibrium(output=[[10, 10], [20, 20]], training=[0, 4])
           output  tuition  worker_optimal_salary  program_optimal_salary
        0    10.0      0.0                   10.0                     0.0
        1    20.0      4.0                   16.0                     6.0
    """
    value, work = numbers(training, "training", 1), numbers(output, "output", 2)
    check_shape(work, "output", len(value), len(value))
    if not (len(value) and np.isfinite(value).all() and np.isfinite(work).all()):
        raise InputError("output and training must be finite, and not empty.")
    # Output must rise from zero with h and with q, and its cross difference must not be negative.
    padded = np.pad(work, (1, 0))
    steps = np.diff(padded, axis=0), np.diff(padded, axis=1), np.diff(np.diff(work), axis=0)
    if any((step < -1e-12 * np.abs(work).max()).any() for step in steps):
        raise InputError(
            "output must be at least 0 and rise along rows and columns, the more so further on. "
            "Sort both sides from worst to best, or use competitive_equilibrium."
        )
    if (np.diff(value, prepend=0) < 0).any():
        raise InputError("training must be at least 0 and never fall. Sort the programs by it.")
    own, tuition = np.diag(work), value - value[0]
    # A resident's pay before tuition is the sum of what each resident up to her adds to output,
    # over the one just below. That gain is measured at her own program or at the next worse one.
    at_own_program = np.cumsum(own - np.append(0, np.diag(work, 1)))
    at_next_worse = np.cumsum(np.append(0, np.diag(work, -1) - own[:-1]))
    return pd.DataFrame(
        {
            "output": own,
            "tuition": tuition,
            "worker_optimal_salary": at_own_program - tuition,
            "program_optimal_salary": at_next_worse - value,
        }
    )
