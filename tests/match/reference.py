"""Plain float64 versions of the simulator and the moments, to check and time the tuned ones."""

import itertools

import numba
import numpy as np


@numba.njit(cache=True)
def plain_match(human_capital, common, weights, values, bonus, own_keys, keys, capacity):
    """Section 6.3 as one would first write it: each resident scans every program.

    Utility is common[j] + weights[i] @ values[j] + the bonus[i, s] * values of matching keys.
    """
    seats = capacity.copy()
    assignment = np.full(len(human_capital), -1)
    slopes = weights.shape[1]
    for i in np.argsort(-human_capital):
        best, best_utility = -1, -np.inf
        for j in range(len(seats)):
            if seats[j] == 0:
                continue
            utility = common[j]
            for k in range(slopes):
                utility += weights[i, k] * values[j, k]
            for s in range(keys.shape[1]):
                if own_keys[i, s] == keys[j, s]:
                    utility += bonus[i, s] * values[j, slopes + s]
            if utility > best_utility:
                best, best_utility = j, utility
        if best >= 0:
            assignment[i] = best
            seats[best] -= 1
    return assignment


@numba.njit(cache=True)
def plain_moments(assignment, x, z, own_values, values, own_keys, keys):
    """Equations 10 to 12 from per-program sums, in the tuned kernel's order."""
    width = x.shape[1]
    sums, counts = np.zeros((len(z), width)), np.zeros(len(z))
    place, within, peer = np.zeros(len(keys)), np.zeros(width), np.zeros((width, width))
    for i, j in enumerate(assignment):
        if j >= 0:
            counts[j] += 1
            for k in range(width):
                sums[j, k] += x[i, k]
    for i, j in enumerate(assignment):
        if j < 0:
            continue
        for s in range(len(keys)):
            if own_keys[s, i] == keys[s, j]:
                place[s] += own_values[s, i] * values[s, j]
        for k in range(width):
            within[k] += (x[i, k] - sums[j, k] / counts[j]) ** 2
            if counts[j] > 1:
                peers = (sums[j, k] - x[i, k]) / (counts[j] - 1)
                for other in range(k, width):
                    peer[k, other] += x[i, other] * peers
    triangle = np.array([peer[k, m] for k in range(width) for m in range(k, width)])
    sorting = counts @ z, sums.sum(axis=0), (sums.T @ z).ravel()
    return np.concatenate((*sorting, place, within, triangle))


def human_capital(market, point, unobserved, draw):
    parameters = market.layout.split(point)
    spread = np.append(1.0, parameters.human_capital_sd)[market.group]
    return parameters.human_capital @ market.human_capital + spread * unobserved.ability[draw]


def plain_simulate(market, point, unobserved, draw):
    """One draw's match. Terms on which all residents agree are added up once, outside the loop."""
    layout = market.layout
    parameters = layout.split(point)
    common = layout.is_common.astype(bool)
    keyed = np.isin(np.arange(len(common)), layout.place_terms)
    varying = ~common
    varying[layout.random_terms] = True
    terms = np.flatnonzero(varying)
    weights = (parameters.utility * ~common)[terms, None] * market.resident_values[terms]
    tastes = parameters.taste_sd[:, None] * unobserved.coefficients[draw]
    weights[np.searchsorted(terms, layout.random_terms)] += (
        tastes * market.resident_values[layout.random_terms]
    )
    order = np.concatenate([terms[~keyed[terms]], terms[keyed[terms]]])
    return plain_match(
        human_capital(market, point, unobserved, draw),
        (parameters.utility * common) @ market.program_values + unobserved.quality[draw],
        np.ascontiguousarray(weights[~keyed[terms]].T),
        np.ascontiguousarray(market.program_values[order].T),
        np.ascontiguousarray(weights[keyed[terms]].T),
        np.ascontiguousarray(market.resident_keys[keyed].T),
        np.ascontiguousarray(market.program_keys[keyed].T),
        market.capacity,
    )


def plain_totals(market, assignment):
    x, z = market.resident_traits, market.program_traits
    return plain_moments(assignment, x, z, *market.place_arrays)


@numba.njit(cache=True)
def serial_dictatorship(utility, order, capacity):
    """In this order, each resident takes the best program in her row that still has a seat."""
    seats = capacity.copy()
    assignment = np.full(len(order), -1)
    for i in order:
        best, best_utility = -1, -np.inf
        for j in range(len(seats)):
            if seats[j] > 0 and utility[i, j] > best_utility:
                best, best_utility = j, utility[i, j]
        if best >= 0:
            assignment[i] = best
            seats[best] -= 1
    return assignment


def array_totals(market, assignment):
    """What `plain_totals` gives, by operations on whole arrays, which need no compiling."""
    matched = np.flatnonzero(assignment >= 0)
    program = assignment[matched]
    x, z = market.resident_traits[matched], market.program_traits[program]
    own_values, values, own_keys, keys = market.place_arrays
    same = own_keys[:, matched] == keys[:, program]
    place = np.sum(same * own_values[:, matched] * values[:, program], axis=1)
    sums = np.column_stack([np.bincount(program, trait) for trait in x.T])[program]
    counts = np.bincount(program)[program, None]
    within = np.sum((x - sums / counts) ** 2, axis=0)
    peers = (sums - x) / np.maximum(counts - 1, 1)
    peer = (x.T @ peers)[np.triu_indices(x.shape[1])]
    return np.concatenate([z.sum(axis=0), x.sum(axis=0), (x.T @ z).ravel(), place, within, peer])


def simulated_moments(market, preferences, count):
    """(count, all moments) of one market's matches, under draws of `economy.preferences`."""
    totals = [
        array_totals(market, serial_dictatorship(utility, np.argsort(-ability), market.capacity))
        for utility, ability in itertools.islice(preferences, count)
    ]
    return np.array(totals) / market.residents
