"""The baseline of `kernel.py`: a compiled float64 loop written for the paper-size example alone.

It knows the specification, so its terms are written out and nothing in it is general. Like the
tuned kernels it adds up the terms on which all residents agree only once for each draw.
"""

import numba
import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.unobservables import Unobserved
from tests.match.reference import human_capital


@numba.njit(cache=True)
def _match(
    order: Ints,
    capacity: Ints,
    common: Floats,
    programs: Floats,
    state: Ints,
    tastes: Floats,
    homes: Ints,
    bonus: Floats,
) -> Ints:
    seats = capacity.copy()
    assignment = np.full(len(order), -1)
    beds, funding, case_mix, rural = programs[0], programs[1], programs[2], programs[3]
    school_bonus, birth_bonus = bonus[0], bonus[1]
    for i in order:
        for_beds, for_funding, for_case_mix, for_rural = tastes[:, i]
        school_state, birth_state = homes[:, i]
        best, best_utility = -1, -np.inf
        for j in range(len(seats)):
            if seats[j] == 0:
                continue
            utility = (
                common[j]
                + for_beds * beds[j]
                + for_funding * funding[j]
                + for_case_mix * case_mix[j]
                + for_rural * rural[j]
                + school_bonus * (state[j] == school_state)
                + birth_bonus * (state[j] == birth_state)
            )
            if utility > best_utility:
                best, best_utility = j, utility
        if best >= 0:
            assignment[i] = best
            seats[best] -= 1
    return assignment


def plain_simulate(market: Market, point: Floats, unobserved: Unobserved) -> Ints:
    """Return what `simulate` does, for the paper-size example with its random coefficients."""
    layout = market.layout
    parameters = layout.split(point)
    rural, school, birth = -3, -2, -1  # the last three terms
    common = (parameters.utility * layout.is_common) @ market.program_values
    programs = market.program_values[[*layout.random_terms, rural]]
    for_rural = parameters.utility[rural] * market.resident_values[rural]
    homes, bonus = market.resident_keys[[school, birth]], parameters.utility[[school, birth]]
    matches = [
        _match(
            np.argsort(-human_capital(market, point, unobserved, draw)),
            market.capacity,
            common + unobserved.quality[draw],
            programs,
            market.program_keys[birth],
            np.vstack([parameters.taste_sd[:, None] * unobserved.coefficients[draw], for_rural]),
            homes,
            bonus,
        )
        for draw in range(len(unobserved.quality))
    ]
    return np.array(matches)
