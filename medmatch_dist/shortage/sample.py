"""The arrays of one estimation, from the markets' table."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.design import INTERCEPT, Design, table_design
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, Problems
from medmatch_dist.shortage.spec import Estimate, Spec
from medmatch_dist.stats.dependence import dependent_columns, refuse_dependence

SIDES = "demand", "supply"
COLLINEAR = 1e-9
_STEP = 1e-5  # in the log of the wage


class Side(NamedTuple):
    """One equation. Its quantity is ``(terms @ coefficients + error) / divisor + offset``.

    Attributes:
        slopes: The derivative of `terms` in the log of the wage.
        is_wage: For each term, whether it reads the wage.
    """

    names: list[str]
    terms: Floats
    slopes: Floats
    is_wage: np.ndarray
    divisor: Floats
    offset: Floats

    def take(self, rows: np.ndarray) -> "Side":
        arrays = self.terms[rows], self.slopes[rows], self.is_wage
        return Side(self.names, *arrays, self.divisor[rows], self.offset[rows])

    def keep(self, terms: list[int]) -> "Side":
        arrays = self.terms[:, terms], self.slopes[:, terms], self.is_wage[terms]
        return Side([self.names[k] for k in terms], *arrays, self.divisor, self.offset)

    def mean(self, coefficients: Floats) -> Floats:
        return self.terms @ coefficients / self.divisor + self.offset


@dataclass(frozen=True, eq=False)
class Sample:
    """Attributes: `indicators` is (markets, indicators), after any mean is taken.

    `elasticity` is supply's from a survey, if there is one.
    """

    spec: Spec
    is_published: bool
    quantity: Floats
    sides: tuple[Side, Side]
    indicators: Floats
    population: Floats
    elasticity: Floats | None

    def __len__(self) -> int:
        return len(self.quantity)

    def take(self, rows: np.ndarray) -> "Sample":
        return replace(
            self,
            quantity=self.quantity[rows],
            sides=(self.sides[0].take(rows), self.sides[1].take(rows)),
            indicators=self.indicators[rows],
            population=self.population[rows],
            elasticity=None if self.elasticity is None else self.elasticity[rows],
        )

    def without_indicators(self) -> "Sample":
        spec = self.spec.model_copy(update={"indicators": ()})
        return replace(self, spec=spec, indicators=self.indicators[:, :0])

    @property
    def is_weighted(self) -> bool:
        """Whether several indicators enter through one estimated index."""
        return self.spec.combine == "weights" and self.indicators.shape[1] > 1

    @property
    def is_symmetric(self) -> bool:
        """Whether demand and supply could trade places."""
        demand, supply = self.sides
        rank = len(demand.names) + len(supply.names)
        rank -= len(dependent_columns(np.hstack([demand.terms, supply.terms]), COLLINEAR))
        return self.elasticity is None and rank == len(demand.names) == len(supply.names)

    @property
    def instruments(self) -> tuple[list[str], Floats]:
        """Every term of either side that does not read the wage, once."""
        terms: dict[str, Floats] = {INTERCEPT: np.ones(len(self))}
        for side in self.sides:
            terms |= {side.names[k]: side.terms[:, k] for k in np.flatnonzero(~side.is_wage)}
        values = np.column_stack(list(terms.values()))
        spanned = dependent_columns(values, COLLINEAR)
        kept = [k for k in range(len(terms)) if k not in spanned]
        return [list(terms)[k] for k in kept], values[:, kept]


def wage_column(spec: Spec, table: Table) -> str | None:
    return spec.wage or if_present("wage", table)


def read_sample(table: Table, spec: Spec, settings: Estimate) -> Sample:
    """`spec.reference_wage` must be set if there is an elasticity."""
    sides, indicators = [], []
    population: Floats = np.ones(len(table))
    with Problems() as problems:
        with problems.noted():
            quantity = _expression(table, spec.quantity)
        for name in SIDES:
            with problems.noted():
                sides.append(_side(table, spec, name))
        for name in spec.indicators:
            with problems.noted():
                indicators.append(table.numbers(name))
                if np.ptp(indicators[-1]) == 0:
                    problem = "a constant indicator says nothing of shortage. Remove it."
                    raise table.error(name, np.ones(len(table), dtype=bool), problem)
        if spec.population is not None:
            population = positive(table, spec.population) / spec.population_unit
    values = np.array(indicators).reshape(-1, len(table)).T
    if spec.combine == "mean" and indicators:
        values = values.mean(axis=1, keepdims=True)
    is_published, elasticity = settings.likelihood == "published", None
    if spec.supply_elasticity is not None:
        elasticity, sides[1] = _with_elasticity(table, spec, sides[1], quantity, is_published)
    return Sample(
        spec, is_published, quantity, (sides[0], sides[1]), values, population, elasticity
    )


def check_sample(sample: Sample, source: str, method: str) -> None:
    """Refuse what no search could estimate."""
    count = sum(len(side.names) + 1 for side in sample.sides)
    needed = 2 * (count + 2) if method == "likelihood" else count + 1
    if len(sample) < needed:
        raise InputError(
            f"{source} has too few rows to estimate on: {len(sample)}, and these formulas need at "
            f"least {needed}. Use fewer terms."
        )
    if np.ptp(sample.quantity) == 0:
        raise InputError(f"{source}: {sample.spec.quantity} never varies. Check spec.quantity.")
    with Problems() as problems:
        for name, side in zip(SIDES, sample.sides, strict=True):
            with problems.noted():
                refuse_dependence(side.terms, side.names, f"spec.{name}", COLLINEAR)
                if len(side.names) in dependent_columns(
                    np.column_stack([side.terms, sample.quantity]), COLLINEAR
                ):
                    raise InputError(f"spec.{name} gives the quantity exactly. Remove that term.")
        shown = sample.spec.indicators if sample.indicators.shape[1] > 1 else ["the mean"]
        ones = np.column_stack([np.ones(len(sample)), sample.indicators])
        refuse_dependence(ones, ["a constant", *shown], "spec.indicators", COLLINEAR)
    if sample.is_symmetric and not (sample.indicators.size and method == "likelihood"):
        raise InputError(
            "spec.demand and spec.supply have the same terms, so nothing tells them apart. Give "
            "one a term of its own, or add an indicator."
        )


def positive(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    if (values <= 0).any():
        raise table.error(column, values <= 0, "at or below zero. Correct it, or remove the row.")
    return values


def _expression(table: Table, text: str) -> Floats:
    if text in table:
        return table.numbers(text)
    design = table_design(table, f"0 + {text}", "spec.quantity")
    if len(design.names) > 1:
        raise InputError("spec.quantity must be one column, or one expression such as log(fte).")
    return design.values[:, 0]


def _side(table: Table, spec: Spec, name: str) -> Side:
    def design(on: Table) -> Design:
        return table_design(on, getattr(spec, name), f"spec.{name}")

    found, wage = design(table), wage_column(spec, table)
    is_wage, slopes = np.array([wage in reads for reads in found.reads]), 0 * found.values
    if wage is not None and is_wage.any():
        low, high = (
            design(table.assign(wage, table.numbers(wage) * np.exp(h))) for h in (-_STEP, _STEP)
        )
        if low.names != found.names:
            raise InputError(f"spec.{name} treats {wage!r} as a category. Unset spec.wage.")
        slopes = (high.values - low.values) / (2 * _STEP)
    return Side(
        found.names, found.values, slopes, is_wage, np.ones(len(table)), np.zeros(len(table))
    )


def _with_elasticity(
    table: Table, spec: Spec, supply: Side, quantity: Floats, is_published: bool
) -> tuple[Floats, Side]:
    """Section 4.2: supply times ``1 - elasticity * log(wage / reference)`` is linear."""
    given, wage = spec.supply_elasticity, wage_column(spec, table)
    assert given is not None and wage is not None and spec.reference_wage is not None
    if supply.is_wage.any():
        raise InputError("spec.supply_elasticity stands in for the wage: take that out of supply.")
    elasticity = table.numbers(given) if isinstance(given, str) else np.full(len(table), given)
    response = elasticity * np.log(positive(table, wage) / spec.reference_wage)
    if is_published:
        return elasticity, supply._replace(offset=response * quantity)
    if (response >= 1).any():
        raise table.error(
            wage,
            response >= 1,
            "the elasticity times log(wage / reference) is 1 or more, where supply is unbounded. "
            "Bring spec.reference_wage nearer to these wages.",
        )
    return elasticity, supply._replace(divisor=1 - response)
