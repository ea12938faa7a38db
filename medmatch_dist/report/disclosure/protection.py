"""Hiding further rows, so that the groups of few people cannot be worked out from the rest."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.report.disclosure.counts import ROUNDING, is_few
from medmatch_dist.report.disclosure.groups import Population, Statement
from medmatch_dist.report.disclosure.hidden import Blank, Hidden, Row
from medmatch_dist.report.disclosure.other_data import Change, OtherData
from medmatch_dist.workflow.people import KNOWN

_COST_OF_KNOWN = 1000  # times that of a row with everyone in it


@dataclass(eq=False)
class _Doubt:
    """What one kind of reader must be left in doubt about.

    Attributes:
        amounts: For each secret group, the changes of which one must be possible.
        limits: (2, groups), the most that this reader thinks that each could rise and fall.
        relies_on: For each that is known to be safe, the hidden groups that change with it.
    """

    amounts: Mapping[int, tuple[float, ...]]
    limits: Floats
    relies_on: dict[int, set[int]] = field(default_factory=dict)

    def note(self, change: Change) -> None:
        """Mark as safe the groups that some multiple of a change moves far enough."""
        least, most = change.multiples_within(self.limits)
        changed = set(change.groups.tolist())
        for group, moved in zip(change.groups.tolist(), change.amounts, strict=True):
            wanted = self.amounts.get(group, ())
            if any(least - ROUNDING <= amount / moved <= most + ROUNDING for amount in wanted):
                self.relies_on.setdefault(group, changed)


class Protection:
    """The rows of one population that are hidden only so that its secret groups stay unknown.

    Args:
        is_secret: Flags those of its groups.
        unlisted: (groups, cells), further secret groups that no table states.
    """

    def __init__(
        self,
        population: Population,
        is_secret: Flags,
        unlisted: sparse.csr_array,
        min_cell: int,
        hidden: Hidden,
    ) -> None:
        self._min_cell, self._hidden = min_cell, hidden
        self._stating: defaultdict[int, list[Statement]] = defaultdict(list)
        self._groups_in: defaultdict[Row, set[int]] = defaultdict(set)
        for statement in population.statements:
            self._groups_in[statement[:2]].update(statement.groups)
            for group in statement.groups:
                self._stating[group].append(statement)
        groups = sparse.csr_array(sparse.vstack([population.groups, unlisted]))
        self._sizes = sizes = groups @ population.cells
        self._everyone = population.cells.sum()
        self._data = OtherData(population.cells, groups)
        self._set_costs(range(len(sizes)))

        # From the figures alone, each secret group could have been large enough to show. So a
        # reader cannot find a few people even as the sum of several hidden groups.
        secret = np.flatnonzero(np.append(is_secret, np.ones(unlisted.shape[0], dtype=bool)))
        rises = np.where(is_few(sizes, min_cell), min_cell - sizes, 1.0)
        rise: dict[int, tuple[float, ...]] = {group: (rises[group],) for group in secret.tolist()}
        self._doubts = [_Doubt(rise, np.full((2, len(sizes)), np.inf))]
        # A reader who knows which groups are small still cannot tell their sizes. Where knowing
        # that of the unlisted ones too would settle a size, it is enough to know it of the rest.
        small = secret[is_few(sizes[secret], min_cell)]
        for known in small, small[small < len(is_secret)]:
            limits = np.full((2, len(sizes)), np.inf)
            limits[:, known] = np.maximum([min_cell - 1 - sizes[known], sizes[known] - 1], 0)
            self._doubts.append(_Doubt(dict.fromkeys(known.tolist(), (1.0, -1.0)), limits))

    def hide_what_is_needed(self) -> None:
        added = []
        for doubt in self._doubts:
            for secret in doubt.amounts:
                if (change := self._costly_change(doubt, secret)) is None:
                    continue
                for group in change.groups.tolist():
                    if cost := self._data.costs[group]:
                        blanks = self._hidden.add((s[:2], s.columns) for s in self._stating[group])
                        self._update(blanks)
                        added.append((cost, blanks, doubt, secret))
                for each in self._doubts:
                    each.note(change)
        # A later blank can make an earlier one needless.
        for _, blanks, doubt, secret in sorted(added, key=lambda each: -each[0]):
            self._try_showing(blanks, doubt, secret)

    def _try_showing(self, blanks: set[Blank], first_doubt: _Doubt, first: int) -> None:
        """Show these again if no secret needs them. They were hidden for the one that is given."""
        self._hidden.blanks -= blanks
        shown = {group for group in self._update(blanks) if self._data.costs[group]}
        affected = [
            (doubt, secret, changed)
            for doubt in self._doubts
            for secret, changed in doubt.relies_on.items()
            if not shown.isdisjoint(changed)
        ]
        for doubt, secret, _ in affected:
            del doubt.relies_on[secret]
        affected.sort(key=lambda each: each[:2] != (first_doubt, first))
        if any(self._costly_change(doubt, secret) for doubt, secret, _ in affected):
            self._hidden.blanks |= blanks
            self._update(blanks)
            for doubt, secret, changed in affected:
                doubt.relies_on.setdefault(secret, changed)

    def _costly_change(self, doubt: _Doubt, secret: int) -> Change | None:
        """The cheapest change that would protect a group, or None if no blank would help it.

        That is because it is safe, or because what the reader knows settles it whatever is hidden.
        """
        if secret in doubt.relies_on:
            return None
        for is_thorough in False, True:
            found = []
            for amount in doubt.amounts[secret]:
                change = self._data.cheapest_change(secret, amount, doubt.limits, is_thorough)
                if change is not None and not change.cost:
                    for each in self._doubts:
                        each.note(change)
                    return None
                found += [change] if change is not None else []
            if found:
                return min(found, key=lambda change: change.cost)
        return None

    def _update(self, blanks: set[Blank]) -> set[int]:
        """Take note that these were hidden or shown, and return the groups that they state."""
        groups = {group for row, _ in blanks for group in self._groups_in[row]}
        self._set_costs(groups)
        return groups

    def _set_costs(self, groups: Iterable[int]) -> None:
        """Hiding a group costs as much as the largest row that would go, so totals stay longest.

        Among rows of one size, the later goes first, so that no tie is left to the solver.
        """
        for group in groups:
            shown = (s for s in self._stating.get(group, ()) if not self._hidden.has(s))
            largest = max((self._min_cell + self._size_of(s) for s in shown), default=0.0)
            self._data.costs[group] = largest * (1 - 1e-3 * group / len(self._sizes))

    def _size_of(self, statement: Statement) -> float:
        if statement.row == KNOWN:
            return float(_COST_OF_KNOWN * self._everyone)
        return float(self._sizes[statement.group])
