"""The moments of a match (equations 10 to 12), computed from sums over each program's residents.

Resident i has traits x[i, k], and program j has traits z[j, m]. In one match, program j has n[j]
residents, whose traits add up to S[j, k]. With j standing for i's own program, each moment is a sum
over the matched residents i:

    program mean    z[j, m]
    resident mean   x[i, k]
    product         x[i, k] * z[j, m]                                   equation 10
    same() term     the term's value for i at j                         footnote 25
    within          (x[i, k] - S[j, k] / n[j])^2                        equation 11
    peer            x[i, k] * (S[j, l] - x[i, l]) / (n[j] - 1)          equation 12

Multiplied out, the last two need no loop over pairs of residents:

    within[k]  = sum_i x[i, k]^2                      - sum_j S[j, k]^2 / n[j]
    peer[k, l] = sum_j S[j, k] * S[j, l] / (n[j] - 1) - sum_i x[i, k] * x[i, l] / (n[j] - 1)

A resident who is alone in her program has no peers, so 1 / (n[j] - 1) is taken as 0 for her.
"""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel


@kernel
def moment_sums(
    assignment: Ints,
    x: Floats,
    z: Floats,
    same_resident_values: Floats,
    same_program_values: Floats,
    same_resident_keys: Ints,
    same_program_keys: Ints,
    width: tuple[int, ...],
) -> Floats:
    """Return every moment, summed over the residents and over the draws.

    The parts that are linear in n and S are added up over the draws first, and are multiplied by
    the traits only once, at the end.

    Args:
        assignment: (draws, residents), the index of each resident's program, or -1.
        x: (residents, K), the residents' traits.
        z: (programs, L), the programs' traits.
        same_resident_values: (same() terms, residents), the resident's factor in each term.
        same_program_values: (same() terms, programs), the program's factor.
        same_resident_keys: (same() terms, residents), the codes that same() compares.
        same_program_keys: (same() terms, programs), the codes that they are compared with.
        width: Any tuple of length K, which lets the compiler unroll the loops over traits.

    Returns:
        One vector: L program means, K resident means, K * L products (all those of the first
        resident trait come first), the same() terms, K within moments, and the upper triangle of
        the K by K peer moments. `selection.py` names them in the same order.
    """
    draws, residents = assignment.shape
    programs, n_z = z.shape
    n_x = len(width)
    n_same = len(same_resident_values)
    # The extra last row collects the unmatched, whose index is -1. No moment reads its sums.
    S = np.empty((programs + 1, n_x))
    n = np.empty(programs + 1, np.int64)
    peer_weight = np.zeros(programs + 1)  # 1 / (n[j] - 1)
    S_over_draws = np.zeros((programs, n_x))
    n_over_draws = np.zeros(programs)
    times_matched = np.zeros(residents)
    own_peer_weight = np.zeros(residents)  # her program's peer_weight, summed over draws
    same_terms = np.zeros(n_same)
    within = np.zeros(n_x)
    peer = np.zeros((n_x, n_x))

    for draw in range(draws):
        program_of = assignment[draw]
        S[:] = 0.0
        n[:] = 0
        for i in range(residents):
            j = program_of[i]
            n[j] += 1
            for k in range(n_x):
                S[j, k] += x[i, k]
        # The sums over j in `within` and `peer`.
        for j in range(programs):
            member_weight = 1.0 / max(n[j], 1)
            peer_weight[j] = 1.0 / (n[j] - 1) if n[j] > 1 else 0.0
            n_over_draws[j] += n[j]
            for k in range(n_x):
                total = S[j, k]
                S_over_draws[j, k] += total
                within[k] -= total * total * member_weight
                weighted = total * peer_weight[j]
                for other in range(k, n_x):
                    peer[k, other] += weighted * S[j, other]
        for i in range(residents):
            times_matched[i] += program_of[i] >= 0
            own_peer_weight[i] += peer_weight[program_of[i]]
        for term in range(n_same):
            total = 0.0
            for i in range(residents):
                j = program_of[i]
                same = (j >= 0) & (same_resident_keys[term, i] == same_program_keys[term, j])
                total += same * same_resident_values[term, i] * same_program_values[term, j]
            same_terms[term] += total

    # The sums over i in `within` and `peer`, for all draws at once.
    # Four residents at a time, since the sums in `peer` are too many to stay in registers.
    whole = residents - residents % 4
    for i in range(0, whole, 4):
        a, b, c, d = x[i], x[i + 1], x[i + 2], x[i + 3]
        for k in range(n_x):
            within[k] += (times_matched[i] * a[k] ** 2 + times_matched[i + 1] * b[k] ** 2) + (
                times_matched[i + 2] * c[k] ** 2 + times_matched[i + 3] * d[k] ** 2
            )
            wa, wb = own_peer_weight[i] * a[k], own_peer_weight[i + 1] * b[k]
            wc, wd = own_peer_weight[i + 2] * c[k], own_peer_weight[i + 3] * d[k]
            for other in range(k, n_x):
                peer[k, other] -= (wa * a[other] + wb * b[other]) + (wc * c[other] + wd * d[other])
    for i in range(whole, residents):
        for k in range(n_x):
            trait = x[i, k]
            within[k] += times_matched[i] * trait * trait
            weighted = own_peer_weight[i] * trait
            for other in range(k, n_x):
                peer[k, other] -= weighted * x[i, other]
    program_means = np.zeros(n_z)
    resident_means = np.zeros(n_x)
    products = np.zeros((n_x, n_z))
    for j in range(programs):
        for m in range(n_z):
            program_means[m] += n_over_draws[j] * z[j, m]
        for k in range(n_x):
            resident_means[k] += S_over_draws[j, k]
            for m in range(n_z):
                products[k, m] += S_over_draws[j, k] * z[j, m]
    triangle = np.array([peer[k, m] for k in range(n_x) for m in range(k, n_x)])
    return np.concatenate(
        (program_means, resident_means, products.ravel(), same_terms, within, triangle)
    )
