"""The stable match: residents, best first, each take their favourite program that has a seat left.

This is serial dictatorship. `utilities.utility_matrix` writes the same utility plainly, and
`solvers.stable.stable_match` is the plain algorithm. Here both are tuned for speed, and no
resident-by-program matrix is built. The utility of program j to resident i is

    u[i, j] = common[j] + xi[j] + the sum of a few channels

where `common` holds the terms on which all residents agree, and xi is the program's unobservable.
A *channel* is one product of a resident's weight and something about the program. Its kinds are:

    slope   weight[i] * value[j]                          interactions and random coefficients
    place   weight[i] * (key[i] == key[j])                same()
    mixed   weight[i] * (key[i] == key[j]) * value[j]     same() times a program column

A *key* is the integer code of the category that same() compares, such as a state. Channels are
always stored in the order above.

Programs with the same values and keys in every channel form a *cell*. All residents rank a cell's
programs alike, so a resident need only compare the best open program of each cell. Without random
coefficients there are far fewer cells than programs.

The open cells are stored side by side, in float32, as `scans.py` describes. When a cell runs out of
seats, the last open cell is copied over it, which keeps the open cells together.

The processor works on `LANES` numbers at once, so the favourites of the next `LANES` residents are
found together, among the programs that are open before any of them chooses. Programs only ever
close, so a resident's favourite is still her best choice if it has a seat when her turn comes. If
it has none, she looks again alone.
"""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.assignment import scans, vector_code
from medmatch_dist.match.model.assignment.scans import Count, favourite_of_one, favourites_of_many
from medmatch_dist.match.model.assignment.vector_code import LANES, aligned_zeros
from medmatch_dist.runtime.jit import kernel, kernel_calling


@kernel
def _programs_by_cell(cells: Ints, capacity: Ints) -> tuple[Ints, Ints]:
    """Group the programs that have seats by their cell, with a counting sort.

    Returns:
        `members` and `starts`. The programs of the c-th cell that has any seats are
        ``members[starts[c] : starts[c + 1]]``.
    """
    offsets = np.zeros(len(cells) + 1, np.int64)
    for j, cell in enumerate(cells):
        offsets[cell + 1] += capacity[j] > 0
    starts, n_cells = np.zeros(len(cells) + 1, np.int64), 0
    for cell in range(len(cells)):
        offsets[cell + 1] += offsets[cell]
        if offsets[cell + 1] > offsets[cell]:
            n_cells += 1
            starts[n_cells] = offsets[cell + 1]
    members = np.empty(starts[n_cells], np.int64)
    for j, cell in enumerate(cells):
        if capacity[j] > 0:
            members[offsets[cell]] = j
            offsets[cell] += 1
    return members, starts[: n_cells + 1]


@kernel
def _keys_as_rows(program_keys: Floats, resident_keys: Floats, row: int) -> tuple[Ints, Ints, int]:
    """Give each key a row of `LANES` weights, from `row` on, as `favourites_of_many` needs.

    Returns:
        Both sides' keys, each replaced by the position at which its row starts, and the end of the
        last row. In each channel, all the keys that are higher than any program's share one row.
    """
    programs, residents = program_keys.astype(np.uint32), resident_keys.astype(np.uint32)
    for key in range(len(programs)):
        nowhere = programs[key].max() + 1
        for j in range(programs.shape[1]):
            programs[key, j] = LANES * (row + programs[key, j])
        for i in range(residents.shape[1]):
            residents[key, i] = LANES * (row + min(residents[key, i], nowhere))
        row += nowhere + 1
    return programs, residents, LANES * row


@kernel
def draw_weights(
    weights: Floats, means: Floats, channels: Ints, loading: Floats, eta: Floats
) -> None:
    """Set the residents' `weights` for one draw, in the `channels` with random coefficients."""
    for channel in channels:
        for i in range(weights.shape[1]):
            weights[channel, i] = means[channel, i]
    for coefficient, channel in enumerate(channels):
        for i in range(weights.shape[1]):
            weights[channel, i] += loading[coefficient, i] * eta[coefficient, i]


