"""The tuned serial dictatorship: residents, best first, take their favourite open program.

No resident-by-program matrix exists. Utility is a common part plus a few *channels*, each a
resident's weight times a program's value:

    slope   weight[i] * value[j]                          interactions and random coefficients
    place   weight[i] * (key[i] == key[j])                same()
    mixed   weight[i] * (key[i] == key[j]) * value[j]     same() times a program column

Programs that agree in every channel form a *cell*. All residents rank them alike, so only a cell's
best open program is on offer. Without random coefficients there are far fewer cells than programs.

Channels are ordered slope, place, mixed. The open cells are packed in float32 tiles of `LANES`, and
one that fills is overwritten by the last. A tile holds one row for the common part, one for the
value of each slope and mixed channel, and one for each key.

The number of channels of each kind comes as the length of a tuple. That makes it part of the type,
so that each model gets an unrolled loop with its weights in registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

LANES = 16  # LLVM splits the vectors to suit narrower hardware
Count = tuple[int, ...]

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTS, [0] * LANES))


def _across_lanes(builder: ir.IRBuilder, vector: ir.Value, beats: Any) -> ir.Value:
    """The winning lane's value, in every lane."""
    for shift in (8, 4, 2, 1):
        partners = ir.Constant(_INTS, [lane ^ shift for lane in range(LANES)])
        other = builder.shuffle_vector(vector, vector, partners)
        vector = builder.select(beats(vector, other), vector, other)
    return vector


@intrinsic
def _favourite(
    _: Any, tiles: Any, n_tiles: Any, tastes: Any, resident: Any, slope: Any, place: Any, mixed: Any
) -> Any:
    """The position of the resident's best open cell, in one fused pass."""
    n_slope, n_place, n_mixed = len(slope), len(place), len(mixed)
    n_keys = n_place + n_mixed
    first_key_row = 1 + n_slope + n_mixed

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        table = context.make_array(signature.args[0])(context, builder, args[0])
        table = builder.bitcast(table.data, _FLOATS.as_pointer())
        people = context.make_array(signature.args[2])(context, builder, args[2])
        fma = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_FLOATS, [_FLOATS] * 3), f"llvm.fma.v{LANES}f32"
        )
        index = args[1].type

        def taste(row: int) -> ir.Value:
            cell = cgutils.get_item_pointer(
                context, builder, signature.args[2], people, [index(row), args[3]]
            )
            return _broadcast(builder, builder.load(cell))

        weights = [taste(channel) for channel in range(n_slope + n_keys)]
        keys = [taste(n_slope + n_keys + key) for key in range(n_keys)]
        lanes = ir.Constant(_INTS, list(range(LANES)))
        best = cgutils.alloca_once_value(builder, ir.Constant(_FLOATS, [-np.inf] * LANES))
        best_at = cgutils.alloca_once_value(builder, lanes)
        here = cgutils.alloca_once_value(builder, lanes)

        with cgutils.for_range(builder, args[1]) as loop:
            start = builder.mul(loop.index, index(first_key_row + n_keys))

            def row(number: int) -> ir.Value:
                cell = builder.gep(table, [builder.add(start, index(number))])
                return builder.load(cell, align=4)

            utility = row(0)
            for channel in range(n_slope):
                utility = builder.call(fma, [weights[channel], row(1 + channel), utility])
            for key in range(n_keys):
                weight = weights[n_slope + key]
                if key < n_place:
                    raised = builder.fadd(utility, weight)
                else:
                    raised = builder.call(fma, [weight, row(1 + n_slope + key - n_place), utility])
                same = builder.fcmp_ordered("==", keys[key], row(first_key_row + key))
                utility = builder.select(same, raised, utility)
            better = builder.fcmp_ordered(">", utility, builder.load(best))
            builder.store(builder.select(better, utility, builder.load(best)), best)
            builder.store(
                builder.select(better, builder.load(here), builder.load(best_at)), best_at
            )
            builder.store(
                builder.add(builder.load(here), ir.Constant(_INTS, [LANES] * LANES)), here
            )

        top = _across_lanes(
            builder, builder.load(best), lambda a, b: builder.fcmp_ordered(">", a, b)
        )
        beaten = builder.fcmp_ordered("<", builder.load(best), top)
        at = builder.select(beaten, ir.Constant(_INTS, [2**31 - 1] * LANES), builder.load(best_at))
        at = _across_lanes(builder, at, lambda a, b: builder.icmp_signed("<", a, b))
        return builder.zext(builder.extract_element(at, _INT(0)), index)

    return types.intp(tiles, types.intp, tastes, types.intp, slope, place, mixed), generate


