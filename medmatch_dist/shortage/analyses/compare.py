"""The estimators side by side, in sample and out of it (Tables 3 to 7, Figures 2 and 3)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import ndtr

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.formulas.condition import rows_meeting
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.runtime.pool import Task
from medmatch_dist.settings import Names
from medmatch_dist.shortage.analyses.context import ShortageContext
from medmatch_dist.shortage.analyses.maps import excess_figure, map_table, mean_over_years
from medmatch_dist.shortage.data.sample import COLLINEAR, Sample, Side
from medmatch_dist.shortage.data.wages import first_stage_coefficients, second_stage
from medmatch_dist.shortage.estimation.diagnostics import fit_warnings, forecast_warnings
from medmatch_dist.shortage.estimation.estimator import (
    FittedModel,
    NoInteriorMaximum,
    fit_model,
    maximise_likelihood,
)
from medmatch_dist.shortage.estimation.outcomes import (
    IN_PEOPLE,
    P_VALUES,
    ExcessDemand,
    elasticity_table,
)
from medmatch_dist.shortage.estimation.results import likelihood_ratio_table, with_p_values
from medmatch_dist.shortage.likelihood.parameters import Parameters
from medmatch_dist.shortage.model import EstimationSetup, Model, check_estimable
from medmatch_dist.shortage.people import of_groups, of_markets, of_named_groups
from medmatch_dist.shortage.warning_kinds.results import MODEL_LEFT_OUT
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.workflow.analysis import Caption, Findings, Simulation
from medmatch_dist.workflow.maps import WithMap
from medmatch_dist.workflow.people import RowGroups

_EXCESS_COLUMNS = ["excess_demand", "std_error", "lower", "upper"]
_TOTALS_COLUMNS = ["group", "in_shortage", *_EXCESS_COLUMNS, *map(IN_PEOPLE.get, _EXCESS_COLUMNS)]


class _Holdout(NamedTuple):
    """The markets of an out-of-sample forecast.

    Attributes:
        training: The setup without the held-out markets.
        held_out: Those markets, after any first stage that was estimated on the others.
        notes: They name the terms that the other markets cannot estimate, which both samples omit.
    """

    training: EstimationSetup
    held_out: Sample
    notes: list[str]


class _Map(NamedTuple):
    """Each market's latitude and longitude, and a flag for those that the map shows."""

    points: pd.DataFrame
    chosen: Flags


