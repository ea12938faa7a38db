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

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.model.assignment import vector_code
from medmatch_dist.match.model.assignment.vector_code import BestSoFar, VectorCode, aligned_zeros
from medmatch_dist.runtime.jit import kernel, kernel_calling

STRIDE = 64  # options at a time. They fill half of the vector registers of a usual processor
_FOLDED = 8  # the highest utilities of a stride are first gathered in this many lanes
_USUAL_ROWS = 2, 3, 4, 5  # these have code of their own, which keeps the weights in registers

_WORD = ir.IntType(64)


@intrinsic
def _favourite_option(
    _: Any,
    common: Any,
    addresses: Any,
    weights: Any,
    scratch: Any,
    resident: Any,
    later: Any,
    start: Any,
    stop: Any,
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
        start, stop: The range of her rows that are summed apart, and then added as one.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        code, few = (VectorCode(context, builder, signature, args, n) for n in (STRIDE, _FOLDED))
        rows, total = code.length(1), cgutils.alloca_once_value(builder, code.constant(0.0))
        subtotal = cgutils.alloca_once_value(builder, code.constant(0.0))
        start, stop = args[6], args[7]
        best = BestSoFar(few)  # whose labels are the first options of strides

        def row_at(resident: ir.Value, channel: ir.Value) -> ir.Value:
            address = builder.load(code.address(1, resident, channel))
            return builder.inttoptr(address, ir.FloatType().as_pointer())

        def weight_and_row(channel: ir.Value) -> tuple[ir.Value, ir.Value]:
            return code.repeated(code.address(2, args[4], channel)), row_at(args[4], channel)

        def add(weight: ir.Value, row: ir.Value, first: ir.Value) -> None:
            values = code.vector(builder.gep(row, [first]))
            builder.store(code.multiply_add(weight, values, builder.load(total)), total)

        def add_any_number(first: ir.Value) -> None:
            with code.loop(start, 1) as channel:
                add(*weight_and_row(channel), first)
            builder.store(code.constant(0.0), subtotal)
            with code.loop(stop, 1, start) as channel:
                weight, row = weight_and_row(channel)
                product = builder.fmul(weight, code.vector(builder.gep(row, [first])))
                builder.store(builder.fadd(builder.load(subtotal), product), subtotal)
            builder.store(builder.fadd(builder.load(total), builder.load(subtotal)), total)
            with code.loop(rows, 1, stop) as channel:
                add(*weight_and_row(channel), first)

        upcoming = [row_at(args[5], builder.sub(rows, _WORD(back))) for back in (1, 2)]

        def scan(count: int) -> None:
            """Emit the pass over the options, for this many rows, or for any number if it is 0."""
            known = [weight_and_row(_WORD(channel)) for channel in range(count)]
            with code.loop(code.length(0), STRIDE) as first:
                for row in upcoming:
                    code.prefetch(builder.gep(row, [first]))
                builder.store(code.vector(code.address(0, first)), total)
                for weight, row in known:
                    add(weight, row, first)
                if not known:
                    add_any_number(first)
                code.store(builder.load(total), code.address(3, first))
                label = few.spread(builder.trunc(first, ir.IntType(32)))
                best.consider(few.folded(builder.load(total)), label)

        any_number, done = builder.append_basic_block(), builder.append_basic_block()
        cases = builder.switch(
            builder.select(builder.icmp_signed("<", start, stop), _WORD(0), rows), any_number
        )
        for count in (*_USUAL_ROWS, 0):
            block = builder.append_basic_block() if count else any_number
            if count:
                cases.add_case(_WORD(count), block)
            builder.position_at_end(block)
            scan(count)
            builder.branch(done)
        builder.position_at_end(done)

        top, first = best.overall()
        equal = builder.fcmp_ordered("==", code.vector(code.address(3, first)), code.spread(top))
        lane = builder.cttz(builder.bitcast(equal, _WORD), cgutils.false_bit)
        option = builder.add(builder.zext(first, _WORD), lane)
        return builder.select(code.greater(top, ir.FloatType()(-np.inf)), option, _WORD(-1))

    return types.int64(common, addresses, weights, scratch, *[types.int64] * 4), generate


@kernel_calling(vector_code)
def aligned_rows(rows: int, options: int) -> Floats:
    """Return zeros, (rows, options padded to whole strides), that start on a 64-byte boundary."""
    return aligned_zeros(rows, (options + STRIDE - 1) // STRIDE * STRIDE)


@kernel
def summed_rows(
    weights: Floats,
    slope_rows: Floats,
    located_rows: Floats,
    row_of: Ints,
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


@kernel_calling(vector_code)
def assign_by_rows(
    ranking: Ints,
    capacity: Ints,
    common: Floats,
    xi: Floats,
    mean_weights: Floats,
    slope_rows: Floats,
    located_rows: Floats,
    row_of: Ints,
    summed_apart: Flags,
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
        mean_weights: (channels, residents), float32: her weights before eta is added. The
            slope channels come first.
        slope_rows: (slope channels, options), float32.
        located_rows: (rows, options), float32: the rows of all the other channels.
        row_of: (residents, those other channels), the row of `located_rows` that she reads.
        summed_apart: (channels,), true for those whose sum is added as one, after the rest.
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
    position, start = np.empty(channels, np.uint64), channels - summed_apart.sum()
    in_turn = np.append(np.flatnonzero(~summed_apart), np.flatnonzero(summed_apart))
    for turn in range(channels):
        position[in_turn[turn]] = turn
    for i in range(residents):
        for channel in range(channels):
            at = position[channel]
            weights[i, at] = mean_weights[channel, i]
            if channel < slopes:
                addresses[i, at] = first_slope + channel * row_bytes
            else:
                addresses[i, at] = first_located + row_of[i, channel - slopes] * row_bytes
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
                weights[i, position[channel]] = mean_weights[channel, i]
        for k, channel in enumerate(random_channel):
            for i in range(residents):
                weights[i, position[channel]] += random_loading[k, i] * eta[draw, k, i]
        if taste_sd != 0:
            for i in range(residents):
                addresses[i, channels] = first_taste + 4 * offsets[draw, i]

        for rank in range(residents):
            i, later = ranking[draw, rank], ranking[draw, min(rank + 2, residents - 1)]
            j = _favourite_option(
                open_utility, addresses, weights, scratch, i, later, start, channels
            )
            if 0 <= j < programs:  # or else she stays out, or nothing is open to her
                assignment[draw, i] = j
                seats_left[j] -= 1
                if seats_left[j] == 0:
                    open_utility[j] = -np.inf
    return assignment
