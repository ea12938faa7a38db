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

The processor compares `LANES` cells at once, so the open cells are stored in float32 *tiles* of
that many columns. A tile has one row for common + xi, then one for the value of each slope and
mixed channel, then one for the key of each place and mixed channel. When a cell runs out of seats,
the last open cell is copied over it, which keeps the open cells together.

The number of channels of each kind is passed as the length of a tuple. To numba that length is part
of the type, so it compiles an unrolled loop for each shape of model.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

LANES = 16  # numbers in one vector. LLVM splits the vectors to suit narrower hardware
Count = tuple[int, ...]  # a count given as the tuple's length. Its entries are never read

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Emit the code for a vector that holds `scalar` in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTS, [0] * LANES))


def _best_of_lanes(builder: ir.IRBuilder, vector: ir.Value, beats: Any) -> ir.Value:
    """Emit the code for a vector that holds the best lane of `vector` in every lane.

    `beats(a, b)` compares two vectors lane by lane. Four rounds of comparing pairs cover 16 lanes.
    """
    for shift in (8, 4, 2, 1):
        partners = ir.Constant(_INTS, [lane ^ shift for lane in range(LANES)])
        other = builder.shuffle_vector(vector, vector, partners)
        vector = builder.select(beats(vector, other), vector, other)
    return vector


@intrinsic
def _favourite_cell(
    _: Any, tiles: Any, n_tiles: Any, tastes: Any, resident: Any, slope: Any, place: Any, mixed: Any
) -> Any:
    """Return the position of the open cell that gives the resident the highest utility.

    The loop is written as LLVM vector instructions, which `generate` emits when numba compiles
    `assign`. For resident i it computes the following, for `LANES` cells at a time:

        utility = the cell's common + xi
        for each slope channel:   utility += weight[i] * value
        for each place channel:   utility += weight[i] if key[i] == key
        for each mixed channel:   utility += weight[i] * value if key[i] == key

    Each lane remembers the best cell that it has seen, and the lanes are compared at the end. Ties
    go to the lowest position.

    Args:
        tiles: (tiles, rows, LANES), float32. A column with no open cell has -inf in row 0.
        n_tiles: How many tiles still hold an open cell.
        tastes: (channels + keys, residents), float32: each resident's weights, then her keys.
        resident: Her column in `tastes`.
        slope, place, mixed: Tuples as long as the number of channels of each kind.
    """
    n_slope, n_place, n_mixed = len(slope), len(place), len(mixed)
    n_keys = n_place + n_mixed
    first_key_row = 1 + n_slope + n_mixed

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        table = context.make_array(signature.args[0])(context, builder, args[0])
        table = builder.bitcast(table.data, _FLOATS.as_pointer())
        taste_array = context.make_array(signature.args[2])(context, builder, args[2])
        fma = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_FLOATS, [_FLOATS] * 3), f"llvm.fma.v{LANES}f32"
        )
        intp = args[1].type

        def taste(row: int) -> ir.Value:
            address = cgutils.get_item_pointer(
                context, builder, signature.args[2], taste_array, [intp(row), args[3]]
            )
            return _broadcast(builder, builder.load(address))

        weights = [taste(channel) for channel in range(n_slope + n_keys)]
        keys = [taste(n_slope + n_keys + key) for key in range(n_keys)]
        lanes = ir.Constant(_INTS, list(range(LANES)))
        best = cgutils.alloca_once_value(builder, ir.Constant(_FLOATS, [-np.inf] * LANES))
        best_positions = cgutils.alloca_once_value(builder, lanes)
        positions = cgutils.alloca_once_value(builder, lanes)

        with cgutils.for_range(builder, args[1]) as loop:
            start = builder.mul(loop.index, intp(first_key_row + n_keys))

            def row(number: int) -> ir.Value:
                address = builder.gep(table, [builder.add(start, intp(number))])
                return builder.load(address, align=4)

            utility = row(0)
            for channel in range(n_slope):
                utility = builder.call(fma, [weights[channel], row(1 + channel), utility])
            for key in range(n_keys):
                weight = weights[n_slope + key]
                if key < n_place:
                    utility_if_same = builder.fadd(utility, weight)
                else:
                    utility_if_same = builder.call(
                        fma, [weight, row(1 + n_slope + key - n_place), utility]
                    )
                same = builder.fcmp_ordered("==", keys[key], row(first_key_row + key))
                utility = builder.select(same, utility_if_same, utility)
            better = builder.fcmp_ordered(">", utility, builder.load(best))
            builder.store(builder.select(better, utility, builder.load(best)), best)
            builder.store(
                builder.select(better, builder.load(positions), builder.load(best_positions)),
                best_positions,
            )
            builder.store(
                builder.add(builder.load(positions), ir.Constant(_INTS, [LANES] * LANES)), positions
            )

        # Find the highest utility, and then the lowest position among the lanes that reach it.
        top = _best_of_lanes(
            builder, builder.load(best), lambda a, b: builder.fcmp_ordered(">", a, b)
        )
        beaten = builder.fcmp_ordered("<", builder.load(best), top)
        position = builder.select(
            beaten, ir.Constant(_INTS, [2**31 - 1] * LANES), builder.load(best_positions)
        )
        position = _best_of_lanes(builder, position, lambda a, b: builder.icmp_signed("<", a, b))
        return builder.zext(builder.extract_element(position, _INT(0)), intp)

    return types.intp(tiles, types.intp, tastes, types.intp, slope, place, mixed), generate


