"""The innermost loops of a match, which find residents' favourites among the open cells.

`kernel.py` defines channels and cells. The loops are written as LLVM vector
instructions, which numba emits when it compiles a kernel that calls them. Each computes

    utility = the cell's common + xi
    for each slope channel:   utility += weight * value
    for each place channel:   utility += weight if the resident's key is the cell's
    for each mixed channel:   utility += weight * value if the resident's key is the cell's

in that order, so that they all give the same bits. They read the cells from two arrays, which have
a column for each:

    values   float32: common + xi, then the value in each slope and mixed channel.
             A column with no open cell has -inf in row 0.
    labels   uint32: the cell's best open program, then its key in each place and mixed channel.

`LANES` neighbouring columns form a *tile*. The number of channels of each kind is passed as the
length of a tuple. To numba that length is part of the type, so it compiles a loop for each shape of
model.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from medmatch_dist.match.model.assignment.vector_code import LANES, BestSoFar, VectorCode

SPARE = 8  # entries that are written together in a list of tiles
Count = tuple[int, ...]  # a count given as the tuple's length. Its entries are never read


class _Channels(NamedTuple):
    """The numbers of channels of each kind."""

    slope: int
    place: int
    mixed: int

    @property
    def keys(self) -> int:
        return self.place + self.mixed


def _utilities_of_one(
    code: VectorCode,
    channels: _Channels,
    first: ir.Value,
    weights: Sequence[ir.Value],
    keys: Sequence[ir.Value],
) -> ir.Value:
    """One resident's utility for the tile that starts at column `first` of arguments 0 and 1."""
    builder = code.builder
    utility = code.vector(code.address(0, 0, first))
    for channel in range(channels.slope):
        value = code.vector(code.address(0, 1 + channel, first))
        utility = code.multiply_add(weights[channel], value, utility)
    for key in range(channels.keys):
        weight = weights[channels.slope + key]
        if key < channels.place:
            if_same = builder.fadd(utility, weight)
        else:
            value = code.vector(code.address(0, 1 + channels.slope + key - channels.place, first))
            if_same = code.multiply_add(weight, value, utility)
        same = builder.icmp_unsigned("==", keys[key], code.vector(code.address(1, 1 + key, first)))
        utility = builder.select(same, if_same, utility)
    return utility


@intrinsic
def favourite_of_one(
    _: Any,
    values: Any,
    labels: Any,
    tiles: Any,
    n_tiles: Any,
    weights: Any,
    keys: Any,
    resident: Any,
    slope: Any,
    place: Any,
    mixed: Any,
) -> Any:
    """Return one resident's highest utility, and its program. Each lane reads other cells.

    Args:
        values, labels: The cells.
        tiles, n_tiles: The first column of each tile to read, and how many of those to use.
        weights: (channels, residents), float32.
        keys: (keys, residents), uint32.
        resident: Her column in `weights` and `keys`.
        slope, place, mixed: Tuples as long as the number of channels of each kind.
    """
    channels = _Channels(len(slope), len(place), len(mixed))

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        code = VectorCode(context, builder, signature, args)
        own_weights = [code.repeated(code.address(4, k, args[6])) for k in range(sum(channels))]
        own_keys = [code.repeated(code.address(5, k, args[6])) for k in range(channels.keys)]
        best = BestSoFar(code)
        with code.loop(args[3], 1) as k:
            first = builder.load(code.address(2, k))
            utility = _utilities_of_one(code, channels, first, own_weights, own_keys)
            best.consider(utility, code.vector(code.address(1, 0, first)))
        return context.make_tuple(builder, signature.return_type, best.overall())

    index = types.intp
    arguments = values, labels, tiles, index, weights, keys, index, slope, place, mixed
    return types.Tuple((types.float32, types.uint32))(*arguments), generate


@intrinsic
def favourites_of_many(
    _: Any,
    values: Any,
    labels: Any,
    stop: Any,
    weights: Any,
    favourites: Any,
    slope: Any,
    place: Any,
    mixed: Any,
) -> Any:
    """Find the favourite program of each of `LANES` residents. Each lane reads every cell.

    This is over twice as fast for each resident as `favourite_of_one`. A cell is loaded once for
    them all, no keys are compared, and the lanes need not be compared with each other at the end.

    Args:
        values, labels: The cells. A key must be the position in `weights` at which its row starts.
        stop: The number of open cells.
        weights: float32, rows of `LANES` laid end to end, with a resident in each lane. The first
            rows hold the weights in the slope channels. Then each place and mixed channel has a row
            for each key, which holds the weight of a resident with that key, and zero for the rest.
        favourites: (LANES,), uint32, which receives the programs.
        slope, place, mixed: Tuples as long as the number of channels of each kind.
    """
    channels = _Channels(len(slope), len(place), len(mixed))

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        code = VectorCode(context, builder, signature, args)
        slopes = [code.vector(code.address(3, k * LANES)) for k in range(channels.slope)]
        best = BestSoFar(code)
        with code.loop(args[2], 1) as cell:
            utility = code.repeated(code.address(0, 0, cell))
            for channel, weight in enumerate(slopes):
                value = code.repeated(code.address(0, 1 + channel, cell))
                utility = code.multiply_add(weight, value, utility)
            for key in range(channels.keys):
                weight = code.vector(code.address(3, builder.load(code.address(1, 1 + key, cell))))
                if key < channels.place:
                    utility = builder.fadd(utility, weight)
                else:
                    row = 1 + channels.slope + key - channels.place
                    value = code.repeated(code.address(0, row, cell))
                    utility = code.multiply_add(weight, value, utility)
            best.consider(utility, code.repeated(code.address(1, 0, cell)))
        code.store(best.labels(), code.address(4, 0))
        return context.get_dummy_value()

    arguments = values, labels, types.intp, weights, favourites, slope, place, mixed
    return types.none(*arguments), generate


