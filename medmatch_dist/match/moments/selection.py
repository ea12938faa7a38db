"""The moments: their names, which of them are used, their observed values and their weights.

`paper_kernel.py` computes all of the paper's moments, and states their formulas. A model that goes
beyond the paper's has those of `choices_kernel.py` after them. This file names them in that order,
and picks those that the user selected and that carry information.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.moments.choices import choice_moments, has_choice_moments
from medmatch_dist.match.moments.sums import total_moments
from medmatch_dist.match.spec import Moments
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.weighting import whitener

_ROUNDING = 1e-11  # variation below this share of a moment's natural size is rounding error
_DUPLICATE = 1e-7  # the tolerance for calling a moment a linear combination of earlier ones
_CHOOSING_REPLICATES = 5000  # enough to show which moments are constant or duplicates


@dataclass(frozen=True, eq=False)
class MomentSet:
    """The moments that the estimate matches.

    Attributes:
        names: Their names, as the tables show them.
        index: Their positions in the kernel's output.
        market_weights: (markets,), the weight of each market in a moment. They sum to one.
        observed: Their values in the data.
        whitener: The matrix A for which the weight matrix W is A'A.
        dropped: The reason for each moment that was asked for but cannot be used.
    """

    names: list[str]
    index: Ints
    market_weights: Floats
    observed: Floats
    whitener: Floats
    dropped: dict[str, str]


def choose_moments(design: Design, settings: Moments, seed: int, is_weighted: bool) -> MomentSet:
    """Apply the user's selection, then drop what is constant or a duplicate.

    The time that this takes does not grow with ``weight_replicates``, since it may use only the
    first of them. So the weights are not final until `with_all_replicates` has been called.
    Moments that only describe the fit need no real weights, and are not `is_weighted`.
    """
    _check_count(design)
    names, sizes = _names_and_sizes(design)
    offered = list(range(len(names)))
    of_choices = list(choice_moments(design)) if has_choice_moments(design.layout) else []
    offered += [position for position, each in enumerate(of_choices, len(names)) if each.is_used]
    names += [moment.name for moment in of_choices]
    sizes = np.append(sizes, [moment.size for moment in of_choices])
    index = np.array(offered)[_selected([names[position] for position in offered], settings)]
    residents = np.array([market.residents for market in design.markets], dtype=float)
    weights = residents if settings.market_weights == "residents" else np.ones(len(residents))
    weights = weights / weights.sum()

    dropped: dict[str, str] = {}

    def informative(index: Ints, replicates: Floats, scope: str) -> Ints:
        """Drop from `index` the moments that are constant or duplicates over these replicates."""
        deviations = replicates[:, index] - replicates[:, index].mean(axis=0)
        deviations *= deviations.std(axis=0) > _ROUNDING * sizes[index]
        dependent = dependent_columns(deviations, _DUPLICATE)
        for column, others in dependent.items():
            earlier = listing((names[index[other]] for other in others), 3)
            reason = f"duplicates {earlier}" if others else "constant"
            dropped[names[index[column]]] = f"{reason} {scope}"
        return np.delete(index, list(dependent))

    def random_matches(count: int) -> Floats:
        _check_memory(count, len(names), len(index))
        return _averaged(weights, (_random_match_moments(m, count, seed) for m in design.markets))

    most, scope = _most_moments(design), "in every possible match"
    if len(index) > max(most, 1000) and is_weighted:
        # Far fewer matches can show that the moments are too many, than can say how many they are.
        found = len(informative(index, random_matches(most + 100), scope))
        if found > most:
            raise _too_few_programs(f"The model's terms give {len(index):,} moments", most)
        dropped.clear()
    feasible = random_matches(len(index) + 100)
    index = informative(index, feasible, scope)
    observed = observed_moments(weights, design.markets)
    if not is_weighted:
        kept, scaling = [names[k] for k in index], np.diag(1 / feasible[:, index].std(axis=0))
        return MomentSet(kept, index, weights, observed[index], scaling, dropped)
    del feasible
    _check_enough_data(most, len(index), settings.weight_replicates)
    count = min(settings.weight_replicates, max(_CHOOSING_REPLICATES, 2 * len(index)))
    _check_memory(count, len(names), len(index))
    resampled = _averaged(weights, (_resampled_moments(m, count, seed) for m in design.markets))
    index = informative(index, resampled, "in every resample of the observed programs")
    if not len(index):
        raise InputError("Every selected moment is constant. Select more under [moments].")
    kept = [names[position] for position in index]
    return MomentSet(kept, index, weights, observed[index], whitener(resampled[:, index]), dropped)


def with_all_replicates(chosen: MomentSet, design: Design, count: int, seed: int) -> MomentSet:
    """Return the moments from `choose_moments`, with weights from `count` resamples."""
    if count <= _CHOOSING_REPLICATES:
        return chosen
    by_market = (_resampled_moments(market, count, seed) for market in design.markets)
    resampled = _averaged(chosen.market_weights, by_market)
    return replace(chosen, whitener=whitener(resampled[:, chosen.index]))


def of_some_markets(moments: MomentSet, markets: Sequence[Market], chosen: Ints) -> MomentSet:
    """The same moments in the `chosen` markets alone, with weights that allow for their noise."""
    weights = moments.market_weights[chosen] / moments.market_weights[chosen].sum()
    observed = observed_moments(weights, [markets[k] for k in chosen])[moments.index]
    precision = np.linalg.norm(moments.market_weights) / np.linalg.norm(weights)
    whitener = precision * moments.whitener
    return replace(moments, market_weights=weights, observed=observed, whitener=whitener)


def observed_moments(weights: Floats, markets: Sequence[Market]) -> Floats:
    """Every moment of the observed matches, in use or not, averaged with the markets' weights."""
    return _averaged(weights, (total_moments(m, m.observed[None]) / m.residents for m in markets))


