"""Observed against simulated matches, in sample and out of it: Figure 2 and Table D.2."""

from functools import partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.data.files import File
from medmatch_dist.data.missing import Missing
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.analyses.fit_gaps import (
    CAUTIOUS,
    ROUNDING,
    Comparer,
    miss_warnings,
    overview,
)
from medmatch_dist.match.analyses.fit_people import add_people
from medmatch_dist.match.analyses.one_draw.match_statistics import (
    MatchStatistics,
    measure_simulated,
)
from medmatch_dist.match.analyses.resident_bins import (
    Residents,
    categories,
    pooled_indexes,
    quantile_bins,
)
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.design import Design, human_capital_terms
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.utilities import common_utility, observed_human_capital
from medmatch_dist.match.spec import Spec
from medmatch_dist.settings import Names
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.normal import root
from medmatch_dist.stats.regression import demeaned
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation
from medmatch_dist.workflow.people import nobody
from medmatch_dist.workflow.small_cells import fewest_people, people_by_term

_NEW_TABLES = ("residents", "programs", "pairs", "distances")


class _Sample(NamedTuple):
    """One set of markets whose fit is reported, with the variables of its regressions.

    Attributes:
        label: "in sample", "held out" or "new".
        design: That of the tables which hold the markets.
        markets: The markets, by the key under which the workers hold them.
        outcomes: For each market, (outcomes, residents), less their means in the market. They are
            NaN for a resident who is left out of the regression.
        terms: For each market, (programs, terms + 1), a constant first and the others centred.
        category_names: The categories of residents that get bins of their own.
        category: For each market, each resident's position among those.
        human_capital: For each market, (terms, residents) as they are in the user's table. It is
            empty unless the bins are pooled.
        people_by_term: How many residents each variable of the regressions rests on.
    """

    label: str
    design: Design
    markets: dict[str, Market]
    outcome_names: list[str]
    term_names: list[str]
    outcomes: list[Floats]
    terms: list[Floats]
    category_names: list[str]
    category: list[Ints]
    human_capital: list[Floats]
    people_by_term: dict[str, float]

    @property
    def size(self) -> int:
        return sum(market.residents for market in self.markets.values())

    def residents(self, point: Floats) -> list[Residents]:
        """Return each market's residents, with their observed human capital at these parameters."""
        markets = list(self.markets.values())
        indexes = [observed_human_capital(market, point) for market in markets]
        if self.human_capital:  # a market's own terms are centred, so they cannot be pooled
            coefficients = markets[0].layout.split(point).human_capital[:, None]
            indexes = [np.sum(coefficients * terms, axis=0) for terms in self.human_capital]
        return list(map(Residents, indexes, self.category))


