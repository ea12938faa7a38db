"""Formulas to columns, each a resident's factor times a program's, times any same()."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.formulas.expression import BoundFactor, products, refuse_near_codes
from medmatch_dist.data.formulas.parsing import Factor, Term, parse, term_name
from medmatch_dist.data.table import Table, hint
from medmatch_dist.errors import InputError, Problems

Side = Literal["resident", "program"]
SIDES: tuple[Side, Side] = ("resident", "program")
Sides = Callable[[Term, Factor], Sequence[Side]]
Piece = tuple[Side, str, Floats]


@dataclass(frozen=True, eq=False)
class Part:
    """One side's factor of a column, over that side's whole table. Nameless where it is 1."""

    name: str
    values: Floats


@dataclass(frozen=True, eq=False)
class Place:
    """Codes that are equal exactly where all of a term's same() factors hold."""

    name: str
    resident_keys: Ints
    program_keys: Ints


@dataclass(frozen=True, eq=False)
class Column:
    """What one coefficient multiplies: ``resident[i] * program[j] * (same place)``."""

    name: str
    term: Term
    resident: Part
    program: Part
    place: Place | None

    @property
    def reads(self) -> set[str]:
        """The columns that it is made from. A resident's keeps its prefix, if it has one."""
        return {name.removeprefix("program.") for factor in self.term for name in factor.columns}


@dataclass(frozen=True, eq=False)
class Tables:
    """The two tables that formulas read."""

    residents: Table
    programs: Table
    market_column: str | None = None
    program_column: str = "program"

    def table(self, side: Side) -> Table:
        return self.residents if side == "resident" else self.programs

    def one_sided(self, formula: str, key: str, side: Side) -> dict[str, Floats]:
        """The named columns of a formula over one table."""
        return {c.name: getattr(c, side).values for c in self.side_columns(formula, key, side)}

    def side_columns(self, formula: str, key: str, side: Side) -> list[Column]:
        """The same, with what each column was made from."""
        terms = _terms(formula, key)
        if any(factor.kind == "same" for term in terms for factor in term):
            raise InputError(f"{key}: same() compares two tables. It belongs in spec.utility.")
        return self._columns(terms, key, lambda term, factor: [side])

    def two_sided(self, formula: str, key: str) -> list[Column]:
        """The columns of a utility formula."""
        return self._columns(_terms(formula, key), key, self._candidate_sides)

    def _candidate_sides(self, term: Term, factor: Factor) -> Sequence[Side]:
        """A name in both tables is the program's where nothing else would make sense."""
        on_programs = all(self._find(name, "program") for name in factor.columns)
        if on_programs and (len(term) == 1 or factor.columns == (self.market_column,)):
            return ["program"]
        return SIDES

    def _columns(self, terms: list[Term], key: str, sides: Sides) -> list[Column]:
        omitting = {frozenset(), *map(frozenset, terms)}
        columns = []
        with Problems() as problems:
            for term in terms:
                with problems.noted():
                    columns += self.term_columns(term, key, sides, omitting)
                limits.check_terms(len(columns), len(self.residents), key)
        return columns

    def term_columns(
        self,
        term: Term,
        key: str,
        sides: Sides,
        omitting: set[frozenset[Factor]],
        choice: bool = True,
    ) -> list[Column]:
        """As in R, a category loses a level when the rest of its term is among `omitting`.

        In a `choice` between programs, what is the same at all of them counts as being there.
        """
        sames = [factor for factor in term if factor.kind == "same"]
        bound = {f: self.bind(f, sides(term, f), key) for f in term if f.kind != "same"}
        expansions = []
        for factor, (side, values) in bound.items():
            rest = frozenset(term) - {factor}
            absorbed = (choice and side == "program") and all(
                other in bound and bound[other][0] == "resident" for other in rest
            )
            expanded = values.expand(omit_reference=rest in omitting or absorbed)
            expansions.append([(side, *item) for item in expanded.items()])
        place = self._place(sames, key) if sames else None
        return [
            self._column(term, pieces, place)
            for pieces in products(expansions, len(self.residents), key)
        ]

    def _column(self, term: Term, pieces: Sequence[Piece], place: Place | None) -> Column:
        names = iter(name for _, name, _ in pieces)
        name = ":".join(f.text if f.kind == "same" else next(names) for f in term)
        resident, program = (
            Part(
                ":".join(name for own, name, _ in pieces if own == side),
                np.prod(
                    [np.ones(len(self.table(side))), *(v for s, _, v in pieces if s == side)], 0
                ),
            )
            for side in SIDES
        )
        return Column(name, term, resident, program, place)

    def _find(self, name: str, side: Side) -> str | None:
        """The side's column for a name, which may carry the side as a prefix."""
        for column in (name, name.removeprefix(f"{side}.")):
            if column in self.table(side):
                return column
        return None

    def bind(self, factor: Factor, sides: Sequence[Side], key: str) -> tuple[Side, BoundFactor]:
        """The one of `sides` whose table has the factor's columns."""
        self._check_known(factor, sides, key)
        owners = [side for side in sides if all(self._find(n, side) for n in factor.columns)]
        if not owners:
            raise InputError(
                f"{key}: {factor.text} mixes resident and program columns in one expression. "
                "Write it as products, such as beds:rural_born, or use same()."
            )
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
            if any(self._find(name, side) for side in sides):
                continue
            tables = [self.table(side) for side in sides]
            advice = hint(name, *tables)
            if any(self._find(name, side) for side in SIDES):
                advice = f"Only the {sides[0]}s' own columns can be used here."
            where = " or ".join(table.source for table in tables)
            raise InputError(f"{key}: there is no column {name!r} in {where}. {advice}")

    def _place(self, sames: Sequence[Factor], key: str) -> Place:
        labels = []
        for factor in sames:
            self._check_known(factor, SIDES, key)
            for first, second in (factor.columns, factor.columns[::-1]):
                of_program, of_resident = (
                    self._find(first, "program"),
                    self._find(second, "resident"),
                )
                if of_program and of_resident:
                    break
            else:
                raise InputError(f"{key}: {factor.text} needs one column from each table.")
            both = [self.residents.labels(of_resident), self.programs.labels(of_program)]
            if set(both[0]).isdisjoint(both[1]):
                raise InputError(
                    f"{key}: {factor.text} never holds. {self.residents.source}, column "
                    f"{of_resident!r}, has values like {both[0][0]!r}, and {self.programs.source}, "
                    f"column {of_program!r}, like {both[1][0]!r}. Code both the same way."
                )
            refuse_near_codes(both[0], both[1], f"{key}: {factor.text}")
            labels.append(np.concatenate(both))
        codes = pd.MultiIndex.from_arrays(labels).factorize(sort=True)[0]
        return Place(term_name(tuple(sames)), *np.split(codes, [len(self.residents)]))


def table_columns(table: Table, formula: str, key: str) -> dict[str, Floats]:
    """The named columns of a formula over any one table."""
    return Tables(table, table).one_sided(formula, key, "program")


def _terms(formula: str, key: str) -> list[Term]:
    terms = parse(formula, key)
    if () in terms:
        raise InputError(f"{key}: an intercept changes no ranking and cancels. Remove the 1.")
    if not terms:
        raise InputError(f"{key} has no terms. Name at least one column.")
    return terms
