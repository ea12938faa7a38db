"""The choice of a payment model (equation 13), as arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from medmatch_dist.access.data.market import Variable
from medmatch_dist.access.data.sample import Roster, Sample
from medmatch_dist.access.data.variables import PAID_BY, Variables
from medmatch_dist.access.payment.ridge_logit import Choices, fit_choices
from medmatch_dist.access.spec import Payment, Spec
from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.roles import market_names
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.stats.dependence import refuse_dependence

TASTE = "taste_for_revenue"


@dataclass(frozen=True, eq=False)
class PaymentData:
    """Physician-years, in the order of the markets' arrays.

    Attributes:
        choices: Those whose last payment model is known.
        rows: Each one's row in the physicians' table, of which there are `size`.
        taste_terms: (physician-years, terms): what the taste for revenue depends on.
        physician: Each one's code.
    """

    choices: Choices
    names: list[str]
    penalties: Floats
    rows: Ints
    size: int
    taste_terms: Floats
    physician: Ints
    paid_by: Labels

    def tastes(self, coefficients: Floats, effects: Floats) -> Floats:
        common = self.taste_terms @ coefficients[: self.taste_terms.shape[1]]
        return common + effects[self.physician]

    def standardised(self, tastes: Floats) -> Floats:
        """For each row of the physicians' table."""
        whole = np.zeros(self.size)
        whole[self.rows] = (tastes - tastes.mean()) / (tastes.std() or 1.0)
        return whole

    def provisional(self) -> Floats:
        """At the middle penalty, to check the formulas with."""
        penalty = self.penalties[len(self.penalties) // 2]
        return self.standardised(self.tastes(*fit_choices(self.choices, penalty)[:2]))


def payment_data(
    settings: Payment, spec: Spec, sample: Sample, variables: Variables, notes: list[str]
) -> PaymentData:
    if len(spec.revenue_by_model) < 2:
        raise InputError("[payment] compares revenues: give spec.revenue_by_model for each model.")
    if TASTE in sample.tables.physician:
        raise InputError(f"{sample.tables.physician.source} has a column {TASTE!r}. Rename it.")
    variables.number(spec.revenue, "payment")
    (base,) = market_names([settings.base], list(spec.revenue_by_model), "payment.base", "model")
    models = [base, *(model for model in spec.revenue_by_model if model != base)]
    rows = np.concatenate([roster.physician_rows for roster in sample.rosters])
    table = _with_neighbours(sample.tables.physician.take(rows), settings, spec, sample, variables)
    paid_by, index = variables.labels(PAID_BY)[rows], pd.Index(models)
    physician = pd.factorize(sample.physician_ids[rows], sort=True)[0]
    last = _last_models(table, settings, sample, paid_by, physician, index)
    known = last >= 0
    if not known.all():
        notes.append(
            f"{(~known).sum():,} of {len(rows):,} physician-years have no earlier payment model, "
            "and are not among the choices. They still get a taste for revenue."
        )
    chosen = index.get_indexer(paid_by)
    for unused in set(range(len(models))) - set(chosen[known]):
        raise InputError(
            f"No physician with a known earlier model chooses {models[unused]!r}. Give more years "
            "or payment.lagged, or remove it from spec.revenue_by_model."
        )

    gains = np.vstack([_gains(roster, sample, variables, models) for roster in sample.rosters])
    taste = table_design(table, settings.taste, "payment.taste")
    costs = table_design(table, settings.costs, "payment.costs")
    lags = [k for k in range(1, len(models)) if (last == k).any()]
    fixed = np.column_stack([costs.values, *(last == k for k in lags)])
    fixed_names = [*costs.names, *(f"last[{models[k]}]" for k in lags)]
    own = np.eye(len(models) - 1)[None, :, :, None] * fixed[:, None, None, :]
    terms = np.concatenate(
        [gains[:, :, None] * taste.values[:, None, :], own.reshape(*gains.shape, -1)], axis=2
    )[known]
    names = [f"taste:{name}" for name in taste.names]
    names += [f"{model}:{name}" for model in models[1:] for name in fixed_names]
    refuse_dependence(terms.reshape(-1, len(names)), names, "payment", 1e-7)
    penalties = np.array(settings.penalties) if settings.penalties else _grid(gains[known])
    choices = Choices(terms, gains[known], chosen[known], physician[known], physician.max() + 1)
    size = len(sample.tables.physician)
    return PaymentData(
        choices, names, np.unique(penalties)[::-1], rows, size, taste.values, physician, paid_by
    )


def _grid(gains: Floats) -> Floats:
    """From tastes whose spread moves the log odds by 0.03, to one that moves them by 30."""
    return np.mean(gains**2) * np.logspace(-3, 3, 49)


def _gains(roster: Roster, sample: Sample, variables: Variables, models: list[str]) -> Floats:
    """(physicians, other models): revenue for each place over the base, with the same patients."""
    matches = np.where(roster.pair_rows >= 0, sample.matches[roster.pair_rows], 0.0)
    totals = []
    for model in models:
        variable = variables.revenue_under(model)
        if variable.role not in ("patient", "pair"):
            raise InputError(f"spec.revenue_by_model: {variable.column!r} must be the patients'.")
        at = roster.patient_rows[:, None] if variable.role == "patient" else roster.pair_rows
        totals.append((matches * variables.values(variable)[at]).sum(axis=0))
    return ((np.array(totals[1:]) - totals[0]) / sample.capacity[roster.physician_rows]).T


def _last_models(
    table: Table, settings: Payment, sample: Sample, paid_by: Labels, who: Ints, models: pd.Index
) -> Ints:
    """Each one's position in `models`, or -1 where it is unknown."""
    if settings.lagged is not None:
        last = models.get_indexer(table.text(settings.lagged))
        if (wrong := (last < 0) & ~table.missing(settings.lagged)).any():
            raise table.error(settings.lagged, wrong, "not a key of spec.revenue_by_model.")
        return last
    years = np.concatenate([[r.year] * len(r.physician_rows) for r in sample.rosters])
    if not all(year.isdecimal() for year in set(years)):
        raise InputError("[payment] needs whole years in a year column, or else payment.lagged.")
    index = pd.MultiIndex.from_arrays([who, years.astype(int)])
    if (twice := index.duplicated(keep=False)).any():
        problem = "a physician is in two markets in one year. Give payment.lagged."
        raise table.error(sample.columns.physician, twice, problem)
    before = index.get_indexer(pd.MultiIndex.from_arrays([who, years.astype(int) - 1]))
    return np.where(before >= 0, models.get_indexer(paid_by)[before], -1)


def _with_neighbours(
    table: Table, settings: Payment, spec: Spec, sample: Sample, variables: Variables
) -> Table:
    """The number of other physicians nearby, and their means. Alone, a physician has her own."""
    if settings.nearby_within is None:
        if settings.nearby:
            raise InputError("payment.nearby needs payment.nearby_within: add it.")
        return table
    if sample.tables.distance is None or not spec.distance:
        raise InputError("payment.nearby_within needs data.distances and spec.distance.")
    distance = variables.values(Variable("distance", spec.distance[0]))
    own = np.column_stack([np.ones(len(table)), *(table.numbers(c) for c in settings.nearby)])
    sums, first = np.zeros_like(own), 0
    for roster in sample.rosters:
        assert roster.distance_rows is not None
        ways = roster.distance_rows[np.ix_(roster.office, roster.office)]
        near = (ways >= 0) & (distance[ways] <= settings.nearby_within)
        np.fill_diagonal(near, False)
        part, first = slice(first, first + len(near)), first + len(near)
        sums[part] = near @ own[part]
    table = table.assign("nearby_count", sums[:, 0])
    for k, column in enumerate(settings.nearby, 1):
        means = np.where(sums[:, 0] > 0, sums[:, k] / np.maximum(sums[:, 0], 1), own[:, k])
        table = table.assign(f"nearby_{column}", means)
    return table