@kernel_calling(scans, vector_code)
def assign(
    ranking: Ints,
    capacity: Ints,
    common: Floats,
    xi: Floats,
    program_rows: Floats,
    cells: Ints,
    mean_tastes: Floats,
    random_channel: Ints,
    random_loading: Floats,
    eta: Floats,
    slope: Count,
    place: Count,
    mixed: Count,
) -> Ints:
    """Match one market by serial dictatorship, once for each draw of the unobservables.

    Each draw has three steps:

    1. The programs of each cell are sorted into a queue by common[j] + xi[j], best first.
    2. Each random coefficient adds loading[i] * eta[i] to the resident's weight in its channel.
    3. In the order of `ranking`, each resident takes a seat at the head of her favourite cell's
       queue. A program that fills leaves its queue, and a cell whose queue is empty closes.

    Args:
        ranking: (draws, residents), the residents' indices in the order in which they choose.
        capacity: (programs,), the numbers of seats.
        common: (programs,), the observed utility on which all residents agree.
        xi: (draws, programs), xi, standard normal.
        program_rows: (values + keys, programs), float32: each program's value in the slope and
            mixed channels, then its key in the place and mixed channels.
        cells: (programs,), for each program the first one that has the same `program_rows`.
        mean_tastes: (channels + keys, residents), float32: each resident's weight in every channel
            before eta is added, then her keys.
        random_channel: (random coefficients,), the channel that each coefficient belongs to.
        random_loading: (random coefficients, residents), float32: the change in her weight for a
            draw of 1, which is the taste's standard deviation times the term's resident factor.
        eta: (draws, random coefficients, residents), eta, float32, standard normal.
        slope, place, mixed: Tuples as long as the number of channels of each kind.

    Returns:
        (draws, residents): the index of each resident's program, or -1 if she is unmatched.
    """
    draws, residents = ranking.shape
    n_slope, n_values, n_keys = len(slope), len(slope) + len(mixed), len(place) + len(mixed)
    members, starts = _programs_by_cell(cells, capacity)
    n_cells = len(starts) - 1
    weights = mean_tastes[: n_slope + n_keys].copy()
    program_keys, keys, size = _keys_as_rows(
        program_rows[n_values:], mean_tastes[n_slope + n_keys :], n_slope
    )
    group_weights, favourites = aligned_zeros(1, size)[0], np.zeros(LANES, np.uint32)
    values = aligned_zeros(1 + n_values, n_cells)
    labels = aligned_zeros(1 + n_keys, n_cells).view(np.uint32)
    tiles = np.arange(0, n_cells, LANES)
    queue_utility, queue = np.empty(len(members)), np.empty(len(members), np.int32)
    head, end = np.empty(n_cells, np.uint32), np.empty(n_cells, np.uint32)  # of each cell's queue
    seats, column_of = np.zeros(len(capacity), np.int32), np.zeros(len(capacity), np.uint32)
    # Residents with no random tastes mostly want the same programs, and would have to look again.
    in_groups = len(random_channel) > 0
    assignment = np.full((draws, residents), -1, np.int32)
    for draw in range(draws):
        for column in range(n_cells, values.shape[1]):
            values[0, column] = -np.inf
        for cell in range(n_cells):
            for k in range(starts[cell], starts[cell + 1]):  # an insertion sort, best first
                j, position = members[k], k
                value, seats[j] = common[j] + xi[draw, j], capacity[j]
                while position > starts[cell] and queue_utility[position - 1] < value:
                    queue_utility[position] = queue_utility[position - 1]
                    queue[position] = queue[position - 1]
                    position -= 1
                queue_utility[position], queue[position] = value, j
            head[cell], end[cell] = starts[cell], starts[cell + 1]
            j = queue[head[cell]]
            values[0, cell], labels[0, cell], column_of[j] = queue_utility[head[cell]], j, cell
            for row in range(n_values):
                values[1 + row, cell] = program_rows[row, j]
            for key in range(n_keys):
                labels[1 + key, cell] = program_keys[key, j]
        draw_weights(weights, mean_tastes, random_channel, random_loading, eta[draw])

        n_open = n_cells
        for rank in range(residents):
            if n_open == 0:
                break
            i, lane = ranking[draw, rank], rank % LANES
            if in_groups and lane == 0:
                size = min(LANES, residents - rank)
                for k in range(size):
                    other = ranking[draw, np.uint64(rank + k)]
                    for channel in range(n_slope):
                        group_weights[channel * LANES + k] = weights[channel, other]
                    for key in range(n_keys):
                        group_weights[keys[key, other] + k] = weights[n_slope + key, other]
                favourites_of_many(
                    values, labels, n_open, group_weights, favourites, slope, place, mixed
                )
                for k in range(size):
                    for key in range(n_keys):
                        group_weights[keys[key, ranking[draw, np.uint64(rank + k)]] + k] = 0
            choice = favourites[lane]
            if not (in_groups and seats[choice] > 0):
                n_tiles = (n_open + LANES - 1) // LANES
                best, choice = favourite_of_one(
                    values, labels, tiles, n_tiles, weights, keys, i, slope, place, mixed
                )
                if not best > -np.inf:  # only if a utility is not a number
                    choice = labels[0, 0]
            assignment[draw, i] = choice
            seats[choice] -= 1
            if seats[choice] > 0:
                continue
            column = column_of[choice]
            head[column] += 1
            if head[column] < end[column]:  # the program is full, and the cell offers its next one
                values[0, column] = queue_utility[head[column]]
                labels[0, column] = queue[head[column]]
            else:  # the whole cell is full, and the last open cell takes its column
                n_open -= 1
                for row in range(1 + n_values):
                    values[row, column] = values[row, n_open]
                for row in range(1 + n_keys):
                    labels[row, column] = labels[row, n_open]
                values[0, n_open] = -np.inf
                head[column], end[column] = head[n_open], end[n_open]
            column_of[labels[0, column]] = column
    return assignment


