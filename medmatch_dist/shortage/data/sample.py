"""The arrays of one estimation, from the markets' table."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.design import INTERCEPT, Design, table_design
from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import Factor, parse
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, Problems
from medmatch_dist.shortage.data.quantity import Scale, read_quantity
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


class Control(NamedTuple):
    """The function of the wage whose first-stage residual joins both sides."""

    name: str
    values: Floats

    @property
    def term(self) -> str:
        return f"control({self.name})"


@dataclass(frozen=True, eq=False)
class Sample:
    """The markets of one estimation.

    Attributes:
        indicators: (markets, indicators), after any mean is taken.
        elasticity: Supply's from a survey, if there is one.
        scale: How the quantity depends on the number of people.
        control: Set if the likelihood has a control function.
    """

    spec: Spec
    is_published: bool
    quantity: Floats
    sides: tuple[Side, Side]
    indicators: Floats
    population: Floats
    elasticity: Floats | None
    scale: Scale
    control: Control | None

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
            scale=self.scale.take(rows),
            control=self.control and Control(self.control.name, self.control.values[rows]),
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


def wage_factors(spec: Spec, wage: str | None) -> list[Factor]:
    """Each distinct function of the wage in the two formulas."""
    terms = [term for side in SIDES for term in parse(getattr(spec, side), f"spec.{side}")]
    return list(dict.fromkeys(f for term in terms for f in term if wage in f.columns))


def read_sample(table: Table, spec: Spec, settings: Estimate) -> Sample:
    """`spec.reference_wage` must be set if there is an elasticity."""
    sides, indicators = [], []
    population: Floats = np.ones(len(table))
    with Problems() as problems:
        with problems.noted():
            quantity, scale = read_quantity(table, spec, wage_column(spec, table))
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
        elasticity, sides[1] = _with_elasticity(
            table, spec, sides[1], quantity, scale, is_published
        )
    has_control = spec.first_stage is True and settings.method == "likelihood"
    control = _control(table, spec) if has_control else None
    both = sides[0], sides[1]
    return Sample(
        spec, is_published, quantity, both, values, population, elasticity, scale, control
    )


def check_sample(sample: Sample, source: str, method: str) -> None:
    """Refuse what no search could estimate."""
    count = sum(len(side.names) + 1 + (sample.control is not None) for side in sample.sides)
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


def _control(table: Table, spec: Spec) -> Control | None:
    """The wage as the formulas have it or, if they have it in several forms, its log."""
    wage = wage_column(spec, table)
    factors = wage_factors(spec, wage)
    if wage is None or not factors:
        return None
    if len(factors) > 1:
        return Control(f"log({wage})", np.log(positive(table, wage)))
    (factor,) = factors
    bound = BoundFactor(factor, table, {name: name for name in factor.columns})
    return Control(factor.text, bound.evaluate(factor.node))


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
        below, above = found.values - low.values, high.values - found.values
        # A market that sits on a threshold, as of I(wage > 150), has a jump on one side of it.
        is_jump = np.abs(above - below) > 0.5 * np.maximum(np.abs(above), np.abs(below))
        lesser = np.where(np.abs(below) < np.abs(above), below, above)
        slopes = np.where(is_jump, lesser, (below + above) / 2) / _STEP
    return Side(
        found.names, found.values, slopes, is_wage, np.ones(len(table)), np.zeros(len(table))
    )


def _with_elasticity(
    table: Table, spec: Spec, supply: Side, quantity: Floats, scale: Scale, is_published: bool
) -> tuple[Floats, Side]:
    """Section 4.2, for any scale of the quantity.

    The terms explain supply at the reference wage. That is supply less ``response * scale.slope``,
    where the response is the elasticity times log(wage / reference). So a level is multiplied by
    one less the response, and a log has the response taken off. For a quantity such as
    ``log1p(fte)``, whose slope is not linear in it, the slope's tangent at the observed value is
    used.
    """
    given, wage = spec.supply_elasticity, wage_column(spec, table)
    assert given is not None and wage is not None and spec.reference_wage is not None
    if supply.is_wage.any():
        raise InputError("spec.supply_elasticity stands in for the wage: take that out of supply.")
    elasticity = table.numbers(given) if isinstance(given, str) else np.full(len(table), given)
    response = elasticity * np.log(positive(table, wage) / spec.reference_wage)
    if np.isnan(scale.bend).any():
        raise InputError(
            f"spec.supply_elasticity is an elasticity of people, and {spec.quantity} cannot be "
            "turned back into them. Set spec.people to the part that counts them, which must occur "
            "once, or simplify spec.quantity."
        )
    if is_published:
        return elasticity, supply._replace(offset=response * scale.slope)
    divisor = 1 - response * scale.bend
    if (divisor <= 0).any():
        raise table.error(
            wage,
            divisor <= 0,
            "the elasticity times log(wage / reference) is 1 or more, where supply is unbounded. "
            "Bring spec.reference_wage nearer to these wages.",
        )
    offset = response * (scale.slope - scale.bend * quantity) / divisor
    return elasticity, supply._replace(divisor=divisor, offset=offset)
