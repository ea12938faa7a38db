"""Equations 10 to 12 from per-program sums."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel


@kernel
def moment_sums(
    assignment: Ints,
    resident_traits: Floats,
    program_traits: Floats,
    place_residents: Floats,
    place_programs: Floats,
    place_resident_keys: Ints,
    place_program_keys: Ints,
    width: tuple[int, ...],
) -> Floats:
    """Every moment, summed over residents and over draws.

    An unmatched resident adds nothing. A resident alone in a program has no peers and adds nothing
    to equation 12. The mean in equation 11 includes the resident. What is linear in the assignment
    is accumulated over the draws and multiplied out once.

    Args:
        assignment: (draws, residents), the program's index or -1.
        resident_traits: (residents, K).
        program_traits: (programs, L).
        place_residents: (same() terms, residents), the resident's factor in each term.
        place_programs: (same() terms, programs), the program's factor.
        place_resident_keys: (same() terms, residents), the codes to compare.
        place_program_keys: (same() terms, programs).
        width: Any tuple of length K, which lets the compiler unroll the loops over traits.

    Returns:
        In order: L means of program traits, K means of resident traits, K * L products (resident
        trait first), the same() terms, K variances, and the upper triangle of K * K peer products.
    """
    draws, residents = assignment.shape
    programs, n_program = program_traits.shape
    n_resident = len(width)
    n_place = len(place_residents)
    # Row `programs` collects the unmatched, whose index is -1.
    sums = np.empty((programs + 1, n_resident))
    count = np.empty(programs + 1, np.int64)
    per_peer = np.zeros(programs + 1)
    all_sums = np.zeros((programs, n_resident))
    all_counts = np.zeros(programs)
    times_matched = np.zeros(residents)
    own_share = np.zeros(residents)
    place = np.zeros(n_place)
    within = np.zeros(n_resident)
    peer = np.zeros((n_resident, n_resident))

    for draw in range(draws):
        chosen = assignment[draw]
        sums[:] = 0.0
        count[:] = 0
        for i in range(residents):
            j = chosen[i]
            count[j] += 1
            for k in range(n_resident):
                sums[j, k] += resident_traits[i, k]
        for j in range(programs):
            per_member = 1.0 / max(count[j], 1)
            per_peer[j] = 1.0 / (count[j] - 1) if count[j] > 1 else 0.0
            all_counts[j] += count[j]
            for k in range(n_resident):
                total = sums[j, k]
                all_sums[j, k] += total
                within[k] -= total * total * per_member
                share = total * per_peer[j]
                for other in range(k, n_resident):
                    peer[k, other] += share * sums[j, other]
        for i in range(residents):
            times_matched[i] += chosen[i] >= 0
            own_share[i] += per_peer[chosen[i]]
        for term in range(n_place):
            total = 0.0
            for i in range(residents):
                j = chosen[i]
                same = (j >= 0) & (place_resident_keys[term, i] == place_program_keys[term, j])
                total += same * place_residents[term, i] * place_programs[term, j]
            place[term] += total

    for i in range(residents):
        for k in range(n_resident):
            trait = resident_traits[i, k]
            within[k] += times_matched[i] * trait * trait
            share = own_share[i] * trait
            for other in range(k, n_resident):
                peer[k, other] -= share * resident_traits[i, other]
    program_means = np.zeros(n_program)
    resident_means = np.zeros(n_resident)
    products = np.zeros((n_resident, n_program))
    for j in range(programs):
        for m in range(n_program):
            program_means[m] += all_counts[j] * program_traits[j, m]
        for k in range(n_resident):
            resident_means[k] += all_sums[j, k]
            for m in range(n_program):
                products[k, m] += all_sums[j, k] * program_traits[j, m]
    triangle = np.array([peer[k, m] for k in range(n_resident) for m in range(k, n_resident)])
    return np.concatenate(
        (program_means, resident_means, products.ravel(), place, within, triangle)
    )