class Fit(AtParameters):
    """Compares the observed matches with simulated ones, as in the paper's Figure 2 and Table D.2.

    It does so in the markets of the estimation, in those of `estimate.holdout`, and in any new
    tables. New tables go through the same `[[prepare]]` steps and keep the estimated first stage.
    It warns if a figure misses by more than chance explains. The table `fit` counts the observed
    figures that lie in the central 90% of their simulations. The other tables give each figure
    beside the mean, standard deviation and central 90% of those:

    - `fit_bins`: the mean quality of the programs that each bin of residents matched to.
    - `fit_moments`: the moments.
    - `fit_regressions`: traits of residents regressed on traits of their programs, with an effect
      for each market.
    - `fit_unmatched`, with an outside option or restricted choices: the share unmatched in each
      bin.
    - `fit_pairs`, with pair covariates: the mean of each such term over a market's matches.
    """

    title = "Fit of the matches"
    captions: ClassVar = {
        "": Caption("How many observed figures lie in the central 90% of their simulations."),
        "bins": Caption("Mean program quality, by market and bin of human capital.", True),
        "moments": Caption("Moments. The gap is in standard deviations of one simulation.", True),
        "regressions": Caption(
            "Residents' traits regressed on their programs', with an effect for each market.", True
        ),
        "unmatched": Caption("The share unmatched, by market and bin of human capital.", True),
        "pairs": Caption("The mean over matches of each term that has a pair covariate.", True),
    }

    kind: Literal["fit"] = "fit"
    residents: File | None = Field(
        default=None,
        description=(
            "A file of residents in new markets, with the same columns and categories as the "
            "estimation's. It goes with `programs`. If you leave both out, only the job's own "
            "markets are compared."
        ),
    )
    programs: File | None = Field(
        default=None,
        description="A file of the programs in those new markets. It goes with `residents`.",
    )
    pairs: File | None = Field(
        default=None,
        description="The `pairs` table of the new markets. It is needed if the estimation has one.",
    )
    distances: File | None = Field(
        default=None,
        description=(
            "The `distances` table of the new markets. If you leave it out, the estimation's is "
            "used."
        ),
    )
    bins: int = Field(
        default=10,
        ge=2,
        le=100,
        description=(
            "The number of quantile bins of observed human capital in each market. Residents with "
            "equal values share a bin."
        ),
    )
    by: Names = Field(
        default=(),
        description=(
            "Columns of the residents, such as their degree. Each combination of their values is a "
            "`category` with `bins` bins of its own."
        ),
    )
    pooled: bool = Field(
        default=False,
        description=(
            "Whether to take the quantiles over all the estimation's markets together, and use "
            "them for held-out and new markets too. It is refused with `spec.priority`."
        ),
    )
    outcomes: str | None = Field(
        default=None,
        description=(
            "A formula for the traits of residents that the regressions explain. If you leave it "
            "out, they are those that `[spec]` uses."
        ),
    )
    terms: str | None = Field(
        default=None,
        description=(
            "A formula for the traits of programs that are the regressors. If you leave it out, "
            "they are those that `[spec]` uses."
        ),
    )
    where: str | None = Field(
        default=None,
        description=(
            "A condition that picks the residents who count in the regressions. If you leave it "
            "out, all count."
        ),
    )
    missing: Missing = Field(
        default="error",
        description=(
            "What to do if `outcomes` meets missing values. `error` stops, and `drop` leaves those "
            "residents out of that regression."
        ),
    )

    def plan(self, model: Model) -> Simulation:
        if self.pooled and not model.design.human_capital:
            raise InputError(
                "analysis.pooled needs human capital that can be compared between markets, and a "
                "place in the order of choice cannot. Remove it."
            )
        own = model.sections.spec, model.tables, model.design
        samples = [self._sample("in sample", *own, model.design.markets)]
        if model.design.held_out:
            samples.append(self._sample("held out", *own, model.design.held_out))
        if (self.residents is None) != (self.programs is None):
            raise InputError("New markets need both analysis.residents and analysis.programs.")
        files = {role: getattr(self, role) for role in _NEW_TABLES}
        given = {role: file for role, file in files.items() if file is not None}
        if given and self.residents is None:
            raise InputError(
                f"analysis.{next(iter(given))} is for new markets. Give analysis.residents and "
                "analysis.programs too, or remove it."
            )
        if given:
            new = {role: model.sources.table(file) for role, file in given.items()}
            tables, design = model.on_other_tables(**new)
            samples.append(self._sample("new", model.sections.spec, tables, design, design.markets))
        markets = {key: market for sample in samples for key, market in sample.markets.items()}
        return Simulation(partial(self._compute, samples), markets)

    def _sample(
        self, label: str, spec: Spec, tables: Tables, design: Design, markets: list[Market]
    ) -> _Sample:
        """Evaluate the regressions' outcomes x and terms z on these markets."""
        rosters = [design.rosters[market.name] for market in markets]
        residents = Rows.of(tables, rosters, "residents")
        programs = Rows.of(tables, rosters, "programs")
        counted = residents.meeting(self.where, "analysis.where")
        regressed = residents.keep(counted)
        x = {k: v[regressed.positions["resident"]] for k, v in design.columns["resident"].items()}
        z = {k: v[programs.positions["program"]] for k, v in design.columns["program"].items()}
        if self.outcomes is not None:
            x = regressed.values(self.outcomes, "analysis.outcomes", self.missing, every_level=True)
        if self.terms is not None:
            z = programs.values(self.terms, "analysis.terms")
        outcomes = np.full((len(x), len(residents)), np.nan)
        outcomes[:, counted] = [_within_markets(v, regressed.market) for v in x.values()]
        centred = (_within_markets(v, programs.market) for v in z.values())
        terms = np.column_stack([np.ones(len(programs)), *centred])
        filled = np.concatenate([r.capacity - r.empty_seats for r in rosters], dtype=float)
        category_names, category = categories(residents, self.by)
        human_capital = []
        if self.pooled:
            raw = human_capital_terms(tables, spec)
            stacked = np.array([raw[name] for name in design.human_capital])
            human_capital = [stacked[:, roster.resident_rows] for roster in rosters]
        return _Sample(
            label,
            design,
            {f"{self.name}/{label}/{market.name}": market for market in markets},
            list(x),
            list(z),
            [outcomes[:, residents.market == market.name] for market in markets],
            [terms[programs.market == market.name] for market in markets],
            category_names,
            [category[residents.market == market.name] for market in markets],
            human_capital,
            fewest_people(people_by_term(x), people_by_term(z, filled)),
        )

    def _compute(self, samples: list[_Sample], context: MatchContext) -> Findings:
        statistics, pooled = {}, {}
        if self.pooled:  # the estimation's markets give the quantiles of every sample
            pooled = pooled_indexes(samples[0].residents(context.point), samples[0].category_names)
        for sample in samples:
            names, residents = sample.category_names, sample.residents(context.point)
            parts = zip(
                sample.markets.items(), residents, sample.outcomes, sample.terms, strict=True
            )
            for (key, market), own, outcomes, terms in parts:
                statistics[key] = MatchStatistics(
                    context.model.estimator.moments.index,
                    self.bins * len(names),
                    quantile_bins(own, names, self.bins, pooled),
                    _standardised(common_utility(market, context.point), market.capacity),
                    outcomes,
                    terms,
                )
        arguments = {key: (statistics[key],) for key in statistics}
        simulated = context.simulate(measure_simulated, arguments)
        by_sample = []
        for sample in samples:
            comparer = Comparer.of(context, sample is samples[0], sample.size / samples[0].size)
            compared = _tables(context, sample, statistics, simulated, comparer)
            context.warnings += miss_warnings(sample.label, compared, context)
            by_sample.append({name: t.drop(columns=CAUTIOUS) for name, t in compared.items()})
        tables = {
            name: pd.concat([t[name] for t in by_sample if name in t], ignore_index=True)
            for name in self.captions
            if any(name in t for t in by_sample)
        }
        figure = {"kind": "points", "table": "bins", "x": "observed", "y": "simulated"}
        caption = "Mean quality of the matched programs, by market and bin, with 90% bands."
        figures = [
            figure | {"group": "sample", "bands": True, "diagonal": True, "caption": caption}
        ]
        if "unmatched" in tables:
            caption = "The share unmatched, by market and bin, with 90% bands."
            figures.append(figures[0] | {"table": "unmatched", "caption": caption})
        if self.by:
            caption = f"Mean quality of the matched programs again, by {listing(self.by)}."
            figures.append(figure | {"group": "category", "diagonal": True, "caption": caption})
        counts = fewest_people(*(sample.people_by_term for sample in samples))
        found = Findings({"": overview(tables), **tables}, figures, people_by_term=counts)
        found.add_people("", nobody(len(found.tables[""])))
        for sample in samples:
            bins = [statistics[key].bin_of for key in sample.markets]
            add_people(found, sample.label, sample.design, list(sample.markets.values()), bins)
        return found


