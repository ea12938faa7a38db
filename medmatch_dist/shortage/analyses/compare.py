"""The estimators side by side, in sample and out of it (Tables 3 to 7)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.formulas.condition import rows_meeting
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.runtime.pool import Task
from medmatch_dist.settings import Names
from medmatch_dist.shortage.analyses.context import ShortageContext
from medmatch_dist.shortage.data.sample import COLLINEAR, Sample, Side
from medmatch_dist.shortage.data.wages import first_stage_coefficients, second_stage
from medmatch_dist.shortage.estimation.estimator import Fit, NoInteriorMaximum, fit_study
from medmatch_dist.shortage.estimation.outcomes import IN_PEOPLE, Excess, elasticity_table
from medmatch_dist.shortage.estimation.results import doubts, likelihood_ratio
from medmatch_dist.shortage.likelihood.parameters import Parameters
from medmatch_dist.shortage.model import Model, Study, check_study, on_rows
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.workflow.analysis import Analysis, Caption, Findings, Simulation

Changes = tuple[dict[str, Any], dict[str, Any]]
_TOTALS = ["group", "in_shortage", "excess_demand", "std_error", "lower", "upper"]
_TOTALS += [IN_PEOPLE[name] for name in _TOTALS[2:]]


class Compare(Analysis):
    title = "Models side by side"
    captions: ClassVar = {
        "": Caption("Each model's coefficients."),
        "totals": Caption("Excess demand, with a 95% interval for its true value."),
        "elasticities": Caption("Elasticities to the wage."),
        "tests": Caption("Likelihood-ratio tests against Maddala and Nelson's model."),
        "forecasts": Caption(
            "Errors in the held-out markets' quantity, predicted as the lesser of mean demand and "
            "mean supply, from estimates on the other markets. The last two columns predict it as "
            "the mean of the lesser, which is what the model expects."
        ),
        "coefficients": Caption("The coefficients with their standard errors.", True),
    }

    kind: Literal["compare"] = "compare"
    models: Names = ()
    holdout: str | None = None

    def plan(self, model: Model) -> Simulation:
        found = Findings()
        studies, held, trials = self._studies(model, found), None, {}
        if self.holdout is not None:
            held = rows_meeting(model.table, self.holdout, "analysis.holdout")
            trials = {
                label: _trial(study, held, found)
                for label, study in studies.items()
                # The published offset holds the very quantity that is to be predicted.
                if study.settings.method == "likelihood"
                and not (study.sample.is_published and study.sample.elasticity is not None)
            }
        markets = {f"{self.name} {label}": study for label, study in studies.items()}
        markets |= {f"{self.name} {label}, trained": pair[0] for label, pair in trials.items()}

        def run(context: ShortageContext) -> Findings:
            def fitted(label: str, with_errors: bool) -> Fit | None:
                def collect(stage: str, tasks: Sequence[Task]) -> list[Floats]:
                    return context.collect(tasks, "fits", label, stage)

                name = f"{self.name} {label}"
                try:
                    return fit_study(name, markets[name], collect, with_errors)
                except NoInteriorMaximum as error:
                    found.warnings.append(f"{label} is left out. {error}")
                    return None

            parts: dict[str, list[pd.DataFrame]] = {suffix: [] for suffix in self.captions}
            for label, study in studies.items():
                tables = {}
                if fit := fitted(label, True):
                    tables = _tables(model, study, fit)
                    found.notes += [f"{label}: {doubt}" for doubt in doubts(study, fit)]
                if label in trials and (fit := fitted(f"{label}, trained", False)):
                    tables["forecasts"] = _forecast(trials[label][1], fit)
                for suffix, table in tables.items():
                    table.insert(0, "model", label)
                    parts[suffix].append(table)
            if long := parts["coefficients"]:
                wide = pd.concat(
                    {t["model"][0]: t.set_index("name")["estimate"] for t in long}, axis=1
                )
                parts[""] = [wide.rename_axis("name").reset_index()]
            found.tables = {s: pd.concat(p, ignore_index=True) for s, p in parts.items() if p}
            return found

        return Simulation(run, markets)

    def _studies(self, model: Model, found: Findings) -> dict[str, Study]:
        known, studies = _variants(model), {}
        usual = [label for label in known if label != "published"]
        for label in self.models or usual:
            if label not in known:
                raise InputError(f"analysis.models has no {label!r}. {suggest(label, known)}")
            spec, estimate = known[label]
            try:
                studies[label] = model.variant(
                    spec, {"method": "likelihood", "start": {}} | estimate
                )
            except InputError as error:
                if self.models:
                    raise InputError(f"{label}: {error}") from None
                found.notes.append(f"{label} is left out. {error}")
        return studies


def _variants(model: Model) -> dict[str, Changes]:
    spec, search = model.sections.spec, {"starts": model.sections.estimate.starts or 1}
    known: dict[str, Changes] = {
        method: ({"indicators": ()}, {"method": method}) for method in ("2sls", "3sls")
    }
    known["maddala_nelson"] = {"indicators": ()}, search
    known |= {f"indicator {name}": ({"indicators": (name,)}, search) for name in spec.indicators}
    if len(spec.indicators) > 1:
        known |= {how: ({"combine": how}, search) for how in ("mean", "weights", "joint")}
    if spec.indicators:
        known["published"] = {}, search | {"likelihood": "published"}
    return known


def _trial(study: Study, held: Flags, found: Findings) -> tuple[Study, Sample]:
    """The study without the held-out markets, and those markets after a first stage on the rest."""
    if held.all():
        raise InputError("analysis.holdout leaves no market to estimate on. Narrow it.")
    sides = []
    for side in study.sample.sides:
        lost = dependent_columns(side.terms[~held], COLLINEAR)
        sides.append(side.keep([k for k in range(len(side.names)) if k not in lost]))
        if lost:
            names = listing(side.names[k] for k in lost)
            found.notes.append(f"The other markets cannot estimate {names}: forecasts omit it.")
    sample = replace(study.sample, sides=(sides[0], sides[1]))
    trained = on_rows(replace(study, sample=sample), ~held)
    check_study(trained.sample, study.settings, "What analysis.holdout leaves")
    if sample.spec.first_stage:
        sample = second_stage(sample, first_stage_coefficients(sample, ~held))
    return trained, sample.take(held)


def _forecast(sample: Sample, fit: Fit) -> pd.DataFrame:
    found = Parameters.of(fit.values, sample)
    demand, supply = map(Side.mean, sample.sides, found.coefficients)
    error = np.minimum(demand, supply) - sample.quantity
    # The mean of the lesser of two independent normal variables (Clark, 1961).
    spread = np.hypot(found.sds[0], found.sds[1] / sample.sides[1].divisor)
    z = np.abs(demand - supply) / spread
    expected = error - spread * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    row = {
        "markets": len(error),
        "bias": error.mean(),
        "mean_absolute_bias": np.abs(error).mean(),
        "mspe": np.mean(error**2),
        "expectation_bias": expected.mean(),
        "expectation_mspe": np.mean(expected**2),
    }
    return pd.DataFrame([row])


def _tables(model: Model, study: Study, fit: Fit) -> dict[str, pd.DataFrame]:
    method = study.settings.standard_errors
    known, errors = fit.uncertainty(method), np.sqrt(np.abs(np.diag(fit.covariance(method))))
    tables = {
        "coefficients": pd.DataFrame(
            {"name": fit.names, "estimate": fit.values, "std_error": errors}
        ),
        "elasticities": elasticity_table(study.sample, known),
    }
    if fit.likelihood is not None:
        groups = model.groups([] if model.year is None else [model.year])
        tables["totals"] = Excess(study.sample, known).totals(groups).filter(_TOTALS)
    if fit.test is not None:
        tables["tests"] = pd.DataFrame([likelihood_ratio(fit)])
    return tables
