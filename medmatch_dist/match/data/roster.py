"""The rows of the user's tables that make up one market."""

from dataclasses import dataclass

from medmatch_dist.arrays import Ints, Labels, seats_taken
from medmatch_dist.match.model.market import PairValues


@dataclass(frozen=True, eq=False)
class Roster:
    """Which rows of the user's tables make up one market, and who matched where.

    Rows are sorted by id where there is one. A `Market`'s arrays are in the same order.

    Attributes:
        name: The market's name.
        resident_rows: (residents,), positions in the residents' table.
        program_rows: (programs,), positions in the programs' table.
        program_ids: (programs,).
        capacity: (programs,), the numbers of seats.
        assignment: (residents,), each one's position in `program_rows`, or -1 for unmatched.
        available: Which programs each resident may choose. None if she may choose any.
    """

    name: str
    resident_rows: Ints
    program_rows: Ints
    program_ids: Labels
    capacity: Ints
    assignment: Ints
    available: PairValues | None = None

    @property
    def matches(self) -> tuple[Ints, Ints]:
        """The rows of the residents who matched, and the row of each one's program."""
        matched = self.assignment >= 0
        return self.resident_rows[matched], self.program_rows[self.assignment[matched]]

    @property
    def empty_seats(self) -> Ints:
        """(programs,), the seats that nobody took."""
        return self.capacity - seats_taken(self.assignment, len(self.capacity))
