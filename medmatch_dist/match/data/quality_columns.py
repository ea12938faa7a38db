"""Chooses the columns of the programs by which unobserved quality may be shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.table import hint
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.terms import Column, Tables
from medmatch_dist.match.model.sharing import UNSHARED, Sharing, group_effects, group_keys
from medmatch_dist.stats.shared_variance import Residuals

KEY = "spec.shared_quality"


@dataclass(frozen=True, eq=False)
class QualityColumns:
    """The columns whose shares the estimation's markets can tell apart.

    Attributes:
        names: As the programs' table has them.
        groups: (columns, rows of that table), from `group_keys`.
        is_tested: Those that the user did not ask for, and that are included only if found.
        within_markets: Those that put two programs of one market together.
        has_program: Whether the program's own id is among them. It is then the first.
        notes: Why any column that the user asked for is left out.
    """

    names: list[str]
    groups: Ints
    is_tested: Flags
    within_markets: Flags
    has_program: bool
    notes: list[str]

    def sharing(self, shares: Floats) -> Sharing:
        if not shares.any():
            return UNSHARED
        return Sharing(tuple(shares.tolist()), tuple(self.within_markets.tolist()))


def choose_quality_columns(
    asked: Sequence[str] | None,
    tables: Tables,
    rosters: Sequence[Roster],
    utility: Sequence[Column],
) -> QualityColumns:
    """Choose from the `asked` columns, or else from the id and those that same() reads."""
    own_id = tables.program_column
    if asked is None:
        places = (name for term in utility if term.place for name in term.place.program_columns)
        candidates = [own_id, *places]
    else:
        candidates = [_column(name, tables) for name in asked]
    rows = _seated_rows(rosters)
    seated = [np.count_nonzero(roster.capacity) for roster in rosters]
    market = np.repeat(np.arange(len(rosters)), seated)

    @cache
    def residuals() -> Residuals:
        terms = [t for t in utility if not (t.resident.name or t.place or t.pair)]
        values = [term.program.values[rows] for term in terms]
        return Residuals(market, np.reshape(values, (len(terms), len(rows))).T)

    kept: dict[str, Ints] = {}
    notes = []
    # The id comes first, so that the order of the user's list changes nothing else.
    for name in sorted(dict.fromkeys(candidates), key=lambda name: name != own_id):
        keys = _keys(tables, name, rows)
        earlier = {other: groups[rows] for other, groups in kept.items()}
        if (reason := _why_unknown(keys[rows], earlier, residuals)) is None:
            kept[name] = keys
        elif asked is not None:
            notes.append(f"No share of quality is estimated for {name!r}, because {reason}.")
    return QualityColumns(
        names=list(kept),
        groups=np.array([*kept.values()], np.uint64).reshape(len(kept), len(tables.programs)),
        is_tested=np.array([asked is None and name != own_id for name in kept], dtype=bool),
        within_markets=np.array([_count(g[rows], market) < len(rows) for g in kept.values()], bool),
        has_program=own_id in kept,
        notes=notes,
    )


def same_columns_on(
    tables: Tables, rosters: Sequence[Roster], fitted: QualityColumns
) -> QualityColumns:
    """Return the columns that were `fitted` to other tables, with the groups of these."""
    rows = _seated_rows(rosters)
    groups = [_keys(tables, _column(name, tables), rows) for name in fitted.names]
    stacked = np.array(groups, np.uint64).reshape(len(groups), len(tables.programs))
    return replace(fitted, groups=stacked)


def _column(name: str, tables: Tables) -> str:
    """Return the table's name for a column. ``program`` is the id, whatever that is called."""
    if name in tables.programs:
        return name
    if name == "program":
        return tables.program_column
    raise InputError(
        f"{KEY}: there is no column {name!r} in {tables.programs.source}. "
        f"{hint(name, tables.programs)}"
    )


def _seated_rows(rosters: Sequence[Roster]) -> Ints:
    return np.concatenate([roster.program_rows[roster.capacity > 0] for roster in rosters])


def _keys(tables: Tables, name: str, rows: Ints) -> Ints:
    """Number a column's groups as they first appear in these `rows`, and then any others.

    Their draws then depend neither on their labels nor on the markets that are held out.
    """
    programs = tables.programs
    labels = programs.text(name) if name == tables.program_column else programs.labels(name)
    others = labels[np.argsort(programs.text(tables.program_column), kind="stable")]
    return group_keys(
        pd.Index(np.append(labels[rows], others)).unique().get_indexer(pd.Index(labels))
    )


def _why_unknown(
    groups: Ints, earlier: dict[str, Ints], residuals: Callable[[], Residuals]
) -> str | None:
    """Say why the matches cannot show a share for these groups, if they cannot."""
    if (count := _count(groups)) == len(groups):
        return "none of its values recurs among the programs that have seats"
    for name, other in earlier.items():
        if count == _count(other) == _count(groups, other):
            return f"it groups the programs just as {name!r} does"
    effects = group_effects(groups[None], 4, 0, "spanned")[0]
    if np.linalg.norm(residuals()(effects)) < 1e-6 * np.linalg.norm(effects):
        return "the markets and the terms of utility already account for its effects"
    return None


def _count(*columns: Ints) -> int:
    """Return the number of distinct combinations of the columns' values."""
    return np.unique(np.array([c.astype(np.uint64) for c in columns]), axis=1).shape[1]
