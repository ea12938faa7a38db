"""From the names in formulas to the tables' columns, and from terms to regressors."""

import ast
from collections.abc import Iterator
from functools import reduce

import numpy as np
import pandas as pd

from medmatch_dist import limits
from medmatch_dist.access.data.market import Expression, Regressor, Variable, variables_of
from medmatch_dist.access.data.routes import route_values
from medmatch_dist.access.data.sample import Role, Sample
from medmatch_dist.access.data.unread import warn_of_unread_columns
from medmatch_dist.access.spec import Spec
from medmatch_dist.arrays import Floats, Labels
from medmatch_dist.data.formulas.design import INTERCEPT, coded_terms
from medmatch_dist.data.formulas.distance import (
    Coordinate,
    check_coordinates,
    great_circle,
    refuse_exchanged_names,
)
from medmatch_dist.data.formulas.expression import BoundFactor, products, refuse_near_codes
from medmatch_dist.data.formulas.interactions import cell_filter
from medmatch_dist.data.formulas.parsing import FUNCTIONS, OPERATORS, Factor, compared_column
from medmatch_dist.data.table import Table, as_label, hint
from medmatch_dist.data.table.pairs import warn_of_no_route
from medmatch_dist.data.table.review import Comparison
from medmatch_dist.errors import ErrorCollector, InputError, listing, suggest

PAID_BY = Variable("physician", "(paid by)", True)
"""A copy of the payment model that only selects the revenue column.

A counterfactual can change it alone, and so change revenue but not the model's other effects.
"""