@kernel
def random_loadings(taste_sd: Floats, terms: Ints, resident_values: Floats) -> Floats:
    """Compute the argument `random_loading` of `assign`, for the random coefficients of `terms`."""
    loading = np.empty((len(terms), resident_values.shape[1]), np.float32)
    for k, term in enumerate(terms):
        spread, values = taste_sd[k], resident_values[term]
        for i in range(len(values)):
            loading[k, i] = spread * values[i]
    return loading


@kernel
def utility_parts(
    coefficients: Floats,
    is_common: Ints,
    channel: Ints,
    resident_values: Floats,
    program_values: Floats,
    resident_keys: Floats,
    channels: int,
) -> tuple[Floats, Floats]:
    """Compute the arguments `common` and `mean_tastes` of `assign` from the utility coefficients.

        common[j]    = the sum over common terms t of        beta[t] * program_values[t, j]
        weight[c, i] = the sum over other terms t in c of    beta[t] * resident_values[t, i]

    The sums are loops rather than matrix products, because BLAS rounds differently by machine.

    Args:
        coefficients: (terms,), beta.
        is_common: (terms,), 1 where the term's mean effect is the same for every resident.
        channel: (terms,), the channel c of each term that is not common.
        resident_values: (terms, residents), each term's resident factor.
        program_values: (terms, programs), each term's program factor.
        resident_keys: (keys, residents), which are copied below the weights.
        channels: The number of channels.

    Returns:
        `common`, (programs,), and `mean_tastes`, (channels + keys, residents) in float32.
    """
    residents = resident_values.shape[1]
    common = np.zeros(program_values.shape[1])
    tastes = np.zeros((channels + len(resident_keys), residents), np.float32)
    for term, coefficient in enumerate(coefficients):
        if is_common[term]:
            for j in range(len(common)):
                common[j] += coefficient * program_values[term, j]
        else:
            weights = tastes[channel[term]]
            for i in range(residents):
                weights[i] += coefficient * resident_values[term, i]
    for key in range(len(resident_keys)):
        for i in range(residents):
            tastes[channels + key, i] = resident_keys[key, i]
    return common, tastes
