"""Notes and warnings on a specification, which are known before any search."""

import ast

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.data.numerals import plain_numbers
from medmatch_dist.data.table import Table
from medmatch_dist.errors import listing
from medmatch_dist.shortage.data.sample import Sample, wage_column, wage_factors
from medmatch_dist.shortage.data.survey import Responses
from medmatch_dist.shortage.spec import Estimate
from medmatch_dist.shortage.warning_kinds import data as kinds
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import Findings

_SD_RATIO = 10.0  # an indicator that varies this many times as much as another decides their mean
_LARGE_WEIGHT = 10.0  # a weight that is this many times the mean earns a warning


def nonresponse_findings(responses: Responses, settings: Estimate) -> Findings:
    """The tables that describe the weights for non-response, and what their reader should know."""
    if responses.response_model is None:
        return Findings()
    coefficients, notes = responses.response_model.table(responses.years)
    summary, largest = responses.weight_summary()
    tables = {"response_model": coefficients, "response_weights": summary}
    if responses.years == [""]:
        tables = {name: table.drop(columns="year") for name, table in tables.items()}
    if settings.standard_errors == "bootstrap":
        error = "Each bootstrap replicate fits that logit again, so the errors include its own."
    else:
        error = (
            "The standard errors take these weights as known, and leave out the logit's own error. "
            'Set estimate.standard_errors = "bootstrap" to include it.'
        )
    how = "Each respondent's weight is divided by her probability of answering, from a logit."
    findings = Findings(tables, notes=[f"{how} {error}", *notes])
    if largest > _LARGE_WEIGHT:
        findings.warnings.append(kinds.LARGE_SURVEY_WEIGHT(ratio=largest))
    return findings


def spec_notes(sample: Sample) -> list[str]:
    spec, scale, notes = sample.spec, sample.scale, []
    if scale.is_transformed:
        notes.append(
            f"Excess demand is in the units of {spec.quantity}, whose sum over markets may mean "
            f"little. Elasticities, and the columns with 'people' in their names, are of "
            f"{scale.name}."
        )
    if spec.correlated_errors:
        notes.append(
            "Demand and supply are never seen together, so the correlation of their errors rests "
            "on those being normal. Heavy tails can pass for a correlation."
        )
    if sample.control is not None:
        notes.append(
            f"Demand and supply each have one more term, {sample.control.term}. It is the residual "
            f"of {sample.control.name} on all terms that do not read the wage, and its "
            "coefficients are zero if wages are exogenous."
        )
    return notes


def spec_warnings(table: Table, sample: Sample, method: str) -> list[CodedWarning]:
    spec, scale, wage = sample.spec, sample.scale, wage_column(sample.spec, table)
    warnings = [] if scale.warning is None else [scale.warning]
    if spec.first_stage == "fitted":
        warnings.append(kinds.FITTED_WAGES())
    if scale.operations is not None and spec.people is None:
        warnings += _logged_column_warnings(table, scale.name, scale.people, "quantity")
    factors = wage_factors(spec, wage)
    if wage is not None and (factors or spec.supply_elasticity is not None):
        warnings += _logged_column_warnings(table, wage, table.numbers(wage), "wage")
    jumps = [f.text for f in factors if any(isinstance(n, ast.Compare) for n in ast.walk(f.node))]
    if jumps:
        warnings.append(kinds.WAGE_JUMPS(terms=listing(jumps)))
    if method == "likelihood" and sample.indicators.size:
        warnings += _indicator_warnings(table, sample)
    return warnings


def _indicator_warnings(table: Table, sample: Sample) -> list[CodedWarning]:
    spec, scale, warnings = sample.spec, sample.scale, []
    per_person = scale.slope[scale.people > 0] / scale.people[scale.people > 0]
    if spec.population and scale.is_transformed and _varies(per_person):
        warnings.append(
            kinds.RELATIVE_EXCESS(
                quantity=spec.quantity, population=spec.population, count=scale.name
            )
        )
    sds = {name: table.numbers(name).std() for name in spec.indicators}
    if spec.combine == "mean" and max(sds.values()) > _SD_RATIO * min(sds.values()):
        warnings.append(
            kinds.DOMINANT_INDICATOR(indicator=max(sds, key=sds.__getitem__), ratio=_SD_RATIO)
        )
    return warnings


def _as_numbers(column: pd.Series) -> Floats:
    """The column's plain numbers, with NaN for any other cell."""
    if (plain := plain_numbers(column)) is not None:
        return plain
    return pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)


def _varies(values: Floats) -> bool:
    return bool(np.ptp(values) > 1e-9 * values.max())


def _logged_column_warnings(
    table: Table, name: str, values: Floats, keys: str
) -> list[CodedWarning]:
    """Warn of a column that the user seems to have logged, as it would be taken for a level.

    The signs are negative values, or an almost perfect correlation with the log of another column.
    """
    if (values < 0).any():
        return [kinds.LOGGED_COLUMN(column=name, sign="negative", keys=keys)]
    for other, column in table.frame.items():
        if not (_as_numbers(column.head(100)) > 0).all():  # saves parsing a long column of text
            continue
        cells = _as_numbers(column)
        if np.isfinite(cells).all() and (cells > 0).all() and np.ptp(cells) and np.ptp(values):
            _, log_misfit, level_misfit = 1 - np.corrcoef([values, np.log(cells), cells])[0]
            if log_misfit < min(1e-4, level_misfit / 100) and level_misfit > 1e-9:
                return [kinds.LOGGED_COLUMN(column=name, sign="log", other_column=other, keys=keys)]
    return []
