"""From the physicians' table to the arrays of their choices of a payment model (equation 13)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from medmatch_dist.access.data.market import Variable
from medmatch_dist.access.data.sample import MarketLayout, Sample
from medmatch_dist.access.data.term_counts import physicians_by_term
from medmatch_dist.access.data.variables import PAID_BY, Variables
from medmatch_dist.access.payment.ridge_logit import LogitFit, PaymentChoices, fit_choices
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
    """The data of the payment stage. Arrays have the physician-years, market after market.

    Attributes:
        choices: The physician-years whose previous payment model is known.
        names: The names of the logit's coefficients.
        penalties: Those to cross-validate, the largest first.
        rows: Each physician-year's row in the physicians' table, which has `size` rows.
        taste_terms: (physician-years, terms): what the taste for revenue depends on.
        physician: A number for each physician, the same in all her years.
        paid_by: Each physician-year's payment model.
        people_by_term: How many physicians determine the coefficients of each term.
    """

    choices: PaymentChoices
    names: list[str]
    penalties: Floats
    rows: Ints
    size: int
    taste_terms: Floats
    physician: Ints
    paid_by: Labels
    people_by_term: dict[str, float]

    def tastes(self, fit: LogitFit) -> Floats:
        """Each physician-year's taste for revenue: the common part plus her own effect."""
        common = self.taste_terms @ fit.coefficients[: self.taste_terms.shape[1]]
        return common + fit.effects[self.physician]

    def standardised(self, tastes: Floats) -> Floats:
        """Tastes scaled to mean 0 and variance 1, one for each row of the physicians' table."""
        whole = np.zeros(self.size)
        whole[self.rows] = (tastes - tastes.mean()) / (tastes.std() or 1.0)
        return whole

    def provisional_tastes(self) -> Floats:
        """Tastes at the middle penalty, so that formulas can be checked before cross-validation."""
        penalty = self.penalties[len(self.penalties) // 2]
        return self.standardised(self.tastes(fit_choices(self.choices, penalty)))


def payment_data(
    settings: Payment, spec: Spec, sample: Sample, variables: Variables, notes: list[str]
) -> PaymentData:
    if len(spec.revenue_by_model) < 2:
        raise InputError("[payment] compares revenues: give spec.revenue_by_model for each model.")
    if TASTE in sample.tables.physician:
        raise InputError(f"{sample.tables.physician.source} has a column {TASTE!r}. Rename it.")
    variables.number(spec.revenue, "payment")  # refuses a model that has no revenue column
    (base,) = market_names([settings.base], list(spec.revenue_by_model), "payment.base", "model")
    models = [base, *(model for model in spec.revenue_by_model if model != base)]
    rows = np.concatenate([layout.physician_rows for layout in sample.layouts])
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
    if never_chosen := set(range(len(models))) - set(chosen[known]):
        unused = min(never_chosen)
        raise InputError(
            f"No physician with a known earlier model chooses {models[unused]!r}. Give more years "
            "or payment.lagged, or remove it from spec.revenue_by_model."
        )

    gains = np.vstack([_gains(layout, sample, variables, models) for layout in sample.layouts])
    taste = table_design(table, settings.taste, "payment.taste")
    costs = table_design(table, settings.costs, "payment.costs")
    lags = [k for k in range(1, len(models)) if (last == k).any()]
    cost_terms = np.column_stack([costs.values, *(last == k for k in lags)])
    cost_names = [*costs.names, *(f"last[{models[k]}]" for k in lags)]
    # Each model but the base has its own coefficient on every cost term.
    own = np.eye(len(models) - 1)[None, :, :, None] * cost_terms[:, None, None, :]
    terms = np.concatenate(
        [gains[:, :, None] * taste.values[:, None, :], own.reshape(*gains.shape, -1)], axis=2
    )[known]
    names = [f"taste:{name}" for name in taste.names]
    names += [f"{model}:{name}" for model in models[1:] for name in cost_names]
    refuse_dependence(terms.reshape(-1, len(names)), names, "payment", 1e-7)
    penalties = np.unique(settings.penalties or _default_penalties(gains[known]))[::-1]
    choices = PaymentChoices(
        terms, gains[known], chosen[known], physician[known], physician.max() + 1
    )
    size = len(sample.tables.physician)
    named = zip([*taste.names, *cost_names], [*taste.values.T, *cost_terms.T], strict=True)
    counts = physicians_by_term({name: x[known] for name, x in named}, physician[known])
    return PaymentData(
        choices, names, penalties, rows, size, taste.values, physician, paid_by, counts
    )


def _default_penalties(gains: Floats) -> Floats:
    """Penalties over six orders of magnitude.

    At one end personal tastes move the log odds by about 0.03, and at the other by about 30.
    """
    return np.mean(gains**2) * np.logspace(-3, 3, 49)


def _gains(layout: MarketLayout, sample: Sample, variables: Variables, models: list[str]) -> Floats:
    """What each other model would pay a physician beyond the base, for each place of her capacity.

    Her patients are held as they are. The shape is (physicians, other models).
    """
    matches = np.where(layout.pair_rows >= 0, sample.matches[layout.pair_rows], 0.0)
    totals = []
    for model in models:
        variable = variables.revenue_under(model)
        if variable.role not in ("patient", "pair"):
            raise InputError(f"spec.revenue_by_model: {variable.column!r} must be the patients'.")
        at = layout.patient_rows[:, None] if variable.role == "patient" else layout.pair_rows
        totals.append((matches * variables.values(variable)[at]).sum(axis=0))
    return ((np.array(totals[1:]) - totals[0]) / sample.capacity[layout.physician_rows]).T


def _last_models(
    table: Table, settings: Payment, sample: Sample, paid_by: Labels, who: Ints, models: pd.Index
) -> Ints:
    """Each physician-year's previous model, as a position in `models`, or -1 if it is unknown."""
    if settings.lagged is not None:
        last = models.get_indexer(table.text(settings.lagged))
        if (wrong := (last < 0) & ~table.missing(settings.lagged)).any():
            raise table.error(settings.lagged, wrong, "not a key of spec.revenue_by_model.")
        return last
    years = np.concatenate([[r.year] * len(r.physician_rows) for r in sample.layouts])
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
    """The table with the number of other physicians nearby, and the means of their traits.

    A physician with nobody nearby gets her own traits as those means.
    """
    if settings.nearby_within is None:
        if settings.nearby:
            raise InputError("payment.nearby needs payment.nearby_within: add it.")
        return table
    if sample.tables.distance is None or not spec.distance:
        raise InputError("payment.nearby_within needs data.distances and spec.distance.")
    distance = variables.values(Variable("distance", spec.distance[0]))
    own = np.column_stack([np.ones(len(table)), *(table.numbers(c) for c in settings.nearby)])
    sums, first = np.zeros_like(own), 0
    for layout in sample.layouts:
        assert layout.distance_rows is not None
        distance_rows = layout.distance_rows[np.ix_(layout.office, layout.office)]
        near = (distance_rows >= 0) & (distance[distance_rows] <= settings.nearby_within)
        np.fill_diagonal(near, False)
        part, first = slice(first, first + len(near)), first + len(near)
        sums[part] = near @ own[part]
    table = table.assign("nearby_count", sums[:, 0])
    for k, column in enumerate(settings.nearby, 1):
        means = np.where(sums[:, 0] > 0, sums[:, k] / np.maximum(sums[:, 0], 1), own[:, k])
        table = table.assign(f"nearby_{column}", means)
    return table
