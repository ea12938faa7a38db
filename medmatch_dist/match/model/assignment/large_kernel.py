"""The stable match in a market with thousands of programs, most of which a resident need not read.

`kernel.py` defines the utility and its channels, and has every resident read every open
program. Its cost therefore grows with the square of the market's size. Here programs that are alike
in the slope channels are stored together, in tiles of `LANES`, and each tile has an upper bound on
the utility of its open programs. A resident reads

1. the programs that share a key with her, such as those in her own state, for which the bounds do
   not hold, and the tile with the highest bound;
2. every other tile whose bound is above the best that she has found.

No program that she skips can be better, so the match is exact. `tiling.py` arranges the programs.
"""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.assignment import kernel as usual_kernel
from medmatch_dist.match.model.assignment import scans, vector_code
from medmatch_dist.match.model.assignment.kernel import draw_weights
from medmatch_dist.match.model.assignment.scans import (
    Count,
    bound_tiles,
    favourite_of_one,
    measure_tile,
    tiles_above,
)
from medmatch_dist.match.model.assignment.tiling import Groups
from medmatch_dist.match.model.assignment.vector_code import LANES, aligned_zeros
from medmatch_dist.runtime.jit import kernel, kernel_calling


@kernel
def _in_order(ordered: Floats | Ints, rows: Floats | Ints, order: Ints) -> None:
    """Copy the residents' `rows` into `ordered`, from which they can be read in sequence."""
    for row in range(len(ordered)):
        for rank, i in enumerate(order):
            ordered[row, rank] = rows[row, i]


@kernel_calling(usual_kernel, scans, vector_code)
def assign_large(
    ranking: Ints,
    capacity: Ints,
    common: Floats,
    xi: Floats,
    program_rows: Floats,
    arrangement: tuple[Ints, Groups],
    mean_tastes: Floats,
    random_channel: Ints,
    random_loading: Floats,
    eta: Floats,
    slope: Count,
    place: Count,
    mixed: Count,
) -> Ints:
    """Return what `assign` does. In place of its cells, this takes an `arrangement`.

    That is the programs with seats, in the order of the tiles, and their groups. A program that
    fills keeps its column in its tile. In a group, the last open program takes its column.
    """
    draws, residents = ranking.shape
    programs, groups = arrangement
    n_slope, n_values, n_keys = len(slope), len(slope) + len(mixed), len(place) + len(mixed)
    n_tiles, n_copies = groups.starts[0] // LANES, 1 + len(groups.of_programs)
    values = aligned_zeros(1 + n_values, groups.starts[-1])
    labels = aligned_zeros(1 + n_keys, groups.starts[-1]).view(np.uint32)
    extremes = aligned_zeros(1 + 2 * n_slope, n_tiles)
    bounds = aligned_zeros(1, (n_tiles + 63) // 64 * 64)[0]
    extremes[0], bounds[:] = -np.inf, -np.inf
    tiles = np.arange(0, LANES * extremes.shape[1], LANES, dtype=np.uint32)
    to_read = np.empty((1 + n_keys) * n_tiles + 2 * LANES, np.uint32)
    seats, n_open = np.zeros(len(capacity), np.int32), np.zeros(len(groups.starts), np.int64)
    column_of = np.zeros((n_copies, len(capacity)), np.uint32)
    drawn = mean_tastes[: n_slope + n_keys].copy()
    weights = drawn.copy()
    keys, own_groups = groups.of_residents.copy(), groups.of_residents.copy()
    assignment = np.full((draws, residents), -1, np.int32)
    for draw in range(draws):
        values[0], n_open[:] = -np.inf, 0
        for position, j in enumerate(programs):
            seats[j] = capacity[j]
            for copy in range(n_copies):
                column = position
                if copy > 0:
                    group = groups.of_programs[copy - 1, j]
                    column = groups.starts[group] + n_open[group]
                    n_open[group] += 1
                column_of[copy, j], labels[0, column] = column, j
                values[0, column] = common[j] + xi[draw, j]
                for row in range(n_values):
                    values[1 + row, column] = program_rows[row, j]
                for key in range(n_keys):
                    labels[1 + key, column] = program_rows[n_values + key, j]
        for tile in range(n_tiles):
            measure_tile(extremes, values, tile, slope)
        draw_weights(drawn, mean_tastes, random_channel, random_loading, eta[draw])
        _in_order(weights, drawn, ranking[draw])
        _in_order(keys, mean_tastes[n_slope + n_keys :], ranking[draw])
        _in_order(own_groups, groups.of_residents, ranking[draw])

        for rank in range(min(residents, capacity.sum())):
            to_read[0] = bound_tiles(extremes, tiles, weights, rank, bounds, slope)
            count, previous = 1, 0
            for key in range(n_keys):
                group = own_groups[key, rank]
                size, previous = n_open[group] if group != previous else 0, group
                # Writing whole runs of `LANES` entries spares a branch that is hard to guess.
                for offset in range(0, size + 1, LANES * LANES):
                    for k in range(LANES):
                        at = np.uint64(count + offset // LANES + k)
                        to_read[at] = groups.starts[group] + offset + LANES * k
                count += (size + LANES - 1) // LANES
            best, choice = favourite_of_one(
                values, labels, to_read, count, weights, keys, rank, slope, place, mixed
            )
            count = tiles_above(bounds, best, to_read)
            other_best, other = favourite_of_one(
                values, labels, to_read, count, weights, keys, rank, slope, place, mixed
            )
            choice, best = other if other_best > best else choice, max(best, other_best)
            if not best > -np.inf:  # only if a utility is not a number
                choice = np.uint32(seats.argmax())

            assignment[draw, ranking[draw, rank]] = choice
            seats[choice] -= 1
            if seats[choice] > 0:
                continue
            values[0, column_of[0, choice]] = -np.inf
            measure_tile(extremes, values, column_of[0, choice] // LANES, slope)
            for copy in range(1, n_copies):
                group, hole = groups.of_programs[copy - 1, choice], column_of[copy, choice]
                n_open[group] -= 1
                last = groups.starts[group] + n_open[group]
                for row in range(1 + n_values):
                    values[row, hole] = values[row, last]
                for row in range(1 + n_keys):
                    labels[row, hole] = labels[row, last]
                values[0, last], column_of[copy, labels[0, hole]] = -np.inf, hole
    return assignment
