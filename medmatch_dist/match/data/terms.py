"""Evaluates the formulas of the match model over the residents' and the programs' tables.

A formula is a sum of *terms*, and a term is a product of *factors*, such as ``rural:rural_born``. A
term gives one `Column` for each coefficient, so a category gives several. Each factor reads one
*side*, the residents or the programs, with two exceptions. same() compares a column of each. A
*pair factor* is any other that depends on both, such as ``abs(east - born)`` or a column of the
pairs table, and the package `pairs` evaluates it.

A column is never multiplied out over all pairs. It is kept as a resident's factor, a program's
factor, the codes that same() compares and a pair factor, and the simulation relies on that form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.checks.collector import warn
from medmatch_dist.data.formulas.expression import BoundFactor, products, refuse_near_codes
from medmatch_dist.data.formulas.interactions import cell_filter
from medmatch_dist.data.formulas.parsing import Factor, Term, parse, term_name
from medmatch_dist.data.table import Table, hint
from medmatch_dist.errors import ErrorCollector, InputError
from medmatch_dist.match.data.pairs.choices import Choices
from medmatch_dist.match.data.pairs.expression import BoundPairFactor, Reference, Source
from medmatch_dist.match.data.pairs.factor import PairFactor
from medmatch_dist.match.data.warning_kinds import SHARED_NAME
from medmatch_dist.match.data.years import BoundMean, Years
from medmatch_dist.match.model.layout import Factors

Side = Literal["resident", "program"]
SIDES: tuple[Side, Side] = ("resident", "program")
CandidateSides = Callable[[Term, Factor], Sequence[Side]]  # the tables that a factor may read
# One column of one factor: its side or "pair", its name, and its values or its expression.
FactorColumn = tuple[str, str, Any]


@dataclass(frozen=True, eq=False)
class SideFactor:
    """The product of a column's factors from one side, with a value for each row of that table.

    If the column has no factor from that side, the name is empty and the values are 1.
    """

    name: str
    values: Floats


@dataclass(frozen=True, eq=False)
class PlaceKeys:
    """Codes for residents and programs that are equal where all of a term's same() factors hold.

    What same() compares is called a *place*, as it is usually one, such as a state. The programs
    have it in their `program_columns`.
    """

    name: str
    resident_keys: Ints
    program_keys: Ints
    program_columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Column:
    """What one coefficient multiplies: ``resident[i] * program[j] * (same place) * pair[i, j]``.

    `term` is the formula's term that it came from. `place` is None if that has no same(), and
    `pair` is None if it has no pair covariate.
    """

    name: str
    term: Term
    resident: SideFactor
    program: SideFactor
    place: PlaceKeys | None
    pair: PairFactor | None = None

    @property
    def factors(self) -> Factors:
        parts = self.resident, self.program, self.place, self.pair
        return Factors(*(part.name if part else "" for part in parts))

    @property
    def reads(self) -> set[str]:
        """The names of the table columns that it moves with, less any prefix ``program.``."""
        moving = (factor for factor in self.term if factor.kind != "mean")
        return {name.removeprefix("program.") for factor in moving for name in factor.columns}

    @property
    def columns(self) -> set[str]:
        """Those, and any whose mean over the years it holds."""
        return {name.removeprefix("program.") for factor in self.term for name in factor.columns}

    def at(self, residents: Ints, programs: Ints) -> Floats:
        """Multiply it out, for each resident's row with the program's row in the same position."""
        values = self.resident.values[residents] * self.program.values[programs]
        if place := self.place:
            values = values * (place.resident_keys[residents] == place.program_keys[programs])
        return values * self.pair.at(residents, programs) if self.pair else values


@dataclass(frozen=True, eq=False)
class Tables:
    """The two tables that formulas read. `choices` holds any tables of pairs.

    `years` describes these programs, and then those of the estimation, for ``mean_over_years()``.
    """

    residents: Table
    programs: Table
    market_column: str | None = None
    program_column: str = "program"
    choices: Choices = field(default_factory=Choices)
    years: tuple[Years, Years] | None = None

    def table(self, side: Side) -> Table:
        return self.residents if side == "resident" else self.programs

    def one_sided(
        self, formula: str, key: str, side: Side, choice: bool = True
    ) -> dict[str, Floats]:
        """Evaluate a formula over one side's table, and return each column's values by name."""
        columns = self.side_columns(formula, key, side, choice)
        return {column.name: getattr(column, side).values for column in columns}

    def side_columns(self, formula: str, key: str, side: Side, choice: bool = True) -> list[Column]:
        """Evaluate a formula over one side's table. `key` names its setting in error messages."""
        terms = _terms(formula, key)
        if any(factor.kind == "same" for term in terms for factor in term):
            raise InputError(f"{key}: same() compares two tables. It belongs in spec.utility.")
        return self._columns(terms, key, lambda term, factor: [side], choice)

    def two_sided(self, formula: str, key: str) -> list[Column]:
        """Evaluate a utility formula, whose terms may read both tables."""
        return self._columns(_terms(formula, key, has_years=True), key, self._candidate_sides)

    def _candidate_sides(self, term: Term, factor: Factor) -> Sequence[Side]:
        """Return the sides that a factor of utility may read.

        If both tables have its columns, the programs' are meant in two cases: when the factor is a
        whole term, as a resident's would cancel, and when it is the market column.
        """
        if factor.kind == "mean":
            return ["program"]
        on_programs = all(self._find(name, "program") for name in factor.columns)
        if any(map(self.in_pair_tables, factor.columns)):
            return SIDES
        self._warn_of_shared_names(factor)
        if on_programs and (len(term) == 1 or factor.columns == (self.market_column,)):
            return ["program"]
        return SIDES

    def _warn_of_shared_names(self, factor: Factor) -> None:
        """Warn if an expression is read from one table, though it could be meant to mix the two."""
        owners = [side for side in SIDES if all(self._find(n, side) for n in factor.columns)]
        shared = [
            name
            for name in factor.columns
            if all(self._find(name, side) for side in SIDES) and name != self.market_column
        ]
        if shared and len(owners) == 1:
            other: Side = "program" if owners[0] == "resident" else "resident"
            sides = {"side": owners[0], "other_side": other}
            tables = {
                "table": self.table(owners[0]).source,
                "other_table": self.table(other).source,
            }
            warn(SHARED_NAME(expression=factor.text, column=shared[0], **sides, **tables))

    def _columns(
        self, terms: list[Term], key: str, sides: CandidateSides, choice: bool = True
    ) -> list[Column]:
        present_terms = {frozenset(), *map(frozenset, terms)}
        columns = []
        with ErrorCollector() as problems:
            for term in terms:
                with problems.noted():
                    columns += self.term_columns(term, key, sides, present_terms, choice)
                limits.check_terms(len(columns), len(self.residents), key)
        return columns

    def term_columns(
        self,
        term: Term,
        key: str,
        sides: CandidateSides,
        present_terms: set[frozenset[Factor]],
        choice: bool = True,
    ) -> list[Column]:
        """Evaluate one term, which gives a column for each combination of its categories' levels.

        As in R, a category loses its reference level when the rest of its term is in the model too,
        because all its levels together would be collinear with that rest.

        Args:
            term: The factors to multiply.
            key: The setting that the formula came from, for error messages.
            sides: Gives the sides that each factor may read.
            present_terms: The model's terms, each as a set of factors. The empty set is the
                intercept.
            choice: Whether the term enters a choice between programs. A program's or a pair's
                category then also loses a level if the rest of the term reads only the resident,
                since that rest is the same at every program and cancels. A product of several
                categories loses a cell for the same reason, and loses its empty cells.
        """
        same_factors = [factor for factor in term if factor.kind == "same"]
        bound_factors = {
            f: self._bind_any(f, sides(term, f), key) for f in term if f.kind != "same"
        }
        expansions, with_every_level = [], {}
        for factor, (side, values) in bound_factors.items():
            rest = frozenset(term) - {factor}
            rest_cancels = (choice and side != "resident") and all(
                other in bound_factors and bound_factors[other][0] == "resident" for other in rest
            )
            omits = rest in present_terms or rest_cancels
            expanded = values.expand(omit_reference=omits)
            on_table = values if isinstance(values, BoundFactor) else values.category
            if choice and not omits and on_table is not None:
                with_every_level[factor] = on_table
            expansions.append([(side, *item) for item in expanded.items()])
        place = self._place(same_factors, key) if same_factors else None
        own = frozenset(f for f, (side, _) in bound_factors.items() if side == "resident")
        is_kept = cell_filter(term, with_every_level, present_terms | {own})
        return [
            self._column(term, factor_columns, place, key)
            for factor_columns in products(expansions, len(self.residents), key)
            if is_kept(name for _, name, _ in factor_columns)
        ]

    def _column(
        self, term: Term, factor_columns: Sequence[FactorColumn], place: PlaceKeys | None, key: str
    ) -> Column:
        """Combine one column of each factor, in the term's order, into a column of the term."""
        names = iter(name for _, name, _ in factor_columns)
        name = ":".join(f.text if f.kind == "same" else next(names) for f in term)
        resident, program = (self._side_factor(factor_columns, side) for side in SIDES)
        parts = {name: part for owner, name, part in factor_columns if owner == "pair"}
        pair = PairFactor.of(parts, self._sides, self.choices, key) if parts else None
        return Column(name, term, resident, program, place, pair)

    @property
    def _sides(self) -> dict[Source, Table]:
        return {"resident": self.residents, "program": self.programs}

    def _side_factor(self, factor_columns: Sequence[FactorColumn], side: Side) -> SideFactor:
        names = [name for owner, name, _ in factor_columns if owner == side]
        values = [values for owner, _, values in factor_columns if owner == side]
        # The thousands of columns of an interaction share these arrays, wherever they can.
        product = reduce(np.multiply, values) if values else self._ones[side]
        return SideFactor(":".join(names), np.asarray(product, dtype=float))

    @cached_property
    def _ones(self) -> dict[Side, Floats]:
        return {side: np.ones(len(self.table(side))) for side in SIDES}

    def _find(self, name: str, side: Side) -> str | None:
        """Return the side's column for a name such as ``beds`` or ``program.beds``, or None."""
        for column in (name, name.removeprefix(f"{side}.")):
            if column in self.table(side):
                return column
        return None

    def in_pair_tables(self, name: str) -> list[Reference]:
        """Return the covariates of the pairs and distances tables that have this name."""
        found = ((role, pairs.find(name)) for role, pairs in self.choices.tables.items())
        return [Reference(role, column) for role, column in found if column]

    def reference(self, name: str, key: str) -> Reference:
        """Find the one table that has a column, among both sides and the tables of pairs."""
        self._check_known(Factor.of_column(name), SIDES, key)
        found = [Reference(side, column) for side in SIDES if (column := self._find(name, side))]
        if name in (self.market_column, self.program_column):
            found = found[-1:]  # in a pair, the program's own id is meant, and the markets agree
        found += self.in_pair_tables(name)
        if len(found) > 1:
            tables = self._sides | {role: t.table for role, t in self.choices.tables.items()}
            raise InputError(
                f"{key}: {' and '.join(tables[each.source].source for each in found)} each have a "
                f"column {name!r}. Write {' or '.join(f'{each.source}.{name}' for each in found)}."
            )
        return found[0]

    def _bind_any(
        self, factor: Factor, sides: Sequence[Side], key: str
    ) -> tuple[str, BoundFactor | BoundPairFactor | BoundMean]:
        """Attach a factor to one side if that has all its columns, and otherwise to the pair."""
        self._check_known(factor, sides, key)
        if factor.kind == "mean":
            if self.years is None:  # the tables are faulty, and the formula is only being checked
                return self.bind(replace(factor, kind="value"), sides, key)
            columns = {name: self._find(name, "program") or name for name in factor.columns}
            return "program", BoundMean(factor, columns, *self.years)
        has_side = any(all(self._find(name, side) for name in factor.columns) for side in sides)
        if len(sides) == 1 or (has_side and not any(map(self.in_pair_tables, factor.columns))):
            return self.bind(factor, sides, key)
        references = {name: self.reference(name, key) for name in factor.columns}
        return "pair", BoundPairFactor(factor, references, self._sides, self.choices.tables, key)

    def bind(self, factor: Factor, sides: Sequence[Side], key: str) -> tuple[Side, BoundFactor]:
        """Attach a factor to the one of `sides` whose table has all its columns."""
        self._check_known(factor, sides, key)
        owners = [side for side in sides if all(self._find(n, side) for n in factor.columns)]
        if len(owners) > 1:
            name = factor.columns[0]
            raise InputError(
                f"{key}: both tables have a column {name!r}. "
                f"Write resident.{name} or program.{name}."
            )
        side = owners[0]
        columns = {name: self._find(name, side) or name for name in factor.columns}
        return side, BoundFactor(factor, self.table(side), columns)

    def _check_known(self, factor: Factor, sides: Sequence[Side], key: str) -> None:
        for name in factor.columns:
            on_pairs = self.in_pair_tables(name)
            if any(self._find(name, side) for side in sides) or (on_pairs and len(sides) > 1):
                continue
            tables = [self.table(side) for side in sides]
            if len(sides) > 1:
                tables += [pairs.table for pairs in self.choices.tables.values()]
            advice = hint(name, *tables)
            if any(name in table for table in tables):
                advice = "There it is an id by which the table is joined, and not a covariate."
            if on_pairs or any(self._find(name, side) for side in SIDES):
                advice = f"Only the {sides[0]}s' own columns can be used here."
            where = " or ".join(table.source for table in tables)
            raise InputError(f"{key}: there is no column {name!r} in {where}. {advice}")

    def _place(self, same_factors: Sequence[Factor], key: str) -> PlaceKeys:
        """Code the labels that a term's same() factors compare. same(a, b) equals same(b, a)."""
        labels, columns = [], []
        for factor in same_factors:
            self._check_known(factor, SIDES, key)
            for first, second in (factor.columns, factor.columns[::-1]):
                program_column = self._find(first, "program")
                resident_column = self._find(second, "resident")
                if program_column and resident_column:
                    break
            else:
                raise InputError(f"{key}: {factor.text} needs one column from each table.")
            both = [self.residents.labels(resident_column), self.programs.labels(program_column)]
            if set(both[0]).isdisjoint(both[1]):
                raise InputError(
                    f"{key}: {factor.text} never holds. {self.residents.source}, column "
                    f"{resident_column!r}, has values like {both[0][0]!r}, and "
                    f"{self.programs.source}, column {program_column!r}, like {both[1][0]!r}. "
                    "Code both the same way."
                )
            refuse_near_codes(both[0], both[1], f"{key}: {factor.text}")
            labels.append(np.concatenate(both))
            columns.append(program_column)
        codes = pd.MultiIndex.from_arrays(labels).factorize(sort=True)[0]
        resident_keys, program_keys = np.split(codes, [len(self.residents)])
        name = term_name(tuple(same_factors))
        return PlaceKeys(name, resident_keys, program_keys, tuple(columns))


def table_columns(table: Table, formula: str, key: str) -> dict[str, Floats]:
    """Evaluate a formula over any one table, and return each column's values by name."""
    return Tables(table, table).one_sided(formula, key, "program")


def _terms(formula: str, key: str, has_years: bool = False) -> list[Term]:
    terms = parse(formula, key, has_years=has_years)
    if () in terms:
        raise InputError(f"{key}: an intercept changes no ranking and cancels. Remove the 1.")
    if not terms:
        raise InputError(f"{key} has no terms. Name at least one column.")
    return terms
