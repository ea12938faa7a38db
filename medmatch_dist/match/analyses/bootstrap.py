"""The bootstrap of the whole estimator: new matches at the estimate, each estimated again."""

from functools import partial
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.estimators.base import ALL_MARKETS, BOOTSTRAP, AllMarkets
from medmatch_dist.match.inference.ratios import denominators_of, drawn_ratios
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_WIDER = 1.5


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
        held = AllMarkets(model.design.markets, model.estimator.space)
        return Simulation(self._compute, {ALL_MARKETS: held})

    def _compute(self, context: MatchContext) -> Findings:
        model, estimator = context.model, context.model.estimator
        seeds = stream(model.seed, BOOTSTRAP).integers(2**62, size=self.replicates).tolist()
        tasks = estimator.replicate_tasks(context, seeds)
        rows = np.array(context.collect(tasks, "replicates", context.point))
        replicates = pd.DataFrame(rows, columns=[*model.parameter_names, estimator.objective_name])
        table = _compared(context, rows[:, :-1])
        found = Findings({"": table, "replicates": replicates})
        trusted = (table["table"] != "parameters") | table["name"].str.startswith("human")
        trusted |= not estimator.has_weak_scale
        if self.replicates >= 40 and (wide := trusted & (table["ratio"] > _WIDER)).any():
            first, others = table["name"][wide].iloc[0], wide.sum() - 1
            found.warnings.append(kinds.BOOTSTRAP_WIDER(name=first, count=others, ratio=_WIDER))
        return found


def _compared(context: MatchContext, replicates: Floats) -> pd.DataFrame:
    """The replicates' spread beside the sandwich's, for parameters, ratios and dollars."""
    space, parts = context.model.estimator.space, []
    at_bound = [space.names[k] for k in np.flatnonzero(space.at_bound(context.point))]
    unit = context.model.sections.spec.salary_unit
    denominators = {"parameters": None} | denominators_of(context.result.tables, space, unit)
    for label, below in denominators.items():
        own, draws = context.result.tables[label], Draws(context.point[None], replicates)
        if below is not None:
            sign = np.sign(context.point[below.position])
            draws = draws.map(partial(drawn_ratios, space, below, sign))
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