class CompareEstimators(WithMap):
    """Estimates the job's equations in several ways, and sets the results side by side.

    The table `compare` has a column of coefficients for each estimator. `compare_coefficients` adds
    their standard errors, `compare_totals` has excess demand, and `compare_elasticities` has the
    elasticities to the wage. `compare_tests` and `compare_correlation_tests` have the
    likelihood-ratio tests of the indicators and of correlated errors. `holdout` adds
    `compare_forecasts`, and coordinates add `compare_map`. It follows the paper's Tables 3 to 7,
    and Figures 2 and 3.
    """

    title = "Models side by side"
    captions: ClassVar = {
        "": Caption("Each model's coefficients."),
        "totals": Caption("Excess demand, with a 95% interval for its true value."),
        "elasticities": Caption("Elasticities to the wage."),
        "tests": Caption("Likelihood-ratio tests against Maddala and Nelson's model."),
        "correlation_tests": Caption(
            "Likelihood-ratio tests against independent errors of demand and supply."
        ),
        "forecasts": Caption(
            "Errors in the held-out markets' quantity, predicted as the lesser of mean demand and "
            "mean supply, from estimates on the other markets. The last two columns predict it as "
            "the mean of the lesser, which is what the model expects."
        ),
        "coefficients": Caption("The coefficients with their standard errors.", True),
        "map": Caption("The values on the map.", True),
    }

    kind: Literal["compare"] = "compare"
    models: Names = Field(
        default=(),
        description='The estimators to run. `"2sls"` and `"3sls"` assume equilibrium. '
        '`"maddala_nelson"` uses no indicator, and `"indicator x"` uses only the indicator '
        '`x`. `"mean"`, `"weights"` and `"joint"` combine several. `"independent"` and '
        '`"correlated"` are the job\'s model with those errors. `"published"` is the '
        "printed likelihood, with independent errors. The other likelihoods have the job's own "
        'errors. If you list none, all up to `"joint"` are run, with `"independent"` if the '
        "job's errors are correlated.",
    )
    holdout: str | None = Field(
        default=None,
        description="A condition, such as `year == 2013`, that selects markets whose quantities "
        "are forecast from estimates on the other markets. If you leave it out, there are no "
        "forecasts.",
    )
    map_where: str | None = Field(
        default=None,
        description="A condition that selects the rows for the map of each estimator's excess "
        "demand. A market is shown at its mean over the years that meet it. If you leave it "
        "out, all rows are used.",
    )

    def plan(self, model: Model) -> Simulation:
        setups, notes = self._setups(model)
        holdouts = {}
        if self.holdout is not None:
            is_held_out = rows_meeting(model.table, self.holdout, "analysis.holdout")
            for label, setup in setups.items():
                if _can_forecast(setup):
                    holdouts[label] = _hold_out(setup, is_held_out)
                    notes += holdouts[label].notes
        training = {_trained(label): holdout.training for label, holdout in holdouts.items()}
        for_workers = {self._setup_name(label): each for label, each in (setups | training).items()}
        points, map_notes = self.coordinates(model.table)
        chosen = np.ones(len(model.table), dtype=bool)
        if self.map_where is not None:
            chosen = rows_meeting(model.table, self.map_where, "analysis.map_where")
            if points is None and not map_notes:
                raise InputError(
                    "analysis.map_where needs a map. Name the markets' columns in "
                    "analysis.latitude and analysis.longitude."
                )
        mapped = None if points is None else _Map(points, chosen)
        compare = partial(self._compare, setups, holdouts, mapped, [*notes, *map_notes])
        return Simulation(compare, for_workers)

    def _setups(self, model: Model) -> tuple[dict[str, EstimationSetup], list[str]]:
        """Each estimator's setup by its label, and a note on each default one that is left out."""
        variants, setups, notes = _variants(model), {}, []
        on_request = {"published", "correlated"}
        if not model.sections.spec.correlated_errors:
            on_request.add("independent")
        defaults = [label for label in variants if label not in on_request]
        for label in self.models or defaults:
            if label not in variants:
                raise InputError(f"analysis.models has no {label!r}. {suggest(label, variants)}")
            spec, estimate = variants[label]
            try:
                setups[label] = model.variant(
                    spec, {"method": "likelihood", "start": {}} | estimate
                )
            except InputError as error:
                if self.models:
                    raise InputError(f"{label}: {error}") from None
                notes.append(f"{label} is left out. {error}")
        return setups, notes

    def _setup_name(self, label: str) -> str:
        """The name under which the workers hold a setup."""
        return f"{self.name} {label}"

    def _compare(
        self,
        setups: dict[str, EstimationSetup],
        holdouts: dict[str, _Holdout],
        mapped: _Map | None,
        notes: list[str],
        context: ShortageContext,
    ) -> Findings:
        findings = Findings(notes=list(notes))
        tables: dict[str, dict[str, pd.DataFrame]] = {}
        for label, setup in setups.items():
            tables[label] = {}
            try:
                fit = fit_model(setup, self._setup_name(label), partial(_run_tasks, context, label))
            except NoInteriorMaximum as error:
                findings.warnings.append(MODEL_LEFT_OUT(model=label, reason=error))
            else:
                tables[label] = _tables(context.model, setup, fit, mapped)
                findings.notes += [f"{label}: {warning}" for warning in fit_warnings(setup, fit)]
            if label in holdouts:
                try:
                    tables[label]["forecasts"] = self._forecast(label, holdouts[label], context)
                except NoInteriorMaximum as error:
                    findings.warnings.append(MODEL_LEFT_OUT(model=_trained(label), reason=error))
        findings.tables = self._side_by_side(tables)
        findings.people |= self._people(context.model, findings.tables, mapped)
        if "map" in findings.tables:
            where = "" if self.map_where is None else f", where {self.map_where}"
            caption = (
                f"Each model's expected excess demand{where}. A market that has several years "
                "there is shown at their mean."
            )
            figure = {"kind": "map", "table": "map", "group": "model", "caption": caption}
            findings.figures.append(figure | excess_figure(findings.tables["map"]))
        return findings

    def _people(
        self, model: Model, tables: dict[str, pd.DataFrame], mapped: _Map | None
    ) -> dict[str, list[RowGroups]]:
        people = {}
        if "totals" in tables:
            people["totals"] = of_named_groups(model, tables["totals"], model.groups_by_year())
        if "map" in tables and mapped is not None:
            people["map"] = of_markets(model, tables["map"], mapped.chosen)
        if "forecasts" in tables:
            held_out = [rows_meeting(model.table, self.holdout, "analysis.holdout")]
            spreads = "mean_absolute_bias", "mspe", "expectation_mspe"
            people["forecasts"] = of_groups(
                model, held_out * len(tables["forecasts"]), spreads=spreads
            )
        return people

    def _forecast(self, label: str, holdout: _Holdout, context: ShortageContext) -> pd.DataFrame:
        run_tasks = partial(_run_tasks, context, _trained(label))
        fit = maximise_likelihood(holdout.training, self._setup_name(_trained(label)), run_tasks)
        assert fit.likelihood is not None
        errors, own = (_forecast_errors(s, fit) for s in (holdout.held_out, fit.likelihood.sample))
        context.warnings += forecast_warnings(label, errors, own, len(fit.names))
        return errors

    def _side_by_side(self, tables: dict[str, dict[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
        """Stack the estimators' tables, given by label and then by suffix.

        The main table has a column of coefficients for each estimator.
        """
        parts: dict[str, list[pd.DataFrame]] = {suffix: [] for suffix in self.captions}
        estimates = {}
        for label, own in tables.items():
            if "coefficients" in own:
                estimates[label] = own["coefficients"].set_index("name")["estimate"]
            for suffix, table in own.items():
                table.insert(0, "model", label)
                parts[suffix].append(table)
        if estimates:
            parts[""] = [pd.concat(estimates, axis=1).rename_axis("name").reset_index()]
        return {
            suffix: pd.concat(each, ignore_index=True) for suffix, each in parts.items() if each
        }


def _trained(label: str) -> str:
    """The label of an estimator's fit without the held-out markets."""
    return f"{label}, trained"


def _run_tasks(
    context: ShortageContext, label: str, stage: str, tasks: Sequence[Task]
) -> list[Floats]:
    return context.collect(tasks, "fits", label, stage)


def _variants(model: Model) -> dict[str, tuple[dict[str, Any], dict[str, Any]]]:
    """For each estimator's label, the keys that it changes in ``[spec]`` and in ``[estimate]``."""
    spec, search = model.sections.spec, {"starts": model.sections.estimate.starts or 1}
    variants: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "2sls": ({"indicators": ()}, {"method": "2sls"}),
        "3sls": ({"indicators": ()}, {"method": "3sls"}),
        "maddala_nelson": ({"indicators": ()}, search),
    }
    variants |= {f"indicator {name}": ({"indicators": (name,)}, search) for name in spec.indicators}
    if len(spec.indicators) > 1:
        variants |= {how: ({"combine": how}, search) for how in ("mean", "weights", "joint")}
    variants["independent"] = {"correlated_errors": False}, search
    variants["correlated"] = {"correlated_errors": True}, search
    if spec.indicators:
        variants["published"] = {"correlated_errors": False}, search | {"likelihood": "published"}
    return variants


def _can_forecast(setup: EstimationSetup) -> bool:
    """With a known elasticity, the published form's offset holds the quantity to be predicted."""
    uses_quantity = setup.sample.is_published and setup.sample.elasticity is not None
    return setup.settings.method == "likelihood" and not uses_quantity


def _hold_out(setup: EstimationSetup, is_held_out: Flags) -> _Holdout:
    if is_held_out.all():
        raise InputError("analysis.holdout leaves no market to estimate on. Narrow it.")
    sides, notes = [], []
    for side in setup.sample.sides:
        lost = dependent_columns(side.terms[~is_held_out], COLLINEAR)
        sides.append(side.keep_terms([k for k in range(len(side.names)) if k not in lost]))
        if lost:
            names = listing(side.names[k] for k in lost)
            notes.append(f"The other markets cannot estimate {names}: forecasts omit it.")
    sample = replace(setup.sample, sides=(sides[0], sides[1]))
    training = replace(setup, sample=sample).take(~is_held_out)
    check_estimable(training.sample, setup.settings, "What analysis.holdout leaves")
    if sample.spec.first_stage:
        sample = second_stage(sample, first_stage_coefficients(sample, ~is_held_out))
    return _Holdout(training, sample.take(is_held_out), notes)


def _forecast_errors(sample: Sample, fit: FittedModel) -> pd.DataFrame:
    """One row on the errors of two forecasts: the lesser of the means, and the mean of the lesser.

    For normal sides, the second is below the first by ``sd * (phi(z) - z * Phi(-z))``
    (Clark, 1961). Here sd is that of excess demand, and z is the means' distance over sd.
    """
    parameters = Parameters.from_vector(fit.values, sample)
    demand, supply = map(Side.mean, sample.sides, parameters.coefficients)
    error = np.minimum(demand, supply) - sample.quantity
    demand_sd, supply_sd = parameters.sds[0], parameters.sds[1] / sample.sides[1].divisor
    correlation = parameters.correlation.sum()  # zero if the errors are independent
    sd = np.hypot(demand_sd - correlation * supply_sd, supply_sd * np.sqrt(1 - correlation**2))
    z = np.abs(demand - supply) / sd
    expectation_error = error - sd * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    row = {
        "markets": len(error),
        "bias": error.mean(),
        "mean_absolute_bias": np.abs(error).mean(),
        "mspe": np.mean(error**2),
        "expectation_bias": expectation_error.mean(),
        "expectation_mspe": np.mean(expectation_error**2),
    }
    return pd.DataFrame([row])


def _tables(
    model: Model, setup: EstimationSetup, fit: FittedModel, mapped: _Map | None
) -> dict[str, pd.DataFrame]:
    """One estimator's tables in sample, by their suffix."""
    method = setup.settings.standard_errors
    uncertainty = fit.uncertainty(method)
    coefficients = {
        "name": fit.names,
        "estimate": fit.values,
        "std_error": fit.standard_errors(method),
    }
    tables = {
        "coefficients": with_p_values(pd.DataFrame(coefficients), fit),
        "elasticities": elasticity_table(setup.sample, uncertainty),
    }
    if fit.likelihood is not None:
        excess = ExcessDemand(setup.sample, uncertainty, setup.groupings)
        tables["totals"] = excess.totals(model.groups_by_year()).filter(
            [*_TOTALS_COLUMNS, *P_VALUES]
        )
        if mapped is not None:
            markets = excess.markets(model.ids)
            value = excess_figure(markets)["value"]
            placed = map_table(model, mapped.points, markets[[value]])
            tables["map"] = mean_over_years(placed, value, mapped.chosen)
    if fit.restricted is not None:
        tables["tests"] = likelihood_ratio_table(fit, fit.restricted, setup)
    if fit.independent is not None:
        tables["correlation_tests"] = likelihood_ratio_table(fit, fit.independent, setup)
    return tables
