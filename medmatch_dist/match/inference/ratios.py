"""Ratios of utility parameters, from which the scale of utility cancels, and values in dollars."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.inference import warning_kinds as kinds
from medmatch_dist.match.inference.distribution import SamplingDistribution
from medmatch_dist.warning import CodedWarning


class Denominator(NamedTuple):
    """The parameter that a table of ratios divides by, and for a salary its unit in dollars."""

    position: int
    unit: float | None = None

    def rows(self, space: ParameterSpace) -> Ints:
        """The parameters that are divided by it."""
        return np.flatnonzero(
            space.in_utility_units & (np.arange(len(space.names)) != self.position)
        )


def ratio_tables(
    design: Design, salary_unit: float, fitted: SamplingDistribution
) -> tuple[dict[str, pd.DataFrame], list[CodedWarning]]:
    """The tables ``ratios`` and ``willingness_to_pay``, where they exist, and their warnings."""
    if fitted.space.in_utility_units.sum() < 2:
        return {}, []
    chosen, salary = design.position(design.relative_to), design.position(design.salary)
    denominators = {}
    if (position := _denominator(fitted, chosen)) is not None:
        denominators["ratios"] = Denominator(position)
    if salary is not None and fitted.values[salary] > 0:
        denominators["willingness_to_pay"] = Denominator(salary, salary_unit)
    tables = {name: _table(fitted, each) for name, each in denominators.items()}
    return tables, list(_warnings(design, fitted, denominators))


def denominators_of(
    tables: dict[str, pd.DataFrame], space: ParameterSpace, salary_unit: float
) -> dict[str, Denominator]:
    """What each of a result's tables of ratios divides by."""
    return {
        name: Denominator(space.names.index(tables[name]["relative_to"].iloc[0]), unit)
        for name, unit in (("ratios", None), ("willingness_to_pay", salary_unit))
        if name in tables
    }


def drawn_ratios(space: ParameterSpace, below: Denominator, sign: float, values: Floats) -> Floats:
    """The ratios at one draw of the parameters, where the estimate's denominator has this `sign`.

    A denominator that has lost that sign passed through zero, where a ratio is infinite. To divide
    by it regardless would put a finite end on an interval that has none.
    """
    signed = (np.where(space.is_sd, 1.0, sign) * values)[below.rows(space)]
    if sign * values[below.position] > 0:
        return (below.unit or 1.0) * signed / abs(values[below.position])
    return np.where(signed == 0, 0.0, np.copysign(np.inf, signed))


def in_dollars(utility: Floats, salary: Floats, unit: float) -> Floats:
    """Each draw's utility over its salary coefficient. It is infinite if that is not positive."""
    divisor = np.maximum(salary, 0.0).reshape(-1, *[1] * (utility.ndim - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(utility == 0, 0.0, unit * utility / divisor)


def _denominator(fitted: SamplingDistribution, chosen: int | None) -> int | None:
    """The parameter to divide by: `chosen`, or the first utility term of some weight.

    Always taking the weightiest would favour overestimates, and bias every ratio towards zero.
    """
    if chosen is not None and fitted.values[chosen] != 0:
        return chosen
    weight = fitted.space.utility_weights(np.where(fitted.separation.involved, 0.0, fitted.values))
    if (inside := weight * ~fitted.at_bound).any():
        weight = inside
    return int(np.argmax(weight > weight.max() / 4)) if weight.any() else None


def _table(fitted: SamplingDistribution, denominator: Denominator) -> pd.DataFrame:
    space, values, below = fitted.space, fitted.values, denominator.position
    rows = denominator.rows(space)
    numbers = fitted.ratios(rows, below, denominator.unit)
    is_stopped = fitted.at_bound & ~fitted.has_no_spread  # a spread's interval starts at zero
    is_known = space.fixed[rows] & (space.fixed[below] | (values[rows] == 0))
    separated = fitted.separation.involved
    numbers[separated[rows] | separated[below], 1:] = np.nan, -np.inf, np.inf
    numbers[fitted.at_bound[rows] | fitted.at_bound[below], 1] = np.nan
    numbers[is_known | is_stopped[rows] | is_stopped[below], 1:] = np.nan
    table = pd.DataFrame(numbers, columns=["estimate", "std_error", "lower", "upper"])
    table.insert(0, "name", [space.names[row] for row in rows])
    return table.assign(relative_to=space.names[below])


def _warnings(
    design: Design, fitted: SamplingDistribution, denominators: dict[str, Denominator]
) -> Iterator[CodedWarning]:
    names, salary = fitted.space.names, design.position(design.salary)
    used = denominators.get("ratios")
    if used and design.position(design.relative_to) not in (None, used.position):
        yield kinds.ZERO_DENOMINATOR(parameter=names[used.position])
    if salary is not None and fitted.values[salary] <= 0:
        yield kinds.SALARY_NOT_POSITIVE(salary=names[salary])
    elif salary is not None and design.salary_varies:
        yield kinds.DOLLAR_VARIES(salary=names[salary])
    for k in sorted({each.position for each in denominators.values()}):
        if not (fitted.separation.involved[k] or fitted.at_bound[k]) and fitted.is_near_zero(k):
            yield kinds.WEAK_DENOMINATOR(parameter=names[k])
