"""What an analysis of the match model works with: the parameters, draws of them, and the workers.

An analysis simulates each draw of the unobservables twice. The outcomes at the estimate give its
figures, and those at a draw of the parameters give their standard errors and intervals.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import Table
from medmatch_dist.errors import listing
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.ratios import in_dollars
from medmatch_dist.match.inference.shared_quality import saved_sharing
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import Shard, blocks, shard_unobserved, simulate
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.analysis import AnalysisContext

_FEWEST = 39  # draws for a 95% interval, which then runs from the least to the greatest
_DRAWS_PER_TASK = 4
Work = Callable[..., Floats]
"""``work(market, point, unobserved, draw, *arguments)`` gives one draw's outcomes.

It must be a module's own function, so that the workers can import it.
"""


class Draws(NamedTuple):
    """Outcomes with a row for each draw of the unobservables.

    Attributes:
        fixed: The outcomes at the parameters themselves.
        varied: The outcomes when each row also has its own draw of the parameters. There are no
            rows if the parameters have no standard errors.
    """

    fixed: Floats
    varied: Floats

    def map(self, function: Callable[[Floats], Any]) -> "Draws":
        """Apply a function to each draw's outcomes."""
        fixed, varied = ([function(row) for row in part] for part in self)
        return Draws(np.array(fixed), np.array(varied).reshape(-1, *np.shape(fixed[0])))

    @staticmethod
    def joined(parts: "Sequence[Draws]") -> "Draws":
        """Put the outcomes of several markets side by side, along the last axis."""
        return Draws(*(np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)))

    def summary(self) -> pd.DataFrame:
        """A row for each outcome. A draw in which it is undefined (NaN) does not count.

        An infinite one, which comes of dividing by a coefficient at or below zero, counts in the
        interval. There is no standard error if more than 2.5% are.
        """
        fixed, varied = (pd.DataFrame(part.reshape(-1, self.fixed[0].size)) for part in self)
        finite = varied.where(np.isfinite(varied))
        usable = finite.count() >= 0.975 * varied.count()
        ends = [_interval(column.dropna().to_numpy()) for _, column in varied.items()]
        return pd.DataFrame(
            {
                "estimate": fixed.mean(),
                "std_error": finite.std().where(usable),
                "lower": [low for low, _ in ends],
                "upper": [high for _, high in ends],
                "unobservables_sd": fixed.where(np.isfinite(fixed)).std(),
            },
            dtype=float,
        )


def _interval(values: Floats) -> tuple[float, float]:
    """The order statistics outside which a new draw falls at most 5% of the time."""
    if len(values) < _FEWEST:
        return np.nan, np.nan
    rank, ordered = (len(values) + 1) // 40, np.sort(values)
    return ordered[rank - 1], ordered[-rank]