@kernel
def _empty_tiles(programs: int, rows: int) -> Floats:
    """Zeroed tiles that start on a cache line."""
    size = (programs + LANES - 1) // LANES * rows * LANES
    memory = np.zeros(size + LANES, np.float32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + size].reshape((-1, rows, LANES))


@kernel
def _members(cells: Ints, capacity: Ints) -> tuple[Ints, Ints]:
    """The programs with seats, cell by cell, and where each cell starts and the last one ends."""
    filled = np.zeros(len(cells) + 1, np.int64)
    for j, cell in enumerate(cells):
        filled[cell + 1] += capacity[j] > 0
    starts, count = np.zeros(len(cells) + 1, np.int64), 0
    for cell in range(len(cells)):
        filled[cell + 1] += filled[cell]
        if filled[cell + 1] > filled[cell]:
            count += 1
            starts[count] = filled[cell + 1]
    members = np.empty(starts[count], np.int64)
    for j, cell in enumerate(cells):
        if capacity[j] > 0:
            members[filled[cell]] = j
            filled[cell] += 1
    return members, starts[: count + 1]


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
    """Each resident's program in each draw, or -1: (draws, residents).

    Args:
        ranking: (draws, residents), the order in which residents choose.
        capacity: (programs,).
        common: (programs,), the utility on which all residents agree.
        program_shocks: (draws, programs), standard normal.
        program_rows: (values + keys, programs), float32.
        cells: (programs,), the first program with the same `program_rows`.
        mean_tastes: (channels + keys, residents), float32: weights, then keys.
        random_channel: (random coefficients,), the channel that each one moves.
        random_loading: (random coefficients, residents), float32: its move for a unit shock.
        taste_shocks: (draws, random coefficients, residents), float32, standard normal.
    """
    draws, residents = ranking.shape
    rows = 1 + len(slope) + len(place) + 2 * len(mixed)
    members, starts = _members(cells, capacity)
    count = len(starts) - 1
    all_open = _empty_tiles(count, rows)
    all_open[:, 0, :] = -np.inf
    for at in range(count):
        for row in range(1, rows):
            all_open[at // LANES, row, at % LANES] = program_rows[row - 1, members[starts[at]]]

    tiles = _empty_tiles(count, rows)
    flat_tiles, flat_all_open = tiles.reshape(-1), all_open.reshape(-1)
    worth, queue = np.empty(len(members)), np.empty(len(members), np.int32)
    # For each open cell: its program on offer, the seats there, and its part of the queue.
    program, seats = np.empty(count, np.int32), np.empty(count, np.int32)
    head, end = np.empty(count, np.int32), np.empty(count, np.int32)
    tastes = mean_tastes.copy()
    assignment = np.full((draws, residents), -1, np.int32)
    for draw in range(draws):
        for cell in range(len(flat_tiles)):
            flat_tiles[cell] = flat_all_open[cell]
        for at in range(count):
            for k in range(starts[at], starts[at + 1]):  # an insertion sort, best first
                j, spot = members[k], k
                value = common[j] + program_shocks[draw, j]
                while spot > starts[at] and worth[spot - 1] < value:
                    worth[spot], queue[spot] = worth[spot - 1], queue[spot - 1]
                    spot -= 1
                worth[spot], queue[spot] = value, j
            head[at], end[at] = starts[at], starts[at + 1]
            tiles[at // LANES, 0, at % LANES] = worth[head[at]]
            program[at] = queue[head[at]]
            seats[at] = capacity[program[at]]
        for channel in random_channel:
            for i in range(residents):
                tastes[channel, i] = mean_tastes[channel, i]
        for random, channel in enumerate(random_channel):
            for i in range(residents):
                tastes[channel, i] += random_loading[random, i] * taste_shocks[draw, random, i]

        last = count - 1
        for rank in range(residents):
            if last < 0:
                break
            i = ranking[draw, rank]
            # The clamp keeps memory safe even if a utility were NaN.
            at = min(_favourite(tiles, last // LANES + 1, tastes, i, slope, place, mixed), last)
            assignment[draw, i] = program[at]
            seats[at] -= 1
            if seats[at] > 0:
                continue
            head[at] += 1
            if head[at] < end[at]:
                tiles[at // LANES, 0, at % LANES] = worth[head[at]]
                program[at] = queue[head[at]]
                seats[at] = capacity[program[at]]
            else:
                for row in range(rows):
                    tiles[at // LANES, row, at % LANES] = tiles[last // LANES, row, last % LANES]
                tiles[last // LANES, 0, last % LANES] = -np.inf
                program[at], seats[at] = program[last], seats[last]
                head[at], end[at] = head[last], end[last]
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
    """`assign`'s `common` and `mean_tastes`. Written out, as BLAS rounds differently by machine."""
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
