"""Serial dictatorship for every model that goes beyond the paper's.

With an idiosyncratic taste or a pair covariate, no two residents rank any two programs alike, so
the cells of `assignment/kernel.py` save nothing. Here a resident's utilities for all the *options*
are a weighted sum of a few rows of numbers:

    u[i, :] = common[:] + the sum over channels c of weight[c, i] * (the row of c for i)
                        + s * (the row of tastes for i)

The options are the programs and then the outside option, padded to a multiple of `STRIDE`. One that
is closed has -inf in `common`. A slope channel has one row for everyone, and any other has a row
for each of the residents' locations. Her row of tastes is a stretch of one long table.

The sum is computed for `STRIDE` options at a time, in vector registers. The number of channels is
an ordinary argument, so this kernel is compiled once for all models.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

STRIDE = 64  # options at a time. They fill half of the vector registers of a usual processor
_FOLDED = 8  # the highest utilities of a stride are first gathered in this many lanes
_USUAL_ROWS = 2, 3, 4, 5  # these have code of their own, which keeps the weights in registers
_CACHE_LINE = 16  # numbers in float32

_INT, _WORD = ir.IntType(32), ir.IntType(64)


def _vector(size: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), size)


def _lanes(builder: ir.IRBuilder, vector: ir.Value, lanes: list[int]) -> ir.Value:
    """Emit the code for a vector that holds these lanes of another."""
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value, size: int) -> ir.Value:
    first = builder.insert_element(ir.Constant(_vector(size), ir.Undefined), scalar, _INT(0))
    return _lanes(builder, first, [0] * size)


def _larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _folded(builder: ir.IRBuilder, vector: ir.Value, size: int) -> ir.Value:
    """Emit the code that halves a vector down to `size` lanes, keeping the larger of each pair."""
    while (half := vector.type.count // 2) >= size:
        halves = (_lanes(builder, vector, list(range(k, k + half))) for k in (0, half))
        vector = _larger(builder, *halves)
    return vector


@intrinsic
def _favourite_option(
    _: Any, common: Any, addresses: Any, weights: Any, scratch: Any, resident: Any, later: Any
) -> Any:
    """Return the option with the highest utility, or -1 if all have -inf. Ties go to the lowest.

    Args:
        common: (options,), float32.
        addresses: (residents, rows), the address in memory of each of a resident's rows.
        weights: (residents, rows), float32, her weight on each.
        scratch: (options,), float32, which receives the utilities.
        resident: The index of the one who chooses.
        later: The index of one who will choose soon. The processor is asked to fetch her last two
            rows meanwhile, as those come from the largest tables.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], args[:4], strict=True)
        ]
        common, scratch = arrays[0].data, arrays[3].data
        rows = builder.extract_value(arrays[1].shape, 1)
        addresses, weights = (
            builder.gep(a.data, [builder.mul(args[4], rows)]) for a in arrays[1:3]
        )
        later_end = builder.gep(arrays[1].data, [builder.mul(builder.add(args[5], _WORD(1)), rows)])
        wide, byte = _vector(STRIDE), ir.IntType(8).as_pointer()

        def function(name: str, result: ir.Type, *arguments: ir.Type) -> ir.Function:
            kind = ir.FunctionType(result, arguments)
            return cgutils.get_or_insert_function(builder.module, kind, name)

        fma = function(f"llvm.fma.v{STRIDE}f32", wide, wide, wide, wide)
        prefetch = function("llvm.prefetch.p0", ir.VoidType(), byte, _INT, _INT, _INT)

        def item(array: ir.Value, position: ir.Value) -> ir.Value:
            return builder.load(builder.gep(array, [position]))

        def stretch(row: ir.Value, first: ir.Value) -> ir.Value:
            return builder.bitcast(builder.gep(row, [first]), wide.as_pointer())

        def row_at(address: ir.Value) -> ir.Value:
            return builder.inttoptr(address, ir.FloatType().as_pointer())

        lowest = ir.Constant(ir.FloatType(), -np.inf)
        total = cgutils.alloca_once(builder, wide)
        # Each lane remembers its highest utility, and the first stride that had it.
        positions = ir.VectorType(_INT, _FOLDED)
        best = cgutils.alloca_once_value(builder, _broadcast(builder, lowest, _FOLDED))
        best_stride = cgutils.alloca_once_value(builder, ir.Constant(positions, None))
        upcoming = [row_at(item(later_end, _WORD(-back))) for back in (1, 2)]

        def weight_and_row(channel: ir.Value) -> tuple[ir.Value, ir.Value]:
            weight = _broadcast(builder, item(weights, channel), STRIDE)
            return weight, row_at(item(addresses, channel))

        def add(weight: ir.Value, row: ir.Value, first: ir.Value) -> None:
            values = builder.load(stretch(row, first), align=4)
            builder.store(builder.call(fma, [weight, values, builder.load(total)]), total)

        def scan(count: int) -> None:
            """Emit the pass over the options, for this many rows, or for any number if it is 0."""
            known = [weight_and_row(_WORD(channel)) for channel in range(count)]
            with cgutils.for_range(
                builder, builder.udiv(arrays[0].nitems, _WORD(STRIDE))
            ) as stride:
                first = builder.mul(stride.index, _WORD(STRIDE))
                for row in upcoming:
                    later = builder.gep(row, [first])
                    for line in range(0, STRIDE, _CACHE_LINE):
                        where = builder.bitcast(builder.gep(later, [_WORD(line)]), byte)
                        builder.call(prefetch, [where, _INT(0), _INT(3), _INT(1)])
                builder.store(builder.load(stretch(common, first), align=4), total)
                for weight, row in known:
                    add(weight, row, first)
                if not known:
                    with cgutils.for_range(builder, rows) as channel:
                        add(*weight_and_row(channel.index), first)
                builder.store(builder.load(total), stretch(scratch, first), align=4)
                highest = _folded(builder, builder.load(total), _FOLDED)
                better = builder.fcmp_ordered(">", highest, builder.load(best))
                here = builder.insert_element(
                    ir.Constant(positions, ir.Undefined), builder.trunc(first, _INT), _INT(0)
                )
                here = _lanes(builder, here, [0] * _FOLDED)
                builder.store(builder.select(better, here, builder.load(best_stride)), best_stride)
                builder.store(builder.select(better, highest, builder.load(best)), best)

        any_number, done = builder.append_basic_block(), builder.append_basic_block()
        cases = builder.switch(rows, any_number)
        for count in (*_USUAL_ROWS, 0):
            block = builder.append_basic_block() if count else any_number
            if count:
                cases.add_case(_WORD(count), block)
            builder.position_at_end(block)
            scan(count)
            builder.branch(done)
        builder.position_at_end(done)

        top = builder.extract_element(_folded(builder, builder.load(best), 1), _INT(0))
        beaten = builder.fcmp_ordered("<", builder.load(best), _broadcast(builder, top, _FOLDED))
        never = ir.Constant(positions, [2**31 - 1] * _FOLDED)
        least = function(f"llvm.vector.reduce.smin.v{_FOLDED}i32", _INT, positions)
        first = builder.call(least, [builder.select(beaten, never, builder.load(best_stride))])
        first = builder.zext(first, _WORD)
        utilities = builder.load(stretch(scratch, first), align=4)
        equal = builder.fcmp_ordered("==", utilities, _broadcast(builder, top, STRIDE))
        lane = builder.cttz(builder.bitcast(equal, _WORD), ir.Constant(ir.IntType(1), 0))
        is_open = builder.fcmp_ordered(">", top, lowest)
        return builder.select(is_open, builder.add(first, lane), _WORD(-1))

    return types.int64(common, addresses, weights, scratch, types.int64, types.int64), generate


