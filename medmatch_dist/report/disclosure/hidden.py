"""The blanks that have been decided so far."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from medmatch_dist.report.disclosure.groups import Population, Statement
from medmatch_dist.workflow.people import KNOWN

Row = tuple[str, int]
"""A table's name, and a position in it."""

Blank = tuple[Row, tuple[str, ...]]
"""A row, and the columns that are blank in it. No columns stand for all of them."""


class Hidden:
    """What is to be blank. Hiding one row of a chain hides them all."""

    def __init__(self, populations: Sequence[Population]) -> None:
        self.blanks: set[Blank] = set()
        chains = defaultdict(list)
        for statement in (s for population in populations for s in population.statements):
            if name := statement.options.get("chain"):
                chains[name].append((statement[:2], statement.columns))
        self._chain_of = {blank: chain for chain in chains.values() for blank in chain}

    def add(self, blanks: Iterable[Blank]) -> set[Blank]:
        """Hide these, and return the blanks that are new."""
        wanted = {(row, columns) for row, columns in blanks if row[1] != KNOWN}
        wanted |= {other for blank in wanted for other in self._chain_of.get(blank, ())}
        new = wanted - self.blanks
        self.blanks |= new
        return new

    def has(self, statement: Statement) -> bool:
        row = statement[:2]
        return (row, ()) in self.blanks or (row, statement.columns) in self.blanks