@kernel
def _empty_tiles(n_cells: int, rows: int) -> Floats:
    """Return zeroed tiles for `n_cells` cells, starting on a 64-byte boundary for fast loads."""
    size = (n_cells + LANES - 1) // LANES * rows * LANES
    memory = np.zeros(size + LANES, np.float32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + size].reshape((-1, rows, LANES))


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
def assign(
    ranking: Ints,
    capacity: Ints,
    common: Floats,
    program_shocks: Floats,
    program_rows: Floats,
    cells: Ints,
    mean_tastes: Floats,
    random_channel: Ints,
    random_loading: Floats,
    taste_shocks: Floats,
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
        program_shocks: (draws, programs), xi, standard normal.
        program_rows: (values + keys, programs), float32: each program's value in the slope and
            mixed channels, then its key in the place and mixed channels.
        cells: (programs,), for each program the first one that has the same `program_rows`.
        mean_tastes: (channels + keys, residents), float32: each resident's weight in every channel
            before her taste shocks, then her keys.
        random_channel: (random coefficients,), the channel that each coefficient belongs to.
        random_loading: (random coefficients, residents), float32: the change in her weight for a
            shock of 1, which is the taste's standard deviation times the term's resident factor.
        taste_shocks: (draws, random coefficients, residents), eta, float32, standard normal.
        slope, place, mixed: Tuples as long as the number of channels of each kind.

    Returns:
        (draws, residents): the index of each resident's program, or -1 if she is unmatched.
    """
    draws, residents = ranking.shape
    rows = 1 + len(slope) + len(place) + 2 * len(mixed)
    members, starts = _programs_by_cell(cells, capacity)
    n_cells = len(starts) - 1
    # The tiles before anyone has chosen. Each draw starts from a copy, and fills in row 0.
    all_open = _empty_tiles(n_cells, rows)
    all_open[:, 0, :] = -np.inf
    for cell in range(n_cells):
        for row in range(1, rows):
            all_open[cell // LANES, row, cell % LANES] = program_rows[
                row - 1, members[starts[cell]]
            ]

    tiles = _empty_tiles(n_cells, rows)
    flat_tiles, flat_all_open = tiles.reshape(-1), all_open.reshape(-1)
    queue_utility, queue = np.empty(len(members)), np.empty(len(members), np.int32)
    # An open cell's programs are queue[head:end]. The first is its `best_program`.
    best_program, seats_left = np.empty(n_cells, np.int32), np.empty(n_cells, np.int32)
    head, end = np.empty(n_cells, np.int32), np.empty(n_cells, np.int32)
    tastes = mean_tastes.copy()
    assignment = np.full((draws, residents), -1, np.int32)
    for draw in range(draws):
        for entry in range(len(flat_tiles)):
            flat_tiles[entry] = flat_all_open[entry]
        for cell in range(n_cells):
            for k in range(starts[cell], starts[cell + 1]):  # an insertion sort, best first
                j, position = members[k], k
                value = common[j] + program_shocks[draw, j]
                while position > starts[cell] and queue_utility[position - 1] < value:
                    queue_utility[position], queue[position] = (
                        queue_utility[position - 1],
                        queue[position - 1],
                    )
                    position -= 1
                queue_utility[position], queue[position] = value, j
            head[cell], end[cell] = starts[cell], starts[cell + 1]
            tiles[cell // LANES, 0, cell % LANES] = queue_utility[head[cell]]
            best_program[cell] = queue[head[cell]]
            seats_left[cell] = capacity[best_program[cell]]
        for channel in random_channel:
            for i in range(residents):
                tastes[channel, i] = mean_tastes[channel, i]
        for coefficient, channel in enumerate(random_channel):
            for i in range(residents):
                tastes[channel, i] += (
                    random_loading[coefficient, i] * taste_shocks[draw, coefficient, i]
                )

        last = n_cells - 1  # the position of the last open cell
        for rank in range(residents):
            if last < 0:
                break
            i = ranking[draw, rank]
            # min() keeps the position within the arrays even if a utility were NaN.
            cell = min(
                _favourite_cell(tiles, last // LANES + 1, tastes, i, slope, place, mixed), last
            )
            assignment[draw, i] = best_program[cell]
            seats_left[cell] -= 1
            if seats_left[cell] > 0:
                continue
            head[cell] += 1
            if head[cell] < end[cell]:  # the program is full, and the cell offers its next one
                tiles[cell // LANES, 0, cell % LANES] = queue_utility[head[cell]]
                best_program[cell] = queue[head[cell]]
                seats_left[cell] = capacity[best_program[cell]]
            else:  # the whole cell is full, and the last open cell takes its position
                for row in range(rows):
                    tiles[cell // LANES, row, cell % LANES] = tiles[
                        last // LANES, row, last % LANES
                    ]
                tiles[last // LANES, 0, last % LANES] = -np.inf
                best_program[cell], seats_left[cell] = best_program[last], seats_left[last]
                head[cell], end[cell] = head[last], end[last]
                last -= 1
    return assignment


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
