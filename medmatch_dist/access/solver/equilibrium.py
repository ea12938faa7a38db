"""The rationing-by-waiting equilibrium of one market."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from medmatch_dist.access.solver.equilibrium_kernel import monotone_search, newton_search
from medmatch_dist.arrays import Floats
from medmatch_dist.data.matrices import numbers
from medmatch_dist.errors import InputError

GREATEST_UTILITY = 300.0  # products of two exponentials stay within float64


class Unmatched(NamedTuple):
    """Patients without a physician by type, and open places by physician."""

    patients: Floats
    places: Floats


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The matches of one market, those who stay unmatched, and the effort that each side spends.

    Matrices have a row for each patient type and a column for each physician.

    Attributes:
        matches: The number of patients in each pair.
        unmatched_patients: By type.
        unfilled_capacity: By physician.
        patient_effort: In units of utility. It is infinite for a physician with no capacity.
        physician_effort: Infinite for an empty type. Both are 0 in an unavailable pair.
    """

    matches: Floats
    unmatched_patients: Floats
    unfilled_capacity: Floats
    patient_effort: Floats
    physician_effort: Floats


def solve(
    patient_odds: Floats,
    physician_odds: Floats,
    patients: Floats,
    capacity: Floats,
    start: Unmatched | None = None,
) -> Unmatched:
    """The numbers left unmatched in equilibrium. `start` is a guess of them, which saves time.

    The odds are the exponentials of the utilities, and 0 where a pair is unavailable.
    """
    if len(capacity) > len(patients):
        # The kernels want the smaller side in the columns, so the two sides trade roles.
        a, b = (np.ascontiguousarray(side.T) for side in (physician_odds, patient_odds))
        swapped_start = None if start is None else Unmatched(*start[::-1])
        return Unmatched(*solve(a, b, capacity, patients, swapped_start)[::-1])
    if not len(capacity):
        return Unmatched(patients.copy(), capacity.copy())
    market = patient_odds, physician_odds, patients, capacity
    bounds = Unmatched(np.zeros(len(patients)), capacity.copy())
    start = bounds if start is None else start
    u, v = start.patients.copy(), np.clip(start.places, 1e-200 * capacity, capacity)
    if newton_search(*market, u, v):
        return Unmatched(u, v)
    # Newton's method has cycled. Tighten the bounds by the method that always converges, and try
    # Newton's again from there.
    rounds = 8
    while not monotone_search(*market, *bounds, rounds):
        u, v = bounds.patients.copy(), bounds.places.copy()
        if newton_search(*market, u, v):
            return Unmatched(u, v)
        rounds *= 2
        if rounds > 8 * patient_odds.size + 1000:
            raise ArithmeticError("The equilibrium was not found. This is a fault in medmatch.")
    return bounds


def matches(patient_odds: Floats, physician_odds: Floats, unmatched: Unmatched) -> Floats:
    """Each pair's matches: the smaller of the numbers that its two sides want (equation 10)."""
    return np.minimum(unmatched.patients[:, None] * patient_odds, unmatched.places * physician_odds)


def equilibrium(
    patient_utility: ArrayLike,
    physician_utility: ArrayLike,
    patients: ArrayLike,
    capacity: ArrayLike,
    start: Equilibrium | None = None,
) -> Equilibrium:
    """Solve one market of the access model at given utilities: who matches whom, and who waits.

    With u patients of a type unmatched and v places of a physician open, the pair has `min(u *
    exp(patient_utility), v * exp(physician_utility))` matches. The side that wants more matches
    than that spends effort, such as waiting, until it wants no more. The equilibrium is unique.

    Args:
        patient_utility: The patients' mean utility of a match, relative to having no physician.
            It has a row for each patient type and a column for each physician. `-inf` in either
            side's utility marks a pair that cannot match.
        physician_utility: The physicians' mean utility of a match, relative to leaving a place
            open, in the same shape.
        patients: The number of patients of each type.
        capacity: The most patients whom each physician can take.
        start: The equilibrium of a similar market. Starting from it saves time.

    Returns:
        An object with five arrays. `matches` has the number of patients in each pair.
        `unmatched_patients` is by type, and `unfilled_capacity` by physician. `patient_effort` and
        `physician_effort` have each side's effort in each pair, in units of utility. Both are 0 in
        a pair that cannot match. Otherwise, the patients' effort is infinite at a physician with
        no capacity, and the physician's is infinite for a type with no patients.

    Raises:
        InputError: If the shapes disagree, a value is missing, a count is negative or infinite, or
            a utility is above 300.

    Examples:
        Half of 100 patients would like to see the only physician. She has 60 places and would
        fill half of them, so the patients wait until only 30 want her.

        >>> import medmatch_dist as mm
        >>> market = mm.access.equilibrium([[0.0]], [[0.0]], patients=[100], capacity=[60])
        >>> market.matches.round(2)
        array([[30.]])
        >>> market.patient_effort.round(2), market.physician_effort.round(2)
        (array([[0.85]]), array([[0.]]))
    """
    n, m = _margin(patients, "patients"), _margin(capacity, "capacity")
    log_a = _utility(patient_utility, "patient_utility", (len(n), len(m)))
    log_b = _utility(physician_utility, "physician_utility", (len(n), len(m)))
    if start is not None and start.matches.shape != log_a.shape:
        raise InputError("start is of a market with another shape. Leave it out.")
    available = np.isfinite(log_a) & np.isfinite(log_b)
    a, b = np.exp(log_a) * available, np.exp(log_b) * available
    guess = None if start is None else Unmatched(start.unmatched_patients, start.unfilled_capacity)
    unmatched = solve(a, b, n, m, guess)
    # log(u a / v b) is the patients' effort where it is positive, and else the physicians'.
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratio = log_a + np.log(unmatched.patients)[:, None] - log_b - np.log(unmatched.places)
    log_ratio = np.where(available, np.where(m > 0, log_ratio, np.inf), 0.0)
    efforts = np.maximum(log_ratio, 0.0), np.maximum(-log_ratio, 0.0)
    return Equilibrium(matches(a, b, unmatched), *unmatched, *efforts)


def _margin(values: ArrayLike, name: str) -> Floats:
    margin = numbers(values, name, 1)
    wrong = np.flatnonzero((margin < 0) | np.isinf(margin))
    if len(wrong):
        k = wrong[0]
        raise InputError(f"{name}[{k}] is {margin[k]}. Give a finite number of at least 0.")
    return margin


def _utility(values: ArrayLike, name: str, shape: tuple[int, int]) -> Floats:
    utility = numbers(values, name, 2)
    if utility.shape != shape:
        raise InputError(
            f"{name} has shape {utility.shape}, but there are {shape[0]} patient types and "
            f"{shape[1]} physicians. Give it a row for each type and a column for each physician."
        )
    too_large = np.argwhere(utility > GREATEST_UTILITY).tolist()
    if too_large:
        pair = too_large[0]
        raise InputError(
            f"{name}{pair} is above {GREATEST_UTILITY:g}. Utilities are log odds: check the units."
        )
    return utility