class Variables:
    """Finds the columns that formulas name, and reads each of them once.

    Text is held as numeric codes. All tables share one set of codes, so that their labels can be
    compared.
    """

    def __init__(self, sample: Sample, spec: Spec) -> None:
        self._sample, self._spec = sample, spec
        patients, physicians, pairs, distances = sample.tables
        self.tables: dict[Role, Table] = {"patient": patients, "physician": physicians}
        self.tables["pair"] = pairs.take(sample.usable_pairs)
        if distances is not None:
            self.tables["distance"] = distances
        self._codes: dict[str, float] = {}
        self._values: dict[Variable, Floats] = {}
        warn_of_unread_columns(sample, spec)

    def code(self, label: str) -> float:
        """The number that stands for a label. `label` is the inverse."""
        return self._codes.setdefault(label, float(len(self._codes)))

    def label(self, code: float) -> str:
        return list(self._codes)[int(code)]

    def labels(self, variable: Variable) -> Labels:
        column = self._sample.columns.payment_model if variable == PAID_BY else variable.column
        return self.tables[variable.role].labels(column)

    def values(self, variable: Variable, comparison: Comparison | None = None) -> Floats:
        """A variable's value in each row of its table. A pair marked as unavailable gets 0.

        See `Table.numbers` for `comparison`.
        """
        if variable not in self._values:
            if variable.is_label:
                rows, levels = pd.factorize(self.labels(variable), sort=True)
                values = np.array([self.code(level) for level in levels])[rows]
            else:
                values = self._numbers(variable, comparison)
            if variable.role == "pair":
                usable = self._sample.usable_pairs
                values, known = np.zeros(len(usable)), values
                values[usable] = known
            self._values[variable] = values
        return self._values[variable]

    def _numbers(self, variable: Variable, comparison: Comparison | None = None) -> Floats:
        sample, table, column = self._sample, self.tables[variable.role], variable.column
        if variable.role == "distance":
            return route_values(table, column, sample.columns, comparison)
        values = table.numbers(column, comparison)
        if variable.role == "pair":
            ends = sample.pair_type[sample.usable_pairs], sample.pair_physician[sample.usable_pairs]
            warn_of_no_route(table, column, values, *ends)
        return values

    def find(self, name: str, key: str) -> Variable:
        """The column that a name means. It may carry its table's role, as in ``patient.age``."""
        found = [
            Variable(role, column)
            for role, table in self.tables.items()
            for column in dict.fromkeys([name, name.removeprefix(f"{role}.")])
            if column in table
        ]
        if not found:
            tables = self.tables.values()
            where = " or ".join(table.source for table in tables)
            raise InputError(
                f"{key}: there is no column {name!r} in {where}. {hint(name, *tables)}"
            )
        if len(found) > 1 and not self._is_shared(name, found):
            raise InputError(
                f"{key}: more than one table has a column {name!r}. Write "
                f"{' or '.join(f'{variable.role}.{name}' for variable in found)}."
            )
        return found[0]

    def _is_shared(self, name: str, found: list[Variable]) -> bool:
        """Whether a column that is in several tables means the same in all of them.

        That is so if it joins the tables, or if it has a single value in each market.
        """
        sample = self._sample
        if name in (sample.columns.type, sample.columns.physician):
            return True
        labels = {key.role: self.tables[key.role].text(name) for key in found if key.role != "pair"}
        if name in sample.market_columns or labels.keys() != {"patient", "physician"}:
            return name in sample.market_columns
        return all(
            len({*labels["patient"][r.patient_rows], *labels["physician"][r.physician_rows]}) == 1
            for r in sample.layouts
        )

    def number(self, name: str, key: str) -> Expression:
        """The expression that a name stands for.

        That is a column, except for revenue under ``spec.revenue_by_model``, where it selects the
        patient's column for the physician's payment model.
        """
        by_model = self._spec.revenue_by_model
        if name != self._spec.revenue or not by_model:
            return self.find(name, key)
        paid, table = self.labels(PAID_BY), self.tables["physician"]
        if (unknown := ~np.isin(paid, list(by_model))).any():
            problem = f"spec.revenue_by_model lacks {paid[unknown][0]!r}. Add it there."
            raise table.error(self._sample.columns.payment_model, unknown, problem)
        parts: list[Expression] = [
            (np.multiply, (np.equal, PAID_BY, self.code(model)), self.revenue_under(model))
            for model in by_model
        ]
        return reduce(lambda total, part: (np.add, total, part), parts)

    def revenue_under(self, model: str) -> Variable:
        return self.find(self._spec.revenue_by_model[model], "spec.revenue_by_model")

    def regressors(self, formula: str, key: str) -> tuple[Regressor, ...]:
        """A formula's regressors, one for each coefficient. `key` names it in messages."""
        found = []
        with ErrorCollector() as problems:
            for term, omits, spanned in coded_terms(formula, key):
                with problems.noted():
                    expansions = [self._expand(factor, factor in omits, key) for factor in term]
                    full = {f: b for f in term if f not in omits and (b := self._bound(f, key))}
                    is_kept = cell_filter(term, full, spanned)
                    for pieces in products(expansions, 0, key):
                        if not is_kept(name for name, _ in pieces):
                            continue
                        name = ":".join(name for name, _ in pieces) or INTERCEPT
                        found.append(Regressor(name, tuple(value for _, value in pieces)))
        limits.check_terms(len(found), 0, key)
        return tuple(found)

    def levels(self, formula: str, key: str) -> Iterator[Regressor]:
        """An indicator for every level, even the reference, of each category that is a term."""
        for term, _, _ in coded_terms(formula, key):
            if len(term) == 1:
                for name, value in self._expand(term[0], False, key):
                    yield Regressor(name, (value,))

    def _bound(self, factor: Factor, key: str) -> BoundFactor | None:
        """The factor with its table, if it reads plain columns of only one."""
        if factor.kind == "same":
            return None
        expressions = [self.number(name, key) for name in factor.columns]
        found = [each for each in expressions if isinstance(each, Variable)]
        if len(found) < len(expressions) or len({variable.role for variable in found}) > 1:
            return None
        columns = {name: v.column for name, v in zip(factor.columns, found, strict=True)}
        return BoundFactor(factor, self.tables[found[0].role], columns)

    def _expand(self, factor: Factor, omit: bool, key: str) -> list[tuple[str, Expression]]:
        """A factor's columns, with their names. `omit` leaves out a category's reference level."""
        if factor.kind == "same":
            return [(factor.text, self._same(factor, key))]
        if bound := self._bound(factor, key):
            names = list(bound.expand(omit))
            if bound.is_category:
                labelled = self.find(factor.columns[0], key)._replace(is_label=True)
                kept = [level for level in bound.levels if not (omit and level == bound.reference)]
                codes = [(np.equal, labelled, self.code(level)) for level in kept]
                return list(zip(names, codes, strict=True))
        if factor.kind == "category":
            raise InputError(f"{key}: revenue is an amount, so it cannot be in {factor.text}.")
        return [(factor.text, self._expression(factor.node, key))]

    def _same(self, factor: Factor, key: str) -> Expression:
        first, second = (self.find(name, key)._replace(is_label=True) for name in factor.columns)
        values = [set(self.labels(variable)) for variable in (first, second)]
        if values[0].isdisjoint(values[1]):
            seen = " and ".join(listing(map(repr, sorted(each)), 3) for each in values)
            raise InputError(f"{key}: {factor.text} never holds ({seen}). Code both the same way.")
        refuse_near_codes(self.labels(first), self.labels(second), f"{key}: {factor.text}")
        return np.equal, first, second

    def _expression(
        self, node: ast.expr, key: str, comparison: Comparison | None = None
    ) -> Expression:
        """Translate a part of a factor, and check its columns. It may be a side of `comparison`."""
        match node:
            case ast.Name(name):
                expression = self.number(name, key)
                for variable in variables_of(expression):
                    if variable in self._values and not variable.is_label:
                        self._numbers(variable, comparison)  # checks it for this use as well
                    self.values(variable, comparison)
                return expression
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Compare(ast.Name(name), [op], [ast.Constant(str() as level)]):
                variable = self.find(name, key)._replace(is_label=True)
                if as_label(level) not in (known := set(self.labels(variable))):
                    advice = suggest(level, sorted(known))
                    raise InputError(f"{key}: no row holds {level!r} in {name!r}. {advice}")
                return OPERATORS[type(op)], variable, self.code(as_label(level))
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)], self._expression(operand, key)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                _, comparison = compared_column(node) or (None, None)
                sides = (self._expression(side, key, comparison) for side in (left, right))
                return OPERATORS[type(op)], *sides
            case ast.Call(ast.Name("distance"), arguments):
                written = list(map(ast.unparse, arguments))
                refuse_exchanged_names(written, f"{key}: in {ast.unparse(node)}")
                degrees = [self._expression(argument, key) for argument in arguments]
                check_coordinates(list(map(self._coordinate, degrees)))
                return great_circle, *degrees
            case ast.Call(ast.Name(function), [argument]):
                return FUNCTIONS[function], self._expression(argument, key)
        raise AssertionError(f"The parser let through {ast.dump(node)}")

    def _coordinate(self, argument: Expression) -> Coordinate | float | None:
        if isinstance(argument, Variable):
            table = self.tables[argument.role]
            return Coordinate(table, [argument.column], self._numbers(argument))
        match argument:
            case (np.negative, float() as number):
                return -number
        return argument if isinstance(argument, float) else None
