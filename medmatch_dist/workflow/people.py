"""Which people each row of a table rests on.

A figure that `min_cell` hides can often be worked out from others: a total less the rows that are
shown, or one table less another. To prevent that, the report must know how all the rows of all the
tables overlap. So a model divides its people into *base cells*, such as single residents or the
respondents of each market, and every row that counts or averages people names the cells in it.

This is saved with every result, because the report is made from ``result.json`` alone and
`min_cell` can change after a run. `report/disclosure` decides later what to hide.
"""

import base64
import hashlib
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints

Members = Flags | Ints
"""A group, as a flag for each unit or as the positions of its units."""

SAMPLE_SIZES = "(sample sizes)"
"""Stands for the sentences that give the size of the sample, as if they were a table.

Its rows are the people in `Sentence`, in that order.
"""


KNOWN = -1
"""In place of a row, it marks a group whose sum everyone knows, such as residuals' sum of zero."""


class Sentence:
    """The rows of `SAMPLE_SIZES`."""

    PEOPLE, PHYSICIANS, CHOICES = range(3)


class People(NamedTuple):
    """The people of one kind in a model's data, such as its patients or its physicians.

    Attributes:
        kind: What they are called.
        cells: The number of people in each base cell.
        unit: For each base cell, the unit that it belongs to, or -1 for none. Groups are made of
            units, so that an analysis can name patient types and need not know the base cells.
    """

    kind: str
    cells: Floats
    unit: Ints

    @classmethod
    def in_cells(cls, kind: str, cells: Floats | Ints) -> "People":
        """People whose units are the base cells themselves."""
        return cls(kind, np.asarray(cells, dtype=float), np.arange(len(cells)))

    def among(self, units: Ints) -> "People":
        """The same people, with only these units, which are numbered from 0 in this order."""
        position = np.full(max(self.unit.max(initial=0), units.max(initial=0)) + 2, -1)
        position[units] = np.arange(len(units))
        return self._replace(unit=position[self.unit])


class RowGroups(NamedTuple):
    """The group of people behind each of some rows of a table.

    Attributes:
        groups: For each row, those whom it counts, adds up or averages over.
        parts: For each row, any part of its group whose size it also gives, as a count or a share.
        rows: The rows' positions. By default there is a group for each row of the table.
        columns: The columns that rest on the groups. By default they all do.
        hides_small_rows: Whether a row of few people is hidden whole, although `columns` are named.
        spreads: The columns that are not sums, such as a standard deviation, but from which a
            hidden sum could still be solved for.
        topics: What the rows measure, beyond the groups' sizes. A spread is hidden if any of its
            people are in a hidden row with the same topic.
        is_public: Whether the groups' sizes are no secret in themselves, like the number of
            physicians in a town. They are then hidden only if they would give another figure away.
        chain: A name for rows that give each other away in ways that groups cannot express, such as
            the counts before and after each step of a preparation. They are hidden all or none.
    """

    people: People
    groups: Sequence[Members]
    parts: Sequence[Members | None] | None = None
    rows: Sequence[int] | Ints | None = None
    columns: tuple[str, ...] = ()
    hides_small_rows: bool = False
    spreads: tuple[str, ...] = ()
    topics: tuple[str, ...] = ()
    is_public: bool = False
    chain: str = ""


PeopleByRow = Mapping[str, Sequence[RowGroups] | None]
"""The groups of each table. It has none if it is not about people, and None if nobody knows."""


def nobody(rows: int, **options: Any) -> RowGroups:
    """Rows whose counts are not of the model's people, whatever their columns are called."""
    groups = [np.zeros(0, dtype=np.int64)] * rows
    return RowGroups(People.in_cells("nobody", np.zeros(1)), groups, **options)


def members_by_code(codes: Ints, count: int | None = None) -> list[Ints]:
    """The positions that hold 0, those that hold 1, and so on. Negative codes are in no group."""
    sizes = np.bincount(codes + 1, minlength=(count or 0) + 1)
    return [*np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes))[1:-1]]


def positions(members: Members) -> Ints:
    return np.flatnonzero(members) if members.dtype == bool else members.astype(np.int64)


def with_tables(
    saved: Mapping[str, Any] | None, added: PeopleByRow, kept: Iterable[str]
) -> dict[str, Any]:
    """Add tables to the record that ``result.json`` holds. Only those in `kept` stay from before.

    The record has ``tables``, and the ``arrays`` that they refer to by a hash of their content. So
    an array is stored once, and two tables are of the same people if their cells have one hash.
    """
    saved = saved or {"tables": {}, "arrays": {}}
    tables = {name: saved["tables"][name] for name in kept if name in saved["tables"]}
    arrays = dict(saved["arrays"])
    for name, groups in added.items():
        tables[name] = None if groups is None else [_record(each, arrays) for each in groups]
    used = {key for own in tables.values() for each in own or () for key in each["arrays"].values()}
    return {"tables": tables, "arrays": {key: arrays[key] for key in arrays if key in used}}


def unpacked(text: str, name: str) -> Any:
    """Read one of a record's arrays, whose `name` is its key in a table's entry."""
    content = zlib.decompress(base64.b64decode(text))
    if name == "cells":
        return np.frombuffer(content, "<f8")
    return np.cumsum(np.frombuffer(content, "<i4"), dtype=np.int64)


def _record(groups: RowGroups, arrays: dict[str, str]) -> dict[str, Any]:
    """Describe the groups for ``result.json``, and add to `arrays` those that it lacks.

    Each distinct group is listed once, as its stretch of ``members``. ``group`` and ``part`` have
    each row's position in that list, or -1.
    """
    distinct: dict[bytes, int] = {}
    known: dict[int, int] = {}

    def number(members: Members | None) -> int:
        if members is None:
            return -1
        if id(members) not in known:
            key = np.sort(positions(members)).astype(np.int64).tobytes()
            known[id(members)] = distinct.setdefault(key, len(distinct))
        return known[id(members)]

    wholes = list(groups.groups)
    parts = [None] * len(wholes) if groups.parts is None else list(groups.parts)
    own = {
        "cells": groups.people.cells,
        "unit": groups.people.unit,
        "rows": range(len(wholes)) if groups.rows is None else groups.rows,
        "group": [number(members) for members in wholes],
        "part": [number(members) for members in parts],
        "members": np.frombuffer(b"".join(distinct), np.int64),
        "starts": np.cumsum([0, *(len(key) // 8 for key in distinct)]),
    }
    hashes = {}
    for name, values in own.items():
        if name == "cells":
            content = np.asarray(values, "<f8").tobytes()
        else:  # steps between neighbours compress far better than the numbers do
            content = np.diff(np.asarray(values, np.int64), prepend=0).astype("<i4").tobytes()
        hashes[name] = key = hashlib.sha256(content).hexdigest()[:16]
        if key not in arrays:
            arrays[key] = base64.b64encode(zlib.compress(content)).decode()
    options = {name: getattr(groups, name) for name in RowGroups._fields[4:]}
    chosen = {k: list(v) if isinstance(v, tuple) else v for k, v in options.items() if v}
    return {"kind": groups.people.kind, **chosen, "arrays": hashes}
