"""Puts a market and its parameters in the form that `by_rows_kernel.py` takes."""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.assignment.by_rows_kernel import (
    aligned_rows,
    assign_by_rows,
    summed_rows,
)
from medmatch_dist.match.model.assignment.kernel import utility_parts
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.parameters import Parameters
from medmatch_dist.match.model.unobservables import Unobserved

_LOCATIONS_AT_ONCE = 256
_LARGE_PAGE = 2**21  # bytes
_MOST_SUMMED = 2**22  # numbers in the matrix of summed rows, beyond which it leaves the cache


class _Channels(NamedTuple):
    """The kernel's arguments of these names, in its order."""

    slope_rows: Floats
    located_rows: Floats
    row_of: Ints
    mean_weights: Floats
    random_channel: Ints


def match_by_rows(
    market: Market,
    parameters: Parameters,
    unobserved: Unobserved,
    ranking: Ints,
    xi: Floats,
    loading: Floats,
) -> Ints:
    """Return (draws, residents): each one's program, or -1, when they choose in these orders."""
    layout, outside, slopes = market.layout, market.outside, len(market.layout.counts[0])
    origin = np.zeros(len(layout.channel)) if outside is None else outside.program_values
    values = np.column_stack([market.program_values, origin])
    common, weights = utility_parts(
        parameters.utility,
        layout.is_common,
        layout.channel,
        market.resident_values,
        values,
        market.key_rows[:0],
        len(layout.channel_terms),
    )
    slope_rows = aligned_rows(slopes + (outside is not None), market.programs + 1)
    slope_rows[:slopes, : market.programs + 1] = values[layout.channel_terms[:slopes]]
    random_channel = layout.channel[layout.random_terms]
    # The outside option's own terms are one more slope channel, and availability is a located one
    # whose rows hold 0 and -inf. Each goes after the channels of its kind.
    extra_slope, extra_located = np.zeros((2, 0, market.residents))
    if outside is None:
        common[-1] = -np.inf
    else:
        slope_rows[-1, market.programs] = 1.0
        extra_slope = np.sum(parameters.outside[:, None] * outside.values, axis=0, keepdims=True)
        random_channel = random_channel + (random_channel >= slopes)
    if market.available is not None:
        extra_located = np.ones((1, market.residents))
    weights = np.concatenate(
        [weights[:slopes], extra_slope, weights[slopes:], extra_located], dtype=np.float32
    )
    if "located rows" not in market.derived:
        market.derived["located rows"] = _located_rows(market)
    located_rows, row_of = market.derived["located rows"]
    channels = _Channels(slope_rows, located_rows, row_of, weights, random_channel)
    return assign_by_rows(
        ranking,
        market.capacity,
        common,
        xi,
        *_with_steady_rows_summed(channels),
        loading,
        unobserved.coefficients,
        float(parameters.idiosyncratic_sd.sum()),
        layout.unobservables.tastes.table,
        unobserved.tastes,
    )


@lru_cache(maxsize=4)
def _room_for_sums(thread: int) -> Floats:
    """Return memory for the summed rows, which this thread uses again at every call.

    New memory would cost a page fault for every two rows. This block starts on a 2 MB boundary, so
    that Linux can give it large pages, among which the processor finds a row much sooner.
    """
    memory = np.empty(_MOST_SUMMED + _LARGE_PAGE // 4, np.float32)
    return memory[-memory.ctypes.data % _LARGE_PAGE // 4 :]


def _with_steady_rows_summed(channels: _Channels) -> _Channels:
    """Replace the channels that have no random coefficient by their sum, if that saves time.

    They are the same in every draw, so several of them are better added up once. The choice depends
    on the market alone, so it never changes a draw's bits.
    """
    slope_rows, located_rows, row_of, weights, random_channel = channels
    random, residents, options = np.unique(random_channel), len(row_of), slope_rows.shape[1]
    if (
        len(weights) - len(random) <= 2
        or (random >= len(slope_rows)).any()
        or residents * options > _MOST_SUMMED
    ):
        return channels
    steady = np.setdiff1d(np.arange(len(weights)), random)
    sums = _room_for_sums(threading.get_ident())[: residents * options].reshape(residents, options)
    summed_rows(slope_rows, located_rows, row_of, weights, steady, sums)
    slope_rows[: len(random)] = slope_rows[random]  # in place, so that the rows stay aligned
    return _Channels(
        slope_rows[: len(random)],
        sums,
        np.arange(residents, dtype=np.int32)[:, None],
        np.vstack([weights[random], np.ones(residents, dtype=np.float32)]),
        np.searchsorted(random, random_channel),
    )


def _located_rows(market: Market) -> tuple[Floats, Ints]:
    """Make a row for each channel that is not a slope, and each location that it tells apart."""
    layout, programs = market.layout, np.arange(market.programs)
    terms: list[int | None] = list(layout.channel_terms[len(layout.counts[0]) :].tolist())
    if market.available is not None:
        terms.append(None)
    groups = [
        np.unique(_locations(market, term), return_index=True, return_inverse=True)[1:]
        for term in terms
    ]
    rows = aligned_rows(sum(len(examples) for examples, _ in groups), market.programs + 1)
    row_of, filled = np.zeros((market.residents, len(terms)), dtype=np.int32), 0
    for channel, (term, (examples, location)) in enumerate(zip(terms, groups, strict=True)):
        row_of[:, channel] = filled + location
        for first in range(0, len(examples), _LOCATIONS_AT_ONCE):
            residents = examples[first : first + _LOCATIONS_AT_ONCE, None]
            if term is None:
                values = np.where(market.is_available(residents, programs), 0.0, -np.inf)
            else:
                values = market.channel_value(term, residents, programs)
            rows[filled : filled + len(values), : market.programs] = values
            filled += len(values)
    return rows, row_of


def _locations(market: Market, term: int | None) -> Ints:
    """Return codes that are equal for residents who share a row of a term, or of availability."""
    if term is None:
        assert market.available is not None
        return market.available.resident_location
    keys = market.resident_keys[term].astype(np.int64)
    keys[~np.isin(keys, market.program_keys[term])] = -1  # their rows are all zero
    if term in market.pairs:
        return (keys + 1) * len(market.pairs[term].table) + market.pairs[term].resident_location
    return keys
