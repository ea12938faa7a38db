"""The people's table, from claims that each state an age, a sex and a location (appendix A.3)."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.proximity import WithVisits, distances_to
from medmatch_dist.access.records.step import Records, RecordsStep, prepared_table
from medmatch_dist.access.warning_kinds import data as kinds
from medmatch_dist.arrays import Ints
from medmatch_dist.data.table import as_label
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names

_MANY_LEFT_OUT = 0.05  # the share of person-years without a location that draws a warning


class People(RecordsStep, WithVisits):
    """Makes the table `people` from the claims, with a row for each person and year in them.

    A person's claims may disagree about her traits and her location, so the step settles on one
    value of each. A location is usable if it is in any `locations` table, and within any `limit` of
    the physician whom she visited most. People then get the columns of `locations`. It follows the
    paper's appendix A.3.
    """

    kind: Literal["people"] = "people"
    traits: Names = Field(
        default=(),
        description="The claims' columns that describe the person, such as age and sex. She gets "
        "the value that is on most of her claims in the year.",
    )
    rule: Literal["next_year", "physician"] = Field(
        default="next_year",
        description='How to choose among several usable locations. `"next_year"` takes the one on '
        "most of her next year's claims, and then on most of this year's. `\"physician\"` "
        "first counts the claims with her own physician, as in the paper's section 4.2.",
    )
    merge: dict[str, str | int] = Field(
        default_factory=dict,
        description='New names for locations that were joined to others, as in `{ old = "new" }`.',
    )

    def apply(self, records: Records) -> None:
        if "people" in records.tables:
            raise InputError("It makes the people table. Remove data.people, or the step.")
        claims, person = records["visits"], records.columns.person
        keys = pd.DataFrame({person: claims.ids(person), records.year: records.years(claims)})
        groups = keys.groupby(list(keys))
        rows, people = groups.ngroup().to_numpy(), groups.size().index.to_frame(index=False)
        records.tables["people"] = prepared_table(people, "people", claims)
        settled = {}
        for name in self.traits:
            stated = pd.DataFrame({"row": rows, "value": claims.text(name)})[~claims.missing(name)]
            totals = stated.groupby(["row", "value"]).size().reset_index(name="claims")
            chosen, ties = _most(totals, ["claims"], "value")
            records.add("people", name, chosen.reindex(range(len(people))).fillna("").to_numpy())
            settled[f"person-years with more than one {name}"] = _with_several(totals)
            settled[f"ties in {name}, settled by alphabetical order"] = ties
        # These are counted only now, since one of the traits may be the weight.
        records.count_people("person-years with a claim", np.arange(len(people)))
        for what, counted in settled.items():
            records.count_people(what, counted)

        homes = self._homes(records, rows).reindex(range(len(people)))
        is_placed = homes.notna().to_numpy()
        if not is_placed.any():
            problem = "no claim has a location of the study. Write the ids alike in all tables."
            raise claims.error(records.location, np.ones(len(claims), dtype=bool), problem)
        records.add("people", records.location, homes.to_numpy())
        records.count_people("person-years with no usable location, left out", ~is_placed)
        records.count_people("claims of those person-years, left out", rows[~is_placed[rows]])
        if (share := np.average(~is_placed, weights=records.weights)) > _MANY_LEFT_OUT:
            records.warnings.append(kinds.NO_LOCATION(share=share, table=claims.source))
        records.tables["people"] = records["people"].take(is_placed)
        records.tables["visits"] = claims.take(is_placed[rows])
        records.add_location_columns("people")

    def _homes(self, records: Records, rows: Ints) -> pd.Series:
        """The location of each row of ``people`` that has one. `rows` has each claim's row."""
        people, stated = records["people"], self._stated_locations(records, rows)
        following = records.rows_of("people", records.columns.person, people, lag=1)
        claims = stated.set_index(["row", "place"])["claims"]
        a_year_on = pd.MultiIndex.from_arrays([following[stated["row"]], stated["place"]])
        stated["next_year"] = claims.reindex(a_year_on, fill_value=0).to_numpy()
        order = ["next_year", "claims"]
        if self.rule == "physician":
            order.insert(0, "physician")
        near = stated[stated["is_near"]]
        own, ties = _most(near, order, "place")
        # Someone with no usable location this year takes next year's, and else keeps a far one.
        of_next_year = _most(near, ["claims"], "place")[0].reindex(following)
        of_next_year = of_next_year.reset_index(drop=True).dropna().drop(own.index, errors="ignore")
        homes = pd.concat([own, of_next_year])
        far = _most(stated[~stated["row"].isin(homes.index)], order, "place")[0]
        records.count_people("person-years with more than one usable location", _with_several(near))
        records.count_people("ties in location, settled by id", ties)
        records.count_people("person-years that take the next year's location", of_next_year.index)
        records.count_people("person-years that keep a location beyond the limit", far.index)
        return pd.concat([homes, far])

    def _stated_locations(self, records: Records, rows: Ints) -> pd.DataFrame:
        """A row for each location of the study (``place``) that a person's claims state in a year.

        It counts her ``claims`` there, and those with her ``physician``, and says whether that
        physician is within the limit (``is_near``).
        """
        claims, location = records["visits"], records.location
        merged = {as_label(old): as_label(new) for old, new in self.merge.items()}
        places = pd.Series(claims.text(location)).mask(claims.missing(location))
        records.count_people("claims in locations that are merged", rows[places.isin(list(merged))])
        places = places.replace(merged)
        if "locations" in records.tables:
            places = places.where(places.isin(records["locations"].ids(location)))
        records.count_people(
            "claims whose location is missing or outside the study", rows[places.isna()]
        )

        chosen, is_hers = np.full(len(records["people"]), -1), np.zeros(len(claims), dtype=bool)
        if self.distance is not None or self.limit is not None or self.rule == "physician":
            visits, person, doctor = self.visits(records)
            best = self.ranking(records, visits, person, doctor, doctor >= 0)
            best = best.drop_duplicates("person")
            chosen[best["person"]] = best["doctor"]
            billing = records.rows_of("physicians", records.columns.physician, claims)
            is_hers = (billing >= 0) & (billing == chosen[rows])
        stated = (
            pd.DataFrame({"row": rows, "place": places, "is_hers": is_hers})
            .groupby(["row", "place"])["is_hers"]
            .agg(claims="size", physician="sum")
            .reset_index()
            .assign(is_near=True)
        )
        if self.limit is not None:
            doctors = chosen[stated["row"]]
            lengths = distances_to(records, self.distance, stated["place"].to_numpy(), doctors)
            stated["is_near"] = (doctors < 0) | (lengths <= self.limit)
        return stated


def _most(totals: pd.DataFrame, counts: list[str], value: str) -> tuple[pd.Series, Ints]:
    """For each ``row``, the `value` with the greatest `counts`, and the rows that had a tie.

    Each count settles the ties of the one before, and the first value in order settles the rest.
    """
    ranked = totals.sort_values([*counts, value], ascending=[False] * len(counts) + [True])
    best = ranked.drop_duplicates("row")
    tied = ranked.merge(best[["row", *counts]])
    return best.set_index("row")[value], _with_several(tied)


def _with_several(totals: pd.DataFrame) -> Ints:
    return totals["row"][totals["row"].duplicated()].unique()
