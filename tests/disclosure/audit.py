"""The leaks of a release, and how much it hides beyond what it must."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.disclosure.ledger import is_small
from tests.disclosure.reader import Reader
from tests.disclosure.release import numbers_of

KINDS = {
    "shown": "A small count, a figure of a small group, or one person's value is shown outright.",
    "pinned": "A small count can have only one whole value.",
    "solved": "A sum, mean or share of a small group follows exactly.",
    "spread": "A spread is shown over rows of which a small one is hidden.",
    "difference": "A small count that is in no table follows from those that are.",
}


class Leak(NamedTuple):
    """`sources` lists the released figures that give it away. It can take a linear program."""

    kind: str
    place: object
    what: str
    sources: Callable[[], list[str]] = list

    def describe(self, most=8):
        sources = self.sources()
        lines = [f"{self.kind}: {self.place}: {self.what}"]
        lines += [f"    from {source}" for source in sources[:most]]
        return "\n".join(lines + [f"    and {len(sources) - most} more"] * (len(sources) > most))


def find_leaks(ledger, release):
    """Return the leaks. A hidden count or sum is listed once, however many tables have it."""
    ledger.check()
    known = [figure for figure in ledger.figures if release.has(figure)]
    small = {}
    for figure in ledger.figures:
        for cells in figure.counted:
            if is_small(ledger.size(cells)):
                small.setdefault(cells.tobytes(), (cells, figure))
    reader = Reader(ledger, known, [cells for cells, _ in small.values()])

    leaks, told, pinned = list(_shown(ledger, release, known)), set(), []
    for figure in known:
        told.add((figure.variable, figure.top.tobytes()))
        if figure.bottom is not None:
            told |= {(None, cells.tobytes()) for cells in figure.counted}
    for key, (cells, figure) in small.items():
        if (None, key) not in told and (sources := reader.pins(reader.row(cells))):
            which = "it" if cells is figure.top and figure.bottom is None else "a count behind it"
            leaks.append(
                Leak("pinned", figure.place, f"{which} is {ledger.size(cells):g}", sources)
            )
            if not reader.follows(reader.row(cells)):
                pinned.append((reader.row(cells), [f"{figure.place}, which is pinned"]))
        told.add((None, key))
    reader.learn([row for row, _ in pinned], [sources for _, sources in pinned])

    for figure in ledger.figures:
        key = figure.variable, figure.top.tobytes()
        if key not in told and _is_of_few(ledger, figure.group) and _is_secret(ledger, figure):
            told.add(key)
            if sources := reader.solves(figure):
                what = f"{figure.value:.6g}, of {ledger.size(figure.group):g} people"
                leaks.append(Leak("solved", figure.place, what, sources))
    return [*leaks, *_spreads(ledger, release, reader), *_differences(ledger, reader, small)]


def _is_of_few(ledger, group):
    return group is not None and is_small(ledger.size(group))


def _is_secret(ledger, figure):
    """A count of 0 is no secret, as the manual says. Nor then is a share of 0 or 1."""
    if figure.variable is not None:
        return figure.top.any()
    size = ledger.size(figure.top)
    return size > 0 and (figure.bottom is None or size < ledger.size(figure.bottom))


def _shown(ledger, release, known):
    for figure in known:
        counts = [n for n in map(ledger.size, figure.counted) if is_small(n)]
        # A count does not tell its complement without the total, which `pins` looks for.
        if counts and (figure.bottom is not None or is_small(ledger.size(figure.top))):
            yield Leak("shown", figure.place, f"it rests on a count of {counts[0]:g}")
        elif _is_of_few(ledger, figure.group) and figure.top.any():
            yield Leak("shown", figure.place, f"it describes {ledger.size(figure.group):g} people")
    for name, rows in ledger.read.items():
        columns = numbers_of(ledger.tables[name])
        for row in (row for row in rows if _is_of_few(ledger, row.group)):
            if own := [c for c in columns if c not in row.named and release.shows(row.place(c))]:
                yield Leak(
                    "shown", row.place(*own), f"it describes {ledger.size(row.group):g} people"
                )
    for places, what in (ledger.extremes, "one person's value"), (ledger.thin, "few are near it"):
        yield from (Leak("shown", place, what) for place in places if release.shows(place))
    for words in release.small_counts_in_prose():
        yield Leak("shown", "the text", words)
    for file, number in release.stray_numbers():
        yield Leak("shown", file, f"{number} is hidden in the CSV files")


def _spreads(ledger, release, reader):
    in_tables = {(f.variable, f.top.tobytes()): f for f in ledger.figures}
    in_tables |= {(None, cells.tobytes()): f for f in ledger.figures for cells in f.counted}
    for spread in (spread for spread in ledger.spreads if release.shows(spread.place)):
        figures = [in_tables.get((variable, c.tobytes())) for variable, c, _ in spread.parts]
        is_listed = np.array([figure is not None for figure in figures])
        is_secret = is_listed & [is_small(ledger.size(group)) for *_, group in spread.parts]
        if not is_secret.any():
            continue
        unknowns, is_open = reader.unknowns_in([part[:2] for part in spread.parts])
        is_over_rows = spread.strict and is_listed[is_open].all()
        if (is_secret & is_open).any() and (unknowns == 1 or is_over_rows):
            hidden = [f"hidden: {figures[k].place}" for k in np.flatnonzero(is_secret & is_open)]
            what = f"it is an equation in {unknowns} unknowns"
            yield Leak("spread", spread.place, what, hidden.copy)


def _differences(ledger, reader, small):
    """Try one known count less another inside it, and each cell of all the known counts crossed."""
    sets = {c.tobytes(): (c, f) for f in ledger.figures[::-1] for c in f.counted}
    if not sets:
        return
    rows = np.array([reader.row(cells) for cells, _ in sets.values()])
    is_people = reader.row(ledger.cells["is_people"].to_numpy(bool))
    is_known = reader.follows(rows) & (rows @ (1 - is_people) == 0)
    places = [figure.place for (_, figure), k in zip(sets.values(), is_known, strict=True) if k]
    rows = rows[is_known]
    if not len(rows):
        return
    sizes, seen = rows @ reader.n, set(small)
    gaps = sizes[:, None] - sizes
    is_inside = rows @ rows.T == rows.sum(axis=1)
    tried = [
        (rows[outer] - rows[inner], f"{places[outer]}, less {places[inner]}")
        for outer, inner in np.argwhere(is_inside & np.vectorize(is_small)(gaps))
    ]
    classes = np.unique(rows.T, axis=0, return_inverse=True)[1].ravel()
    tried += [(is_people * (classes == k), "a base cell") for k in range(classes.max() + 1)]
    for row, place in tried:
        cells = row[reader.merged] > 0
        if is_small(row @ reader.n) and cells.tobytes() not in seen:
            seen.add(cells.tobytes())
            if sources := reader.pins(row):
                own = ledger.cells[cells].select_dtypes(exclude=["number", "bool"]).fillna("")
                shared = [f"{c} {own[c].iloc[0]}" for c in own if own[c].nunique() == 1]
                shared = [words for words in shared if not words.endswith(" ")]
                what = f"{row @ reader.n:g} people ({', '.join(shared)})"
                yield Leak("difference", place, what, sources)


def small_rows(ledger):
    """The (table, row) of each row that counts or describes few people."""
    found = {
        (figure.place.table, figure.place.row)
        for figure in ledger.figures
        if any(_is_of_few(ledger, cells) for cells in (figure.group, *figure.counted))
    }
    rows = (row for rows in ledger.read.values() for row in rows)
    return found | {(row.table, row.number) for row in rows if _is_of_few(ledger, row.group)}


def hidden_beyond(ledger, release):
    """Count the figures outside small rows, extremes and thin parts, and those hidden, by table."""
    excused, others, hidden = small_rows(ledger), Counter(), Counter()
    excused |= {(r.table, r.number) for rows in ledger.read.values() for r in rows if r.is_thin}
    for name, table in ledger.tables.items():
        is_hidden = release.hidden(name)
        counts = table[list(is_hidden)].notna().reset_index(drop=True)
        counts.loc[[row for own, row in excused if own == name]] = False
        for place in (place for place in ledger.extremes if place.table == name):
            counts.loc[place.row, place.columns[0]] = False
        others[name], hidden[name] = (int(f.to_numpy().sum()) for f in (counts, counts & is_hidden))
    return others, +hidden


def outside_densities(counts):
    """Add up counts by table, but for the densities, whose grids would swamp the rest."""
    return sum(count for name, count in counts.items() if not name.endswith("_density"))