def _most_moments(design: Design) -> int:
    """Return the most moments to which resampling the programs can give a covariance."""
    return sum(len(np.unique(m.observed[m.observed >= 0])) - 1 for m in design.markets)


def _too_few_programs(need: str, most: int) -> InputError:
    return InputError(
        f"{need}, but the programs with residents can weight at most {most:,}. Use fewer terms, "
        "as by merging categories, or select fewer moments under [moments]."
    )


def _averaged(weights: Floats, by_market: Iterable[Floats]) -> Floats:
    return sum((w * v for w, v in zip(weights, by_market, strict=True)), np.zeros(()))


def _check_count(design: Design) -> None:
    """Refuse traits whose products are too many even to name."""
    x, z = len(design.resident_traits), len(design.program_traits)
    if (count := x * z + x * (x + 1) // 2) > limits.MOMENTS:
        raise InputError(
            f"[spec] has {x:,} traits of residents and {z:,} of programs, counting each level of a "
            f"category. Their products give {count:,} moments, and the limit is "
            f"{limits.MOMENTS:,}. Merge categories, or remove terms."
        )


def _check_memory(replicates: int, computed: int, selected: int) -> None:
    limits.check_fits(
        8 * replicates * (2 * computed + 3 * selected),
        f"The {computed:,} moments of the terms in [spec]",
        "Merge categories, remove terms, or use more memory.",
    )


def _names_and_sizes(design: Design) -> tuple[list[str], Floats]:
    """Return each moment's name and natural size, in the order of `moment_sums`.

    The natural size is the product of the root mean squares of the traits in the moment. It tells
    real variation from rounding error, whatever the traits' units.
    """

    def sizes(names: Sequence[str], arrays: Sequence[Floats]) -> list[tuple[str, float]]:
        return list(zip(names, np.sqrt(np.mean(np.vstack(arrays) ** 2, axis=0)), strict=True))

    markets = design.markets
    x = sizes(design.resident_traits, [market.resident_traits for market in markets])
    z = sizes(design.program_traits, [market.program_traits for market in markets])
    resident_factors = sizes(design.utility, [market.resident_values.T for market in markets])
    program_factors = sizes(design.utility, [market.program_values.T for market in markets])
    same_terms = [
        (design.utility[term], resident_factors[term][1] * program_factors[term][1])
        for term in design.layout.place_terms
    ]
    peers = itertools.combinations_with_replacement(x, 2)
    entries = [
        *((f"sorting:program_mean({name})", size) for name, size in z),
        *((f"sorting:resident_mean({name})", size) for name, size in x),
        *((f"sorting:{p} x {q}", s * t) for (p, s), (q, t) in itertools.product(x, z)),
        *((f"sorting:{name}", size) for name, size in same_terms),
        *((f"within:{name}", size**2) for name, size in x),
        *((f"peer:{p} x {q}", s * t) for (p, s), (q, t) in peers),
    ]
    return [name for name, _ in entries], np.array([size for _, size in entries])


def _selected(names: list[str], settings: Moments) -> Ints:
    """Return the positions of the moments that ``[moments]`` asks for. ``*`` is a wildcard."""

    def matching(patterns: Sequence[str], key: str) -> set[str]:
        found: set[str] = set()
        for pattern in patterns:
            rule = re.compile(".*".join(map(re.escape, pattern.split("*"))))
            hits = set(filter(rule.fullmatch, names))
            if not hits:
                raise InputError(f"{key}: {pattern!r} matches no moment. {suggest(pattern, names)}")
            found |= hits
        return found

    wanted = matching(settings.include, "moments.include")
    wanted -= matching(settings.exclude, "moments.exclude")
    index = [k for k, n in enumerate(names) if n in wanted and n.split(":")[0] in settings.families]
    if not index:
        raise InputError("[moments] selects nothing: there are fewer moments than parameters.")
    return np.array(index)


def _random_match_moments(market: Market, count: int, seed: int) -> Floats:
    """Return (count, moments) of random matches, which fill as many seats as the model does.

    A moment that is the same in all of them is fixed by the market, and says nothing about
    preferences.
    """
    rng = stream(seed, "feasible", market.name)
    seats = np.repeat(np.arange(market.programs), np.minimum(market.capacity, market.residents))
    moments = []
    for _ in range(count):
        # Unpopular programs stay nearly empty, as they can in the model.
        unpopularity = rng.uniform(0, 3) * rng.standard_normal(market.programs)
        filled = seats[np.argsort(unpopularity[seats] + rng.standard_normal(len(seats)))]
        if market.outside is not None:
            filled = filled[: rng.integers(min(len(filled), market.residents)) + 1]
        match = np.full(market.residents, -1, dtype=np.int32)
        match[: len(filled)] = filled[: market.residents]
        moments.append(total_moments(market, rng.permutation(match)[None]))
    return np.array(moments) / market.residents


def _resampled_moments(market: Market, count: int, seed: int) -> Floats:
    """Return (count, moments) when programs are drawn with replacement, each with its residents.

    This is appendix B.2.2. Every moment is a sum over programs, so each program's contribution is
    computed once, and a resample weights it by the number of times that the program is drawn.
    With an outside option, the number who take it varies too.
    """
    by_program = np.argsort(market.observed, kind="stable")
    firsts = np.searchsorted(market.observed[by_program], np.arange(market.programs))
    members = np.split(by_program, firsts)[1:]  # the unmatched come first
    offered = np.flatnonzero(market.capacity)
    contributions = np.array(
        [
            total_moments(
                market.take(members[j], np.array([j])), np.zeros((1, len(members[j])), np.int32)
            )
            for j in offered
        ]
    )
    sizes = np.array([len(members[j]) for j in offered])
    unmatched = market.residents - sizes.sum()
    rng = stream(seed, "weights", market.name)
    moments = []
    for first in range(0, count, 500):
        times_drawn = rng.multinomial(len(offered), np.full(len(offered), 1 / len(offered)), 500)
        times_drawn = times_drawn[: count - first].astype(float)
        residents = times_drawn @ sizes
        residents += unmatched if market.outside is None else rng.poisson(unmatched, len(residents))
        moments.append(times_drawn @ contributions / np.maximum(residents, 1)[:, None])
    return np.concatenate(moments)


def _check_enough_data(most: int, moments: int, replicates: int) -> None:
    """Refuse more moments than the programs or the replicates can give a covariance for."""
    if moments > most:
        raise _too_few_programs(f"There are {moments:,} moments", most)
    if replicates < 2 * moments:
        raise InputError(
            f"moments.weight_replicates is {replicates}, too few to weight {moments} moments. "
            f"Raise it to at least {2 * moments}, and preferably {20 * moments}."
        )
