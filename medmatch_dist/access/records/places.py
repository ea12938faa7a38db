"""The values that a person who is added to the records takes from her location and her year."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from medmatch_dist.access.records.step import Records, text_or_fractions
from medmatch_dist.arrays import Ints, Labels
from medmatch_dist.data.table import as_label
from medmatch_dist.data.table.cells import column_key
from medmatch_dist.errors import InputError


class Surroundings:
    """Looks up the people's columns for the `added` rows, which have a location and a year.

    A column describes a person's surroundings, and not herself, if it is a column of the market,
    or if everyone in a location, or in a location and year, has the same value.
    """

    def __init__(self, records: Records, added: pd.DataFrame) -> None:
        self._records, self._people = records, records["people"].fresh()
        self._added = added.reset_index(drop=True).astype(str)
        self._keys = pd.DataFrame({key: self._people.text(key) for key in added})
        self._groups: dict[tuple[str, ...], Ints] = {}
        self._markets = set(map(column_key, records.columns.market_columns or ("market",)))

    def values(self, column: str, traits: Sequence[str] = ()) -> Labels | None:
        """The column for the added rows, with None where unknown, or None if it is personal.

        A column that depends only on `traits`, which the added rows must have, is found too.
        """
        place, year = self._records.location, self._records.year
        try:
            rows, _, labels = self._people.distinct(column)
        except InputError:  # it cannot be read, which is an error only for a step that needs it
            return None
        codes, is_market = pd.factorize(labels)[0][rows], column_key(column) in self._markets
        years = self._group([year])
        holds_year = years.max() > 0 and _determines(codes, years)
        # That everyone alike has one value shows nothing, if no two people are alike.
        by_year = self._follows([place, year], codes, needs_company=not is_market)
        by_place = not holds_year and self._follows([place], codes)
        found = np.full(len(self._added), None, dtype=object)
        is_known = False
        for keys, values in self._listed(column, is_market, holds_year):
            found, is_known = _filled(found, _looked_up(keys, values, self._added)), True
        own = self._people.frame[column].to_numpy(object)
        by_year_alone = codes.max() > 0 and self._follows([year], codes, not is_market)
        has_one_place = place in self._keys and self._group([place]).max() == 0
        if by_year_alone and not by_place and not has_one_place:
            return _filled(found, self._of_people([year], own))
        if by_place or by_year:
            found = _filled(found, self._of_people([place] if by_place else [place, year], own))
            return _filled(found, self._of_neighbours(codes, own)) if is_market else found
        if is_known or (is_market and holds_year):
            return found
        return self._of_people(traits, own) if self._follows(traits, codes) else None

    def check_known(self, column: str, values: Labels) -> None:
        """Refuse an unknown market. Any other unknown value is an error only if it is needed."""
        if not (unknown := pd.isna(values)).any():
            return
        records, first = self._records, self._added.iloc[int(unknown.argmax())]
        place = f"{first[records.location]!r} in " if records.location in first else ""
        advice = (
            f"No record shows the {column} of {place}{first[records.year]}, where people are "
            "added. Give that column in data.locations, in agreement with the people's, with a row "
            "for each location, or for each location and year if it changes."
        )
        if column_key(column) in self._markets:
            raise InputError(
                f'{advice} A market can also be several columns, as in market = ["region", "year"].'
            )
        records.advice_on_blanks[column] = advice

    def _group(self, keys: Sequence[str]) -> Ints:
        if tuple(keys) not in self._groups:
            self._groups[tuple(keys)] = self._keys.groupby(list(keys)).ngroup().to_numpy()
        return self._groups[tuple(keys)]

    def _follows(self, keys: Sequence[str], codes: Ints, needs_company: bool = False) -> bool:
        """Whether all the people who agree in `keys` have the same code."""
        if not keys or not set(keys) <= set(self._keys):
            return False
        groups = self._group(keys)
        if needs_company and np.bincount(groups, self._records.weights).max() <= 1:
            return False
        return _determines(groups, codes)

    def _of_people(self, keys: Sequence[str], own: Labels) -> Labels:
        first = np.unique(self._group(keys), return_index=True)[1]
        return _looked_up(self._keys[list(keys)].iloc[first], own[first], self._added)

    def _listed(
        self, column: str, is_market: bool, holds_year: bool
    ) -> Iterator[tuple[pd.DataFrame, Labels]]:
        """Yield the keys and the values of each other table that gives the column by location.

        A column of the same name may mean something else there. So it must agree with the people's
        own.
        """
        place, year = self._records.location, self._records.year
        for name in ("locations", "census", "physicians") if is_market else ("locations", "census"):
            table = self._records.tables.get(name)
            if table is None or place not in self._keys or not (place in table and column in table):
                continue
            table = table.fresh()
            try:
                table = table.take(~table.missing(column) & ~table.missing(place))
                values = text_or_fractions(table, column).astype(object)
            except InputError:  # it is blank throughout, or cannot be read
                continue
            for keys in [place, year], [place]:
                if keys[-1] not in table or (holds_year and year not in keys):
                    continue
                listed = pd.DataFrame({key: table.text(key) for key in keys})
                groups = listed.groupby(keys).ngroup().to_numpy()
                first = np.unique(groups, return_index=True)[1]
                given = listed.iloc[first], values[first]
                if _determines(groups, pd.factorize(values)[0]) and self._agrees(column, *given):
                    yield given

    def _agrees(self, column: str, keys: pd.DataFrame, values: Labels) -> bool:
        both = pd.DataFrame(
            {
                "theirs": _looked_up(keys, values, self._keys),
                "own": text_or_fractions(self._people, column),
            }
        )
        both = both.dropna().drop_duplicates().map(as_label)
        return len(both) > 0 and bool((both["theirs"] == both["own"]).all())

    def _of_neighbours(self, codes: Ints, own: Labels) -> Labels:
        """The market, in the added row's year, of the locations that share hers in other years."""
        place, year = self._records.location, self._records.year
        first = np.unique(self._group([place, year]), return_index=True)[1]
        seen = self._keys[[place, year]].iloc[first].assign(code=codes[first], row=first)
        # Two markets are linked if they have a location in common, in whichever years.
        links = seen[[place, "code"]].merge(seen, on=place, suffixes=("_then", ""))
        links = links.drop_duplicates(["code_then", year, "code"]).drop(columns=place)
        reached = seen[[place, "code"]].set_axis([place, "code_then"], axis=1).merge(links)
        reached = reached.drop_duplicates([place, year, "code"])
        reached = reached.drop_duplicates([place, year], keep=False)
        return _looked_up(reached[[place, year]], own[reached["row"]], self._added)


def _determines(groups: Ints, codes: Ints) -> bool:
    """Whether the rows of each group all have one code."""
    last = np.zeros(groups.max() + 1, dtype=np.int64)
    last[groups] = codes
    return bool((last[groups] == codes).all())


def _looked_up(keys: pd.DataFrame, values: Labels, wanted: pd.DataFrame) -> Labels:
    """For each row of `wanted`, the value at the row of `keys` that agrees with it, or None."""
    rows = pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(wanted[list(keys)]))
    return np.append(values, np.array([None]))[rows]


def _filled(values: Labels, others: Labels) -> Labels:
    return np.where(pd.isna(values), others, values)
