"""The pair covariate of a utility term, evaluated for a market or for given pairs.

In a market it is evaluated once for each combination of a resident's and a program's location, a
piece at a time. Residents and programs of different markets are never paired.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.pairs.choices import Choices
from medmatch_dist.match.data.pairs.expression import Operation, Part, Source, SourceRows, failure
from medmatch_dist.match.data.pairs.locations import Locations, chosen_from, compressed, pieces
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.model.market import PairValues


@dataclass(frozen=True, eq=False)
class PairFactor:
    """The product of a column's factors that read a resident and a program together.

    Attributes:
        sides: The residents' and the programs' tables.
        key: The setting that the formula came from, for error messages.
    """

    name: str
    part: Part
    sides: Mapping[Source, Table]
    choices: Choices
    key: str

    @classmethod
    def of(
        cls, parts: Mapping[str, Part], sides: Mapping[Source, Table], choices: Choices, key: str
    ) -> Self:
        """Multiply one column of each factor. `parts` holds them by name."""
        product = reduce(lambda a, b: Operation(np.multiply, [a, b]), parts.values())
        return cls(":".join(parts), product, sides, choices, key)

    def columns(self, source: Source) -> set[str]:
        """Return the columns that it reads from one table."""
        return {c for leaf in self.part.leaves() if leaf.source == source for c in leaf.columns}

    def location_keys(self, side: Source) -> list[Floats | Ints]:
        """Return columns over one side's table. Rows that agree in all of them share a location."""
        keys: list[Floats | Ints] = [v.values for v in self.part.leaves() if v.source == side]
        read = [table for role, table in self.choices.tables.items() if self.columns(role)]
        return keys + [(t.resident if side == "resident" else t.program).codes for t in read]

    def at(self, resident_rows: Ints, program_rows: Ints) -> Floats:
        """Evaluate it for each resident with the program in the same position."""
        values = self.part.evaluate(self._rows(resident_rows, program_rows))
        if (undefined := np.isnan(values)).any():
            raise self._error(resident_rows[undefined][0], program_rows[undefined][0])
        return values

    def in_market(self, roster: Roster) -> PairValues:
        """Evaluate it for every pair in one market.

        A pair that has no value is refused if the resident could choose it, and is otherwise 0.
        That depends on the roster's seats, which a counterfactual may have changed.
        """
        residents, programs = self.locations(roster)
        table = np.empty((len(residents.examples), len(programs.examples)))
        for part in pieces(*table.shape):
            rows = self._rows(residents.examples[part, None], programs.examples)
            table[part] = self.part.evaluate(rows) + 0.0  # which turns -0.0 into 0.0
        if (undefined := np.isnan(table)).any():
            available = self.choices.available(roster)
            wrong = undefined & chosen_from(residents, programs, roster.capacity, available)
            if wrong.any():
                row, column = np.unravel_index(wrong.argmax(), wrong.shape)
                who = np.flatnonzero(residents.of_member == row)
                where = np.flatnonzero((programs.of_member == column) & (roster.capacity > 0))
                i, j = 0, 0
                if available is not None:
                    i, j = np.argwhere(available.at(who[:, None], where))[0]
                raise self._error(roster.resident_rows[who[i]], roster.program_rows[where[j]])
            table[undefined] = 0.0
        return compressed(PairValues(table, residents.of_member, programs.of_member))

    def locations(self, roster: Roster) -> tuple[Locations, Locations]:
        return (
            Locations.of(self.location_keys("resident"), roster.resident_rows),
            Locations.of(self.location_keys("program"), roster.program_rows),
        )

    def _rows(self, residents: Ints, programs: Ints) -> SourceRows:
        rows: dict[Source, Ints] = {"resident": residents, "program": programs}
        for role, table in self.choices.tables.items():
            if self.columns(role):
                rows[role] = table.rows_at(residents, programs)
        return rows

    def _error(self, resident: int, program: int) -> InputError:
        """Say why one pair has no value, with the cells that were read for it."""
        rows = self._rows(np.array([resident]), np.array([program]))
        part, problem = failure(self.part, rows)
        places = []
        for source, (row,) in rows.items():
            columns = [c for leaf in part.leaves() if leaf.source == source for c in leaf.columns]
            pairs = next((t for role, t in self.choices.tables.items() if role == source), None)
            table = self.sides[source] if pairs is None else pairs.table
            named = ", column '" + "', '".join(dict.fromkeys(columns)) + "'" if columns else ""
            place = "no row" if row < 0 else f"row {table.rows[row]}"
            places.append(f"{table.source}{named}, {place}")
        return InputError(f"{'; with '.join(places)}: in {self.key}, {self.name} {problem}")


def market_pairs(factors: Sequence[PairFactor | None], roster: Roster) -> dict[int, PairValues]:
    """Return `Market.pairs`, given each utility term's factor. Equal factors share their values."""
    distinct = {factor.name: factor for factor in factors if factor}
    values = {name: factor.in_market(roster) for name, factor in distinct.items()}
    return {term: values[factor.name] for term, factor in enumerate(factors) if factor}


def check_memory(factors: Iterable[PairFactor | None], rosters: Sequence[Roster]) -> None:
    """Refuse pair covariates that would not fit in memory, before any of them is evaluated."""
    sizes: dict[str, int] = {}
    for name, factor in {factor.name: factor for factor in factors if factor}.items():
        for roster in rosters:
            residents, programs = factor.locations(roster)
            # A row is held twice in float64, by the driver and by a worker. The kernel has it once
            # more in float32, with a value for every program.
            row = 16 * len(programs.examples) + 4 * len(roster.program_rows)
            sizes[name] = sizes.get(name, 0) + row * len(residents.examples)
    if sizes and (needed := sum(sizes.values())) > (allowed := limits.memory()):
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"spec.utility: its pair covariates need {limits.gigabytes(needed)}, and "
            f"{limits.describe_memory(allowed)}. The largest is {largest}. "
            "Residents who agree in the columns that it reads are stored once, so round those "
            "columns, for example to a town's coordinates. Or use fewer such terms, or more memory."
        )
