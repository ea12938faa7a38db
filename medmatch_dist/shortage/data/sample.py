"""The arrays that one estimation uses, read from the markets' table and checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.design import INTERCEPT, DesignMatrix, table_design
from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import Factor, parse
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError
from medmatch_dist.shortage.data.quantity import QuantityScale, read_quantity
from medmatch_dist.shortage.spec import Estimate, Spec
from medmatch_dist.stats.dependence import dependent_columns, refuse_dependence

SIDES = "demand", "supply"
COLLINEAR = 1e-9  # the tolerance within which a term counts as a combination of others
_STEP = 1e-5  # of finite differences in the log of the wage


class Side(NamedTuple):
    """The equation of demand or of supply: ``(terms @ coefficients + error) / divisor + offset``.

    Attributes:
        names: Those of the terms.
        terms: (markets, terms).
        wage_slopes: The derivative of `terms` in the log of the wage.
        reads_wage: For each term, whether it depends on the wage.
        divisor, offset: 1 and 0 in every market, unless supply has a known elasticity.
    """

    names: list[str]
    terms: Floats
    wage_slopes: Floats
    reads_wage: np.ndarray
    divisor: Floats
    offset: Floats

    def take(self, rows: np.ndarray) -> "Side":
        return self._replace(
            terms=self.terms[rows],
            wage_slopes=self.wage_slopes[rows],
            divisor=self.divisor[rows],
            offset=self.offset[rows],
        )

    def keep_terms(self, positions: list[int]) -> "Side":
        return self._replace(
            names=[self.names[k] for k in positions],
            terms=self.terms[:, positions],
            wage_slopes=self.wage_slopes[:, positions],
            reads_wage=self.reads_wage[positions],
        )

    @property
    def wage_terms(self) -> dict[str, Floats]:
        """The terms that read the wage, by name."""
        return {self.names[k]: self.terms[:, k] for k in np.flatnonzero(self.reads_wage)}

    @property
    def exogenous_terms(self) -> dict[str, Floats]:
        """The other terms, by name."""
        return {self.names[k]: self.terms[:, k] for k in np.flatnonzero(~self.reads_wage)}

    def mean(self, coefficients: Floats) -> Floats:
        return self.terms @ coefficients / self.divisor + self.offset


class Control(NamedTuple):
    """The function of the wage, such as its log, whose first-stage residual both sides gain."""

    name: str
    values: Floats

    @property
    def term(self) -> str:
        """The name of that residual as a term."""
        return f"control({self.name})"


class Instruments(NamedTuple):
    """The regressors of the first stage. The intercept is the first column of `values`."""

    names: list[str]
    values: Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """The markets of one estimation.

    Attributes:
        is_published: Whether the likelihood is the paper's printed form, and not the exact one.
        sides: Demand and supply.
        indicators: (markets, indicators). If their mean is used, that is the only column.
        population: What divides excess demand in the indicators' equations. It is 1 by default.
        elasticity: Supply's elasticity in each market, if it is known in advance.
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
    scale: QuantityScale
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

    def with_independent_errors(self) -> "Sample":
        return replace(self, spec=self.spec.model_copy(update={"correlated_errors": False}))

    @property
    def is_weighted(self) -> bool:
        """Whether several indicators enter through one estimated index."""
        return self.spec.combine == "weights" and self.indicators.shape[1] > 1

    @property
    def is_joint(self) -> bool:
        """Whether several indicators have an equation each."""
        return self.indicators.shape[1] > 1 and not self.is_weighted

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether demand and supply span the same terms, so that they could trade places."""
        demand, supply = self.sides
        if self.elasticity is not None or len(demand.names) != len(supply.names):
            return False
        spanned = dependent_columns(np.hstack([demand.terms, supply.terms]), COLLINEAR)
        return len(spanned) == len(supply.names)

    @property
    def instruments(self) -> Instruments:
        """The terms of both sides that do not read the wage, less any that the others span."""
        terms: dict[str, Floats] = {INTERCEPT: np.ones(len(self))}
        for side in self.sides:
            terms |= side.exogenous_terms
        values = np.column_stack(list(terms.values()))
        spanned = dependent_columns(values, COLLINEAR)
        kept = [k for k in range(len(terms)) if k not in spanned]
        return Instruments([list(terms)[k] for k in kept], values[:, kept])


def wage_column(spec: Spec, table: Table) -> str | None:
    return spec.wage or if_present("wage", table)


def wage_factors(spec: Spec, wage: str | None) -> list[Factor]:
    """Each distinct function of the wage in the two formulas."""
    terms = [term for side in SIDES for term in parse(getattr(spec, side), f"spec.{side}")]
    return list(dict.fromkeys(f for term in terms for f in term if wage in f.columns))


def read_sample(table: Table, spec: Spec, settings: Estimate) -> Sample:
    """Evaluate the formulas. With a known elasticity, `spec.reference_wage` must be set."""
    sides, indicators = [], []
    population: Floats = np.ones(len(table))
    with ErrorCollector() as problems:
        with problems.noted():
            quantity, scale = read_quantity(table, spec, wage_column(spec, table))
        for name in SIDES:
            with problems.noted():
                sides.append(_read_side(table, spec, name))
        for name in spec.indicators:
            with problems.noted():
                indicators.append(table.numbers(name))
                if np.ptp(indicators[-1]) == 0:
                    problem = "a constant indicator says nothing of shortage. Remove it."
                    raise table.error(name, np.ones(len(table), dtype=bool), problem)
        if spec.population is not None:
            population = positive_column(table, spec.population) / spec.population_unit
    values = np.array(indicators).reshape(-1, len(table)).T
    if spec.combine == "mean" and indicators:
        values = values.mean(axis=1, keepdims=True)
    is_published, elasticity = settings.likelihood == "published", None
    if spec.supply_elasticity is not None:
        elasticity, sides[1] = _with_elasticity(
            table, spec, sides[1], quantity, scale, is_published
        )
    has_control = spec.first_stage is True and settings.method == "likelihood"
    return Sample(
        spec=spec,
        is_published=is_published,
        quantity=quantity,
        sides=(sides[0], sides[1]),
        indicators=values,
        population=population,
        elasticity=elasticity,
        scale=scale,
        control=_read_control(table, spec) if has_control else None,
    )


def check_sample(sample: Sample, source: str, method: str) -> None:
    """Refuse a sample that nothing could be estimated on. Errors call it `source`."""
    count = sum(len(side.names) + 1 for side in sample.sides)  # each side's terms and its sd
    if sample.control is not None:
        count += 2
    if sample.spec.correlated_errors and method == "likelihood":
        count += 1
    needed = 2 * (count + 2) if method == "likelihood" else count + 1
    if len(sample) < needed:
        raise InputError(
            f"{source} has too few rows to estimate on: {len(sample)}, and these formulas need at "
            f"least {needed}. Use fewer terms."
        )
    if np.ptp(sample.quantity) == 0:
        raise InputError(f"{source}: {sample.spec.quantity} never varies. Check spec.quantity.")
    with ErrorCollector() as problems:
        for name, side in zip(SIDES, sample.sides, strict=True):
            with problems.noted():
                refuse_dependence(side.terms, side.names, f"spec.{name}", COLLINEAR)
                with_quantity = np.column_stack([side.terms, sample.quantity])
                if len(side.names) in dependent_columns(with_quantity, COLLINEAR):
                    raise InputError(f"spec.{name} gives the quantity exactly. Remove that term.")
        shown = sample.spec.indicators if sample.indicators.shape[1] > 1 else ["the mean"]
        with_constant = np.column_stack([np.ones(len(sample)), sample.indicators])
        refuse_dependence(with_constant, ["a constant", *shown], "spec.indicators", COLLINEAR)
    if sample.is_symmetric and not (sample.indicators.size and method == "likelihood"):
        raise InputError(
            "spec.demand and spec.supply have the same terms, so nothing tells them apart. Give "
            "one a term of its own, or add an indicator."
        )


def positive_column(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    if (values <= 0).any():
        raise table.error(column, values <= 0, "at or below zero. Correct it, or remove the row.")
    return values


def _read_control(table: Table, spec: Spec) -> Control | None:
    """The wage in the form that the formulas give it, or its log if they have several forms."""
    wage = wage_column(spec, table)
    factors = wage_factors(spec, wage)
    if wage is None or not factors:
        return None
    if len(factors) > 1:
        return Control(f"log({wage})", np.log(positive_column(table, wage)))
    (factor,) = factors
    bound = BoundFactor(factor, table, {name: name for name in factor.columns})
    return Control(factor.text, bound.evaluate(factor.node))


def _read_side(table: Table, spec: Spec, name: str) -> Side:
    """Evaluate one side's formula, and its derivatives in the log of the wage."""

    def design_on(markets: Table) -> DesignMatrix:
        return table_design(markets, getattr(spec, name), f"spec.{name}")

    design, wage = design_on(table), wage_column(spec, table)
    reads_wage = np.array([wage in columns for columns in design.reads])
    slopes = 0 * design.values
    if wage is not None and reads_wage.any():
        low, high = (
            design_on(table.assign(wage, table.numbers(wage) * np.exp(h))) for h in (-_STEP, _STEP)
        )
        if low.names != design.names:
            raise InputError(f"spec.{name} treats {wage!r} as a category. Unset spec.wage.")
        below, above = design.values - low.values, high.values - design.values
        # A market that sits on a threshold, as of I(wage > 150), has a jump on one side of it.
        # Its slope is then taken from the other side alone.
        is_jump = np.abs(above - below) > 0.5 * np.maximum(np.abs(above), np.abs(below))
        lesser = np.where(np.abs(below) < np.abs(above), below, above)
        slopes = np.where(is_jump, lesser, (below + above) / 2) / _STEP
    divisor, offset = np.ones(len(table)), np.zeros(len(table))
    return Side(design.names, design.values, slopes, reads_wage, divisor, offset)


