"""The bootstrap of the whole estimator: new matches at the estimate, each estimated again."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding
from medmatch_dist.match.estimators.likelihood.replicates import estimate_again
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.estimators.simulated_moments.variance.standard_errors import (
    linear_estimates,
)
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.runtime.pool import Cache, SerialPool, Task
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_ALL_MARKETS = "\0all markets"  # no user's market can have this name
_DRAW_MEMORY = 2**28  # bytes of one replicate's draws that its worker keeps
_WIDER = 1.5
_PURPOSE = "estimator bootstrap"


class _AllMarkets(NamedTuple):
    markets: list[Market]
    space: ParameterSpace


class Bootstrap(AtParameters):
    """Checks the standard errors by simulating new matches at the estimate and estimating again.

    Each replicate keeps the observed residents and programs, and is estimated by a local search
    with the run's weights and `draws` draws of its own. With `spec.priority` it maximises the
    likelihood again, and `draws` is not used. It writes these tables:

    - `bootstrap`: for parameters, ratios and willingness to pay, the run's own standard error
      (`sandwich`), the replicates' standard deviation (`std_error`), a `robust_std_error` from
      their quartiles, the `ratio` of that to the sandwich, and their median and central 95%.
    - `bootstrap_replicates`: each replicate's parameters.
    """

    title = "Bootstrap of the estimator"
    captions: ClassVar = {
        "": Caption(
            "The replicates' spread beside the sandwich. The robust spread is from their "
            "quartiles. Lower and upper hold the central 95% of them."
        ),
        "replicates": Caption("Each replicate's parameters.", True),
    }

    kind: Literal["bootstrap"] = "bootstrap"
    replicates: int = Field(
        default=100,
        ge=4,
        le=limits.REPETITIONS,
        description=(
            "The number of data sets to simulate and estimate. With 40 or more, a `ratio` above "
            "1.5 raises a warning, unless it is that of a raw utility coefficient estimated by "
            "moments."
        ),
    )

    def plan(self, model: Model) -> Simulation:
        if model.sections.estimate.skip:
            raise InputError("There is no estimator to bootstrap. Unset estimate.skip.")
        held = _AllMarkets(model.design.markets, model.estimator.space)
        return Simulation(self._compute, {_ALL_MARKETS: held})

    def _compute(self, context: MatchContext) -> Findings:
        model, has_priority = context.model, context.model.design.layout.has_priority
        seeds = stream(model.seed, _PURPOSE).integers(2**62, size=self.replicates).tolist()
        make_tasks = self._likelihood_tasks if has_priority else self._moment_tasks
        rows = np.array(context.collect(make_tasks(context, seeds), "replicates", context.point))
        last = "log_likelihood" if has_priority else "objective"
        replicates = pd.DataFrame(rows, columns=[*model.parameter_names, last])
        table = _compared(context, rows[:, :-1])
        found = Findings({"": table, "replicates": replicates})
        found.notes.append(
            "Each replicate keeps the observed residents, their order and the programs, and draws "
            "new program effects and tastes. The column sandwich has the estimate's own standard "
            "errors."
            if has_priority
            else "Each replicate keeps the estimate's weights, and the observed residents and "
            "programs."
        )
        trusted = (table["table"] != "parameters") | table["name"].str.startswith("human")
        trusted |= has_priority
        if self.replicates >= 40 and (wide := trusted & (table["ratio"] > _WIDER)).any():
            found.warnings.append(
                f"The replicates of {table['name'][wide].iloc[0]}, and {wide.sum() - 1} more rows, "
                f"spread over {_WIDER} times as far as the sandwich says. For those rows, report "
                "the bootstrap's intervals."
            )
        return found

    def _moment_tasks(self, context: MatchContext, seeds: list[int]) -> list[Task]:
        model, point = context.model, context.point
        simulator = context.simulator(self.replicates + 1000 * len(point))
        first_stage, space = model.design.first_stage, model.estimator.space
        observed = redrawn_moments(simulator, first_stage, point, self.replicates, _PURPOSE)
        starts = linear_estimates(simulator, space, point, context.separation, observed)
        return [
            Task(
                _estimate_again,
                _ALL_MARKETS,
                number,
                (replace(simulator.moments, observed=moments), start, seed, self.draws),
            )
            for number, (moments, start, seed) in enumerate(
                zip(observed, starts, seeds, strict=True)
            )
        ]

    def _likelihood_tasks(self, context: MatchContext, seeds: list[int]) -> list[Task]:
        model, first_stage = context.model, context.model.design.first_stage
        Encoding.of(model.estimator.space).check_unit(context.point)
        errors: Floats = np.zeros((self.replicates, 0))
        if first_stage is not None:
            errors = first_stage.wild_errors(self.replicates, model.seed, _PURPOSE)
        return [
            Task(_maximize_again, _ALL_MARKETS, number, (context.point, error, seed))
            for number, (error, seed) in enumerate(zip(errors, seeds, strict=True))
        ]


def _maximize_again(
    held: _AllMarkets, cache: Cache, point: Floats, error: Floats, seed: int
) -> Floats:
    return estimate_again(held.markets, held.space, point, error, seed)


def _estimate_again(
    held: _AllMarkets, cache: Cache, moments: MomentSet, start: Floats, seed: int, draws: int
) -> Floats:
    """One replicate's estimate, followed by its objective. It has simulation draws of its own."""
    pool = SerialPool({market.name: market for market in held.markets}, _DRAW_MEMORY)
    criterion = Criterion(Simulator(held.markets, moments, pool, seed), start, None, lambda _: None)
    search = Search(criterion, held.space, Estimate(draws=draws))
    found = search.minimize(search.gauss_newton_only(), [start])
    return np.append(found.values, criterion.best.objective)