@intrinsic
def measure_tile(_: Any, extremes: Any, values: Any, tile: Any, slope: Any) -> Any:
    """Set one tile's column of `extremes`, which `bound_tiles` describes, from its open cells."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        code = VectorCode(context, builder, signature, args)
        first = builder.mul(args[2], args[2].type(LANES))

        def record(row: int, vector: ir.Value, beats: Any) -> None:
            builder.store(code.best_number(vector, beats), code.address(0, row, args[2]))

        common = code.vector(code.address(1, 0, first))
        record(0, common, code.greater)
        is_open = code.greater(common, code.constant(-np.inf))
        for channel in range(len(slope)):
            value = code.vector(code.address(1, 1 + channel, first))
            # A full program counts as the opposite extreme, which keeps a full tile's finite.
            lowest, highest = (code.best_of_lanes(value, b) for b in (code.less, code.greater))
            record(1 + 2 * channel, builder.select(is_open, value, highest), code.less)
            record(2 + 2 * channel, builder.select(is_open, value, lowest), code.greater)
        return context.get_dummy_value()

    return types.none(extremes, values, types.intp, slope), generate


@intrinsic
def bound_tiles(
    _: Any, extremes: Any, tiles: Any, weights: Any, resident: Any, bounds: Any, slope: Any
) -> Any:
    """Bound one resident's utility in each tile, and return the tile with the highest bound.

    The bound leaves out the place and mixed channels. It is computed as a utility is, from numbers
    that are at least as favourable. Rounding keeps their order, so it needs no allowance.

    Args:
        extremes: (1 + 2 * slope channels, tiles), float32: each tile's highest common + xi, then
            its lowest and its highest value in each slope channel. Rows are whole vectors.
        tiles: (tiles,), uint32, the first column of each tile, by which it is returned.
        weights, resident, slope: As for `favourite_of_one`.
        bounds: (tiles,), float32, which receives the bounds.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        code = VectorCode(context, builder, signature, args)
        channels = []
        for channel in range(len(slope)):
            address = code.address(2, channel, args[3])
            likes_more = code.greater(builder.load(address), ir.FloatType()(0))
            lowest, highest = (args[3].type(row + 2 * channel) for row in (1, 2))
            channels.append((code.repeated(address), builder.select(likes_more, highest, lowest)))
        best = BestSoFar(code)
        with code.loop(code.length(1), LANES) as first:
            bound = code.vector(code.address(0, 0, first))
            for weight, row in channels:
                bound = code.multiply_add(weight, code.vector(code.address(0, row, first)), bound)
            code.store(bound, code.address(4, first))
            best.consider(bound, code.vector(code.address(1, first)))
        return best.overall()[1]

    return types.uint32(extremes, tiles, weights, types.intp, bounds, slope), generate


@intrinsic
def tiles_above(_: Any, bounds: Any, level: Any, found: Any) -> Any:
    """List in `found` the first column of each tile whose bound exceeds `level`, and count them.

    The processor cannot guess how many tiles that is, and a wrong guess costs as much as reading
    two. So the bounds are compared 64 at a time, and `SPARE` entries are written whether or not so
    many are needed. `bounds` must be a multiple of 64 long, and `found` have `SPARE` more places.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        code, word = VectorCode(context, builder, signature, args), ir.IntType(64)
        levels = code.spread(args[1])
        total, left = (
            cgutils.alloca_once_value(builder, word(0)),
            cgutils.alloca_once(builder, word),
        )
        with code.loop(code.length(0), 64) as first:
            bits = word(0)
            for shift in range(0, 64, LANES):
                part = code.vector(code.address(0, builder.add(first, word(shift))))
                above = builder.bitcast(code.greater(part, levels), ir.IntType(LANES))
                bits = builder.or_(bits, builder.shl(builder.zext(above, word), word(shift)))
            builder.store(bits, left)
            before, count = builder.load(total), builder.ctpop(bits)
            with code.loop(builder.or_(count, word(1)), SPARE) as done:
                bits = builder.load(left)
                for k in range(SPARE):
                    tile = builder.add(first, builder.cttz(bits, cgutils.false_bit))
                    column = builder.trunc(builder.mul(tile, word(LANES)), ir.IntType(32))
                    builder.store(
                        column, code.address(2, builder.add(before, builder.add(done, word(k))))
                    )
                    bits = builder.and_(bits, builder.sub(bits, word(1)))
                builder.store(bits, left)
            builder.store(builder.add(before, count), total)
        return builder.load(total)

    return types.intp(bounds, types.float32, found), generate