def _with_elasticity(
    table: Table,
    spec: Spec,
    supply: Side,
    quantity: Floats,
    scale: QuantityScale,
    is_published: bool,
) -> tuple[Floats, Side]:
    """The known elasticity in each market, and supply's equation with that elasticity in it.

    This is section 4.2, for any scale of the quantity. Supply's terms explain what supply would be
    at the reference wage::

        supply - response * slope = terms @ coefficients + error
        response = elasticity * log(wage / reference wage)

    The slope is supply's derivative in the log of people. So a level is multiplied by one less the
    response, and a log has the response taken off. In general the slope is replaced by its tangent
    at the observed quantity, ``scale.slope + scale.slope_change * (supply - quantity)``, which is
    exact in those two cases. Solving for supply then gives the side's divisor and offset.
    """
    given, wage = spec.supply_elasticity, wage_column(spec, table)
    assert given is not None and wage is not None and spec.reference_wage is not None
    if supply.reads_wage.any():
        raise InputError("spec.supply_elasticity stands in for the wage: take that out of supply.")
    elasticity = table.numbers(given) if isinstance(given, str) else np.full(len(table), given)
    response = elasticity * np.log(positive_column(table, wage) / spec.reference_wage)
    if np.isnan(scale.slope_change).any():
        raise InputError(
            f"spec.supply_elasticity is an elasticity of people, and {spec.quantity} cannot be "
            "turned back into them. Set spec.people to the part that counts them, which must occur "
            "once, or simplify spec.quantity."
        )
    if is_published:
        return elasticity, supply._replace(offset=response * scale.slope)
    divisor = 1 - response * scale.slope_change
    if (divisor <= 0).any():
        raise table.error(
            wage,
            divisor <= 0,
            "the elasticity times log(wage / reference) is 1 or more, where supply is unbounded. "
            "Bring spec.reference_wage nearer to these wages.",
        )
    offset = response * (scale.slope - scale.slope_change * quantity) / divisor
    return elasticity, supply._replace(divisor=divisor, offset=offset)