def _within_markets(values: Floats, market: Labels) -> Floats:
    """Subtract each market's mean from its values. Missing values stay missing."""
    known, centred = ~np.isnan(values), np.array(values, dtype=float)
    codes = np.unique(market[known], return_inverse=True)[1]
    centred[known] = demeaned(values[known, None], codes)[:, 0]
    return centred


def _standardised(quality: Floats, capacity: Ints) -> Floats:
    offered = quality[capacity > 0]
    return (quality - offered.mean()) / (offered.std() or 1.0)


def _tables(
    context: MatchContext,
    sample: _Sample,
    statistics: dict[str, MatchStatistics],
    simulated: dict[str, Draws],
    comparer: Comparer,
) -> dict[str, pd.DataFrame]:
    """Make one sample's tables, but for the overview."""
    # In each stack, row 0 is the observed match. Then come the draws at the parameters themselves,
    # and then those at draws of the parameters, if there are any.
    stacks = {
        key: statistics[key].split(
            np.vstack([statistics[key].measure(m, m.observed), *simulated[key]])
        )
        for key, m in sample.markets.items()
    }
    model, moment_set = context.model, context.model.estimator.moments
    by_size = model.sections.moments.market_weights == "residents"
    weights = [market.residents if by_size else 1 for market in sample.markets.values()]
    moments = np.average([stack[0] for stack in stacks.values()], axis=0, weights=weights)
    # A moment's typical size is its standard deviation in the resamples behind the weights.
    moment_sizes = np.linalg.norm(np.linalg.inv(moment_set.whitener), axis=1)
    # Without standard errors, only that size says how far an estimate by moments may stray.
    is_rough = context.is_estimate and context.distribution is None
    least_sd = moment_sizes * (is_rough and model.estimator.has_weak_scale)
    moment_table = comparer.table({"name": moment_set.names}, moments, moment_sizes, least_sd)
    bins, unmatched, pairs = [], [], []
    design = model.design
    pair_names = [design.utility[term] for term in design.layout.pair_terms]
    may_stay_out = design.outside or any(m.available is not None for m in sample.markets.values())
    for key, market in sample.markets.items():
        quality, _, left_out, pair_means = stacks[key][1:]
        sizes = np.bincount(statistics[key].bin_of, minlength=statistics[key].bins)
        category, number = np.divmod(
            np.arange(len(sizes)), len(sizes) // len(sample.category_names)
        )
        labels: dict[str, object] = {"market": market.name}
        if sample.category_names != [""]:
            labels["category"] = np.array(sample.category_names)[category]
        labels |= {"bin": number + 1, "residents": sizes}
        one_resident = 1 / np.maximum(sizes, 1)
        if may_stay_out:
            counts = {"unmatched": left_out[0].astype(np.int64)}
            labels["matches"] = sizes - counts["unmatched"]
            shares = left_out / np.maximum(sizes, 1)
            unmatched.append(comparer.table(labels | counts, shares, 1.0, one_resident)[sizes > 0])
        bins.append(comparer.table(labels, quality, 1.0, one_resident)[sizes > 0])
        if pair_names:
            matches = np.full(len(pair_names), np.count_nonzero(market.observed >= 0))
            labels = {"market": market.name, "term": pair_names, "matches": matches}
            pairs.append(comparer.table(labels, pair_means, 0.0))
    terms = len(sample.term_names)
    by_market = [stack[2].reshape(-1, terms + 1, terms + 2) for stack in stacks.values()]
    equations = np.sum([_without_constant(part) for part in by_market], axis=0)
    slopes = np.array([_slopes(e) for e in equations]).reshape(len(moments), -1)
    labels = {
        "outcome": pd.Series(np.repeat(sample.outcome_names, terms), dtype=str),
        "term": pd.Series(sample.term_names * len(sample.outcome_names), dtype=str),
    }
    tables = {
        "bins": pd.concat(bins),
        "moments": moment_table,
        # As in the paper, these use the draws of the parameters, if there are any.
        "regressions": comparer.table(labels, slopes, 0.0, draws_parameters=True),
    }
    optional = {"unmatched": unmatched, "pairs": pairs}
    tables |= {name: pd.concat(parts) for name, parts in optional.items() if parts}
    for table in tables.values():
        table.insert(0, "sample", sample.label)
    return tables


def _without_constant(equations: Floats) -> Floats:
    """Partial the constant out of one market's [X'X, X'y], for each regression.

    Adding the results over markets gives the regression with an effect for each market.
    """
    count = np.maximum(equations[:, :1, :1], 1)
    raw = equations[:, 1:, 1:]
    within = raw - equations[:, 1:, :1] * equations[:, :1, 1:] / count
    varies = np.diagonal(within, 0, 1, 2) > ROUNDING * np.diagonal(raw, 0, 1, 2)
    within[:, :, :-1] *= varies[:, None, :]
    return within * varies[:, :, None]


def _slopes(equations: Floats) -> Floats:
    """Solve [X'X, X'y] for the slopes. A term that is zero, or that earlier ones span, gets NaN."""
    products, size = equations[:, :-1], len(equations)
    spread = np.sqrt(np.diag(products))
    spread[spread == 0] = 1.0
    spanned = dependent_columns(root(products / np.outer(spread, spread)), 1e-5)
    kept = [k for k in range(size) if k not in spanned and products[k, k] > 0]
    slopes = np.full(size, np.nan)
    slopes[kept] = np.linalg.solve(products[np.ix_(kept, kept)], equations[kept, -1])
    return slopes