def _compared(context: MatchContext, replicates: Floats) -> pd.DataFrame:
    """The replicates' spread beside the sandwich's, for parameters, ratios and dollars."""
    space, parts = context.model.estimator.space, []
    at_bound = [space.names[k] for k in np.flatnonzero(space.at_bound(context.point))]
    units = {"parameters": 1.0, "ratios": 1.0}
    units["willingness_to_pay"] = context.model.sections.spec.salary_unit
    for label, unit in units.items():
        if label not in context.result.tables:
            continue
        own, draws = context.result.tables[label], Draws(context.point[None], replicates)
        if label != "parameters":
            denominator = space.names.index(own["relative_to"].iloc[0])
            draws = draws.map(
                partial(_ratios, space, denominator, unit, np.sign(context.point[denominator]))
            )
        summary = draws.summary()
        quartiles = np.quantile(
            draws.varied, [0.25, 0.5, 0.75], axis=0, method="closest_observation"
        )
        with np.errstate(invalid="ignore"):
            robust = (quartiles[2] - quartiles[0]) / 1.349
        sandwich = own["std_error"].where(np.full(len(own), context.is_estimate))
        columns = {
            "table": label,
            "name": own["name"],
            "estimate": summary["estimate"],
            "sandwich": sandwich,
            "std_error": summary["std_error"],
            "robust_std_error": robust,
            "ratio": robust / sandwich.where(sandwich > 0),
            "median": quartiles[1],
            "lower": summary["lower"],
            "upper": summary["upper"],
        }
        part = pd.DataFrame(columns)
        on_bound = own.filter(["name", "relative_to"]).isin(at_bound).any(axis=1)
        part.loc[on_bound, ["std_error", "robust_std_error"]] = np.nan
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _ratios(
    space: ParameterSpace, denominator: int, unit: float, sign: float, values: Floats
) -> Floats:
    """A denominator that has lost the estimate's `sign` passed through zero, where a ratio is
    infinite. To divide by it regardless would put a finite end on an interval that has none."""
    rows = space.in_utility_units & (np.arange(len(values)) != denominator)
    signed = np.where(space.is_sd, 1.0, sign) * values
    if sign * values[denominator] > 0:
        return unit * signed[rows] / abs(values[denominator])
    return np.where(signed == 0, 0.0, np.copysign(np.inf, signed))[rows]