class MatchContext(AnalysisContext):
    has_random_outcomes = True
    model: Model

    @cached_property
    def distribution(self) -> SavedDistribution | None:
        """The sampling distribution of the parameters, if they are an estimate that has one."""
        found = self.result.diagnostics if self.is_estimate else {}
        return SavedDistribution.load(found, self.model.parameter_names)

    def points(self) -> Draws:
        """The parameters, and draws from their sampling distribution if they have one."""
        fixed = np.tile(self.point, (self.draws, 1))
        if self.distribution is None:
            return Draws(fixed, fixed[:0])
        rng = stream(self.model.seed, "parameter draws")
        varied = self.model.estimator.draws(self.distribution, self.point, self.draws, rng)
        return Draws(fixed, varied)

    def simulate(
        self,
        work: Work,
        arguments: Mapping[str, tuple[Any, ...]],
        draws_per_task: int = _DRAWS_PER_TASK,
    ) -> dict[str, Draws]:
        """Run `work` on each market that has `arguments`. All analyses share their draws."""
        points = self.points()
        self._note_uncertainty()
        return self._simulate_at(points, work, arguments, draws_per_task)

    def input_tables(self) -> dict[str, Table]:
        tables = self.model.tables
        pairs = {str(role): each.table for role, each in tables.choices.tables.items()}
        return {"residents": tables.residents, "programs": tables.programs, **pairs}

    def parameter_draws(self) -> Floats:
        points = self.points()
        self._note_uncertainty()
        return points.varied

    def predictions(self, points: Floats) -> pd.DataFrame:
        """Each resident's program, or -1, in the markets of the estimation."""
        design, parts = self.model.design, []
        no_arguments: dict[str, tuple[Any, ...]] = {market.name: () for market in design.markets}
        found = self._simulate_at(Draws(points, points[:0]), _assignment, no_arguments)
        for name, draws in found.items():
            roster, chosen = design.rosters[name], draws.fixed.astype(np.int64)
            columns = {
                "draw": np.repeat(np.arange(len(points)), chosen.shape[1]),
                "market": name,
                "resident_row": np.tile(roster.resident_rows, len(points)),
                "program_row": np.where(chosen >= 0, roster.program_rows[chosen], -1).ravel(),
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def _simulate_at(
        self,
        points: Draws,
        work: Work,
        arguments: Mapping[str, tuple[Any, ...]],
        draws_per_task: int = _DRAWS_PER_TASK,
    ) -> dict[str, Draws]:
        count = len(points.fixed)
        sharing = saved_sharing(self.result, self.model.design)
        shards = blocks(self.model.seed, "analysis", count, sharing)
        sets = [part for part in points if len(part)]
        # A few draws to a task, as one can take seconds and only whole tasks are checkpointed.
        calls = [
            (key, shard, first, part[shard.rows][first : first + draws_per_task])
            for key in arguments
            for part in sets
            for shard in shards
            for first in range(0, shard.draws, draws_per_task)
        ]
        tasks = [
            Task(_each_draw, key, slot, (shard, first, some, work, arguments[key]), len(some))
            for slot, (key, shard, first, some) in enumerate(calls)
        ]
        results, each = self.collect(tasks, "draws", *points), len(tasks) // len(arguments)
        found = {}
        for number, key in enumerate(arguments):
            rows = np.concatenate(results[number * each : (number + 1) * each])
            found[key] = Draws(rows[:count], rows[count:])
        return found

    def has_dollars(self) -> bool:
        """Whether salary raises utility. Warns if it does not, or not in every draw."""
        coefficient = self._salary_coefficients()
        if coefficient.fixed[0] <= 0:
            self.warnings.append(kinds.NO_DOLLARS())
        elif count := int((coefficient.varied <= 0).sum()):
            self.warnings.append(kinds.DRAWS_WITHOUT_DOLLARS(count=count, draws=self.draws))
        return bool(coefficient.fixed[0] > 0)

    def in_dollars(self, utility: Draws) -> Draws:
        """Utility over each draw's salary coefficient. It is infinite if that is not positive."""
        unit, both = self.model.sections.spec.salary_unit, (utility, self._salary_coefficients())
        return Draws(*(in_dollars(*each, unit) for each in zip(*both, strict=True)))

    def _salary_coefficients(self) -> Draws:
        design = self.model.design
        return self.points().map(lambda point: design.layout.split(point).utility[design.salary])

    def _note_uncertainty(self) -> None:
        if self.distribution is None:
            self.notes.append("The parameters are taken as known, so there are no standard errors.")
            return
        self.notes.append(
            f"Uncertainty is over {self.draws} draws of parameters and unobservables."
        )
        if self.draws < _FEWEST:
            self.notes.append(f"There are no intervals, as they take at least {_FEWEST} draws.")
        separated = self.distribution.separation.involved
        if separated.any():
            names = listing(self.result.parameters.index[separated], 8)
            self.warnings.append(kinds.USES_UNBOUNDED(parameters=names))
        if (self.result.parameters["status"] == "not identified")[~separated].any():
            self.warnings.append(kinds.USES_UNIDENTIFIED())


def _assignment(market: Market, point: Floats, unobserved: Unobserved, draw: int) -> Floats:
    return simulate(market, point, unobserved)[0].astype(float)


def _each_draw(
    market: Market,
    cache: Cache,
    shard: Shard,
    first: int,
    points: Floats,
    work: Work,
    arguments: tuple[Any, ...],
) -> Floats:
    unobserved = shard_unobserved(market, cache, shard)
    return np.array(
        [
            work(market, point, unobserved.one(k), shard.rows.start + k, *arguments)
            for k, point in enumerate(points, first)
        ]
    )
