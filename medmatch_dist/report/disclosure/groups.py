"""Every group of people that a folder's tables describe, as a sum of the same base cells."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.report.disclosure.counts import ROUNDING, is_few
from medmatch_dist.workflow.people import unpacked


class Statement(NamedTuple):
    """What one row of a table, or some columns of it, says about a population.

    Attributes:
        options: Those of the row's `RowGroups` that were not at their defaults.
        group: The position of the row's group in `Population.groups`.
        parts: Those of any part whose size it gives and, if they are few, of the others.
    """

    table: str
    row: int
    options: Mapping[str, Any]
    group: int
    parts: tuple[int, ...]

    @property
    def groups(self) -> tuple[int, ...]:
        return (self.group, *self.parts)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.options.get("columns", ()))


class Population(NamedTuple):
    """The people of one kind, and all that the tables say about them.

    Attributes:
        cells: The people in each base cell. Cells that no table tells apart are merged, and empty
            ones are left out, as if the reader knew that they are empty.
        groups: (groups, cells), with a 1 for each cell of each distinct group.
    """

    cells: Floats
    groups: sparse.csr_array
    statements: list[Statement]

    @property
    def sizes(self) -> Floats:
        return self.groups @ self.cells


class _Entry(NamedTuple):
    """One saved `RowGroups`. `members` is (its distinct groups, units + 1), with no last unit."""

    table: str
    options: Mapping[str, Any]
    unit: Ints
    members: sparse.csr_array
    rows: Ints
    group: Ints
    part: Ints


def populations(record: Mapping[str, Any], min_cell: int) -> Iterator[Population]:
    """Read the record that `workflow.people.with_tables` made."""

    @cache
    def array(name: str, key: str) -> Any:
        return unpacked(record["arrays"][key], name)

    by_people: defaultdict[tuple[str, str], list[_Entry]] = defaultdict(list)
    for table, entries in record["tables"].items():
        for entry in entries or ():
            own = {name: array(name, key) for name, key in entry["arrays"].items()}
            width = max(own["unit"].max(initial=0), own["members"].max(initial=0)) + 2
            members = sparse.csr_array(
                (np.ones(len(own["members"])), own["members"], own["starts"]),
                shape=(len(own["starts"]) - 1, width),
            )
            by_people[entry["kind"], entry["arrays"]["cells"]].append(
                _Entry(table, entry, own["unit"], members, own["rows"], own["group"], own["part"])
            )
    for (_, key), entries in by_people.items():
        yield _population(array("cells", key), entries, min_cell)


def _population(base_cells: Floats, entries: list[_Entry], min_cell: int) -> Population:
    occupied = np.flatnonzero(base_cells > ROUNDING)
    signature = np.zeros(len(occupied), dtype=np.uint64)
    for seed, entry in enumerate(entries):
        signature += signatures(entry.members.T, seed)[entry.unit[occupied]]
    first, merged = distinct(signature)
    cells = np.bincount(merged, base_cells[occupied], len(first)).astype(float)

    blocks, numbers, count = [], [], 0
    for entry in entries:
        own = entry.members[:, entry.unit[occupied[first]] % entry.members.shape[1]]
        sizes = own @ cells
        has_rest = (entry.part >= 0) & is_few(sizes[entry.group] - sizes[entry.part], min_cell)
        blocks += [own, own[entry.group[has_rest]] - own[entry.part[has_rest]]]
        rest = np.where(has_rest, own.shape[0] + np.cumsum(has_rest) - 1, -1)
        local = np.column_stack([entry.group, entry.part, rest])
        numbers.append(np.where(local < 0, -1, count + local))
        count += own.shape[0] + int(has_rest.sum())
    stacked = sparse.csr_array(sparse.vstack(blocks))
    first, number = distinct(signatures(stacked, 0))
    statements = [
        Statement(entry.table, row, entry.options, group, tuple(k for k in parts if k >= 0))
        for entry, own in zip(entries, numbers, strict=True)
        for row, (group, *parts) in zip(
            entry.rows.tolist(), np.append(number, -1)[own].tolist(), strict=True
        )
    ]
    return Population(cells, stacked[first], statements)


def signatures(flags: sparse.sparray, seed: int) -> np.ndarray:
    """A 64-bit number for each row of zeros and ones, which only equal rows share."""
    weights = np.random.default_rng(seed).integers(2**64, size=flags.shape[1], dtype=np.uint64)
    return flags.astype(np.uint64) @ weights


def distinct(values: np.ndarray) -> tuple[Ints, Ints]:
    """Where each distinct value first stands, and each entry's number among those, in order."""
    _, first, number = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[number]
