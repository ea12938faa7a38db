"""The people whom `adjacent_years` and `census` add get the values of their own place and year."""

import warnings

import numpy as np
import pytest

import medmatch_dist as mm
from tests.access.records.test_weights import crossed
from tests.codes import issued

YEARS = [2011, 2012, 2013]
PLACES = crossed(location=list("abcdef"), year=YEARS)
PLACES["region"] = np.where(PLACES.location < "d", "N", "S")
PLACES["market"] = PLACES.region + "-" + PLACES.year.astype(str)
PLACES["reform"] = (PLACES.year > 2011).astype(int)
PLACES["rural"] = PLACES.location.map(ord) % 4
PLACES["clinics"] = np.arange(len(PLACES)) + 0.5
OF_PLACES = ["region", "market", "reform", "rural", "clinics"]
CENSUS = crossed(location=list("abcdef"), female=[0, 1], year=[2011]).assign(count=30)
ADJACENT, BY_SEX = (
    {"kind": "adjacent_years", "needs": "either"},
    {"kind": "census", "by": ["female"]},
)
PHYSICIANS = PLACES.query("location == 'b'")[["location", "year", "market"]].assign(physician="d")


def panel(seed=0, without="year == 0"):
    """People who move about and miss some years. Nobody is on record where `without` holds."""
    rng = np.random.default_rng(seed)
    people = crossed(person=range(120), year=YEARS).sample(frac=0.7, random_state=seed)
    people = people.assign(location=rng.choice(list("abcdef"), len(people)))
    people = people.assign(female=people.person % 2, born=1900 + people.person)
    return people.merge(PLACES).query(f"not ({without})")


def added(step, people, **tables):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = mm.access.tables_from_records([step], people=people, **tables)
    return found["people"][len(people) :]


def assert_in_place(rows, columns=OF_PLACES):
    wanted = rows[["location", "year"]].astype({"year": int}).merge(PLACES)
    assert len(rows) == len(wanted) > 0
    for column in columns:
        assert rows[column].astype(PLACES[column].dtype).tolist() == wanted[column].tolist()


def types(people, *steps, by=(), **tables):
    visits = people[["person", "year"]].assign(physician="d", fee=1)
    steps = [*steps, {"kind": "matches"}, {"kind": "types", "by": list(by)}]
    return mm.access.tables_from_records(
        steps, people=people, visits=visits, physicians=PHYSICIANS, census=CENSUS, **tables
    )["patients"]


@pytest.mark.parametrize("seed", range(2))
def test_only_what_is_personal_is_copied_from_another_year(seed):
    rows = added(ADJACENT, panel(seed))
    assert_in_place(rows)
    assert (rows.born == 1900 + rows.person).all() and (rows.female == rows.person % 2).all()


@pytest.mark.parametrize("step", [ADJACENT, BY_SEX])
def test_a_place_with_no_claims_in_one_year(step):
    people = panel(without="location == 'a' and year == 2012")
    rows = added(step, people, census=CENSUS)
    assert_in_place(rows, ["region", "market", "reform", "rural"])
    is_unknown = (rows.location == "a") & (rows.year == 2012)
    assert is_unknown.any() and (rows.clinics.isna() == is_unknown).all()
    with pytest.raises(mm.InputError, match=r"clinics of 'a' in 2012.*data\.locations"):
        types(people, step, by=["clinics"])
    assert_in_place(added(step, people, census=CENSUS, locations=PLACES))


def test_a_market_that_no_record_shows_is_refused():
    people = panel(without="region == 'S' and year == 2012")
    with pytest.raises(mm.InputError, match=r"market of '[def]' in 2012.*data\.locations"):
        added(ADJACENT, people)
    assert_in_place(added(ADJACENT, people, locations=PLACES))
    with pytest.raises(mm.InputError, match=r"market of 201.*several columns"):
        added(ADJACENT, panel().drop(columns="location"))


def test_a_place_with_no_claims_at_all_is_added_whole():
    people = panel(without="location == 'a'")
    assert_in_place(added(BY_SEX, people, census=CENSUS, locations=PLACES))
    patients = types(people, BY_SEX, locations=PLACES).query("location == 'a'")
    assert patients[["market", "count", "rural"]].to_numpy().tolist() == [
        [f"N-{year}", 60, "1"] for year in YEARS
    ]
    # The census's own market is that of the census's year, and says nothing of the others.
    for census in CENSUS, CENSUS.merge(PLACES):
        with pytest.raises(mm.InputError, match=r"market of 'a' in 201.*data\.locations"):
            added(BY_SEX, people, census=census)
    columns = mm.access.Columns(market=["region", "year"])
    rows = added(BY_SEX, people, census=CENSUS.merge(PLACES), columns=columns)
    assert_in_place(rows, ["region", "rural", "reform"])


def test_a_locations_column_does_not_replace_a_personal_one_of_its_name():
    rows = added(ADJACENT, panel(), locations=PLACES.assign(born=1950))
    assert (rows.born == 1900 + rows.person).all()


def test_a_place_that_only_the_census_or_only_the_study_has():
    people = panel(without="location == 'a'")
    is_a, steps = CENSUS.location == "a", [BY_SEX]
    with issued("access-census-lacks-location", " 'a' "):
        mm.access.tables_from_records(steps, people=people, census=CENSUS[~is_a], locations=PLACES)
    empty = CENSUS.assign(count=30 * ~is_a)
    assert "a" not in set(added(BY_SEX, people, census=empty, locations=PLACES).location)
    with issued("access-census-other-locations", " 'a' in 2011, "):
        found = mm.access.tables_from_records(
            steps, people=people, census=CENSUS, locations=PLACES[3:]
        )
    counts = found["preparation"].set_index("what")["count"]
    assert counts["people outside the study's locations, left out"] == 180
    assert found["people"].weight.sum() == 5 * 180


def test_a_trait_that_the_census_lacks_is_explained():
    with pytest.raises(mm.InputError, match=r"census adds.*have no born"):
        types(panel(), BY_SEX, by=["born"])


def test_people_whom_the_census_added_are_not_added_again():
    with pytest.raises(mm.InputError, match="counted these people already"):
        types(panel(), BY_SEX, ADJACENT)


@pytest.mark.parametrize("step", [ADJACENT, BY_SEX])
def test_a_column_of_lists_that_no_step_reads_is_no_obstacle(step):
    people = panel()
    assert_in_place(added(step, people.assign(tags=[[1, 2]] * len(people)), census=CENSUS))


def test_a_locations_column_that_cannot_be_read_stops_only_a_step_that_needs_it():
    visits = panel()[["person", "year", "location"]]
    tables = {"visits": visits, "locations": PLACES.assign(outline=[[1, 2]] * len(PLACES))}
    steps = [{"kind": "people"}, {"kind": "bins", "column": "clinics", "edges": [0, 9]}]
    assert_in_place(mm.access.tables_from_records(steps, **tables)["people"])
    steps[1]["column"] = "outline"
    with pytest.raises(mm.InputError, match="copied from The locations table, column 'outline'"):
        mm.access.tables_from_records(steps, **tables)
