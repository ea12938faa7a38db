"""Puts a market and its parameters in the form that `by_rows_kernel.py` takes."""

import threading
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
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
_DRAWS_TO_SUM = 3  # with fewer, that matrix takes longer to fill than it saves


class _Channels(NamedTuple):
    """What no parameter changes in a market's channels. The last five are the kernel's arguments.

    The outside option's own terms are one more slope channel, and availability is a located one
    whose rows hold 0 and -inf. Each goes after the channels of its kind.

    Attributes:
        values: (terms, programs + 1), the program factors, and then the outside option's.
        of_terms: (terms,), the channel of each term that differs between residents.
        summed_apart: Flags those without a random coefficient, if adding them up once saves time.
    """

    values: Floats
    of_terms: Ints
    slope_rows: Floats
    located_rows: Floats
    row_of: Ints
    summed_apart: Flags
    random_channel: Ints


_CHANNELS: WeakKeyDictionary[Market, _Channels] = WeakKeyDictionary()


def match_by_rows(
    market: Market,
    parameters: Parameters,
    unobserved: Unobserved,
    ranking: Ints,
    xi: Floats,
    loading: Floats,
) -> Ints:
    """Return (draws, residents): each one's program, or -1, when they choose in these orders."""
    if market not in _CHANNELS:
        _CHANNELS[market] = _make_channels(market)
    layout, channels = market.layout, _CHANNELS[market]
    common, weights = utility_parts(
        parameters.utility,
        layout.is_common,
        channels.of_terms,
        market.resident_values,
        channels.values,
        market.key_rows[:0],
        len(channels.summed_apart),
    )
    if market.outside is None:
        common[-1] = -np.inf
    else:
        terms = parameters.outside[:, None] * market.outside.values
        weights[len(channels.slope_rows) - 1] = np.sum(terms, axis=0)
    if market.available is not None:
        weights[-1] = 1.0
    if len(ranking) >= _DRAWS_TO_SUM and channels.summed_apart.any():
        weights, channels = _with_steady_rows_summed(weights, channels)
    return assign_by_rows(
        ranking,
        market.capacity,
        common,
        xi,
        weights,
        *channels[2:],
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


def _with_steady_rows_summed(weights: Floats, channels: _Channels) -> tuple[Floats, _Channels]:
    """Replace the channels that have no random coefficient by their sum, which every draw shares.

    The kernel would otherwise add them up in the same order, so this never changes a draw's bits.
    """
    random, steady = np.flatnonzero(~channels.summed_apart), np.flatnonzero(channels.summed_apart)
    residents, options = len(channels.row_of), channels.slope_rows.shape[1]
    sums = _room_for_sums(threading.get_ident())[: residents * options].reshape(residents, options)
    summed_rows(weights, channels.slope_rows, channels.located_rows, channels.row_of, steady, sums)
    slope_rows = aligned_rows(len(random), options)
    slope_rows[:] = channels.slope_rows[random]
    return np.vstack([weights[random], np.ones(residents, dtype=np.float32)]), channels._replace(
        slope_rows=slope_rows,
        located_rows=sums,
        row_of=np.arange(residents, dtype=np.int32)[:, None],
        summed_apart=np.zeros(len(random) + 1, dtype=bool),
        random_channel=np.searchsorted(random, channels.random_channel),
    )


def _make_channels(market: Market) -> _Channels:
    layout, outside, slopes = market.layout, market.outside, len(market.layout.counts[0])
    origin = np.zeros(len(layout.channel)) if outside is None else outside.program_values
    values, of_terms = np.column_stack([market.program_values, origin]), layout.channel
    slope_rows = aligned_rows(slopes + (outside is not None), market.programs + 1)
    slope_rows[:slopes, : market.programs + 1] = values[layout.channel_terms[:slopes]]
    if outside is not None:
        slope_rows[-1, market.programs] = 1.0
        of_terms = of_terms + (of_terms >= slopes)
    if "located rows" not in market.derived:
        market.derived["located rows"] = _located_rows(market)
    located_rows, row_of = market.derived["located rows"]
    random_channel = of_terms[layout.random_terms]
    is_steady = np.ones(len(slope_rows) + row_of.shape[1], dtype=bool)
    is_steady[random_channel] = False
    is_steady &= (
        is_steady.sum() > 2
        and (random_channel < len(slope_rows)).all()
        and market.residents * slope_rows.shape[1] <= _MOST_SUMMED
    )
    return _Channels(values, of_terms, slope_rows, located_rows, row_of, is_steady, random_channel)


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