@kernel
def aligned_rows(rows: int, options: int) -> Floats:
    """Return zeros, (rows, options padded to whole strides), that start on a 64-byte boundary."""
    width = (options + STRIDE - 1) // STRIDE * STRIDE
    memory = np.zeros(rows * width + _CACHE_LINE, np.float32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + rows * width].reshape((rows, width))


@kernel
def summed_rows(
    slope_rows: Floats,
    located_rows: Floats,
    row_of: Ints,
    weights: Floats,
    channels: Ints,
    sums: Floats,
) -> None:
    """Fill `sums`, (residents, options), with each one's weighted sum of her rows in `channels`.

    The other arguments are those of `assign_by_rows`.
    """
    slopes, options = len(slope_rows), located_rows.shape[1]
    for i in range(len(row_of)):
        total = sums[i]
        total[:] = 0.0
        for channel in channels:
            weight = weights[channel, i]
            if weight == 0:
                continue
            if channel < slopes:
                row = slope_rows[channel]
            else:
                row = located_rows[row_of[i, channel - slopes]]
            for j in range(options):
                total[j] += weight * row[j]


@kernel
def assign_by_rows(
    ranking: Ints,
    capacity: Ints,
    common: Floats,
    xi: Floats,
    slope_rows: Floats,
    located_rows: Floats,
    row_of: Ints,
    mean_weights: Floats,
    random_channel: Ints,
    random_loading: Floats,
    eta: Floats,
    taste_sd: float,
    taste_table: Floats,
    offsets: Ints,
) -> Ints:
    """Match one market by serial dictatorship, once for each draw of the unobservables.

    Args:
        ranking: (draws, residents), the residents' indices in the order in which they choose.
        capacity: (programs,), the numbers of seats.
        common: (programs + 1,), the observed utility on which all residents agree. The last entry
            is the outside option's, and is -inf if there is none.
        xi: (draws, programs), xi.
        slope_rows: (slope channels, options), float32.
        located_rows: (rows, options), float32: the rows of all the other channels.
        row_of: (residents, those other channels), the row of `located_rows` that she reads.
        mean_weights: (channels, residents), float32: her weights before eta is added. The
            slope channels come first.
        random_channel: (random coefficients,), the channel that each coefficient belongs to.
        random_loading: (random coefficients, residents), float32: the change in her weight for a
            draw of 1.
        eta: (draws, random coefficients, residents), eta, float32.
        taste_sd: s. If it is 0, the next two arguments are not read.
        taste_table: Tastes with a mean of 0 and a variance of 1, float32.
        offsets: (draws, residents), where her row of tastes starts in that table.

    Returns:
        (draws, residents): the index of each resident's program, or -1 if she is unmatched.
    """
    draws, residents = ranking.shape
    programs, slopes, channels = len(capacity), len(slope_rows), len(mean_weights)
    buffers = aligned_rows(3, programs + 1)
    open_utility, scratch, zeros = buffers[0], buffers[1], buffers[2]
    # Each resident has a row for each channel and one for her tastes, and two rows at least.
    rows, row_bytes = max(channels + (taste_sd != 0), 2), 4 * len(scratch)
    addresses = np.full((residents, rows), np.int64(zeros.ctypes.data))
    weights = np.full((residents, rows), taste_sd, np.float32)
    first_slope, first_located = (
        np.int64(slope_rows.ctypes.data),
        np.int64(located_rows.ctypes.data),
    )
    for i in range(residents):
        for channel in range(channels):
            weights[i, channel] = mean_weights[channel, i]
            if channel < slopes:
                addresses[i, channel] = first_slope + channel * row_bytes
            else:
                addresses[i, channel] = first_located + row_of[i, channel - slopes] * row_bytes
    first_taste = np.int64(taste_table.ctypes.data)
    seats_left = np.empty(programs, np.int64)
    assignment = np.full((draws, residents), -1, np.int32)

    for draw in range(draws):
        open_utility[:] = -np.inf
        open_utility[programs] = common[programs]
        for j in range(programs):
            seats_left[j] = capacity[j]
            if capacity[j] > 0:
                open_utility[j] = common[j] + xi[draw, j]
        for channel in random_channel:
            for i in range(residents):
                weights[i, np.uint64(channel)] = mean_weights[channel, i]
        for k, channel in enumerate(random_channel):
            for i in range(residents):
                weights[i, np.uint64(channel)] += random_loading[k, i] * eta[draw, k, i]
        if taste_sd != 0:
            for i in range(residents):
                addresses[i, channels] = first_taste + 4 * offsets[draw, i]

        for rank in range(residents):
            i, later = ranking[draw, rank], ranking[draw, min(rank + 2, residents - 1)]
            j = _favourite_option(open_utility, addresses, weights, scratch, i, later)
            if 0 <= j < programs:  # or else she stays out, or nothing is open to her
                assignment[draw, i] = j
                seats_left[j] -= 1
                if seats_left[j] == 0:
                    open_utility[j] = -np.inf
    return assignment
