"""From records to tables, on cases small enough to work out by hand."""

import io

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from tests.access import clinic
from tests.codes import issued

COLUMNS = mm.access.Columns(market=["region", "year"])


def table(text):
    return pd.read_csv(
        io.StringIO(text.replace(";", "\n")), sep=" ", dtype=str, skipinitialspace=True
    )


PEOPLE = table(
    "person year region location age; a 2001 N x 20; b 2001 N x 70; c 2001 N y 30; d 2001 S z 40;"
    "a 2002 N x 21; b 2002 N x 71; c 2002 N y 31"
)
PHYSICIANS = table(
    "physician year region location model group; p 2001 N x ffs g; q 2001 N y cap g;"
    "r 2001 N far ffs NA; p 2002 N x ffs g; q 2002 N y cap g"
)
VISITS = table(
    "person year physician fee code diagnosis; a 2001 p 10 A 250.01; a 2001 p 10 B 70;"
    "a 2001 q 99 A 1;"
    "b 2001 p 10 A 725; b 2001 q 20 A 2; c 2001 r 10 A 785.4; c 2001 r 10 A 785.1; c 2001 p 5 A 3;"
    "d 2001 p 10 A 4; a 2002 p 10 A 5; b 2002 other 10 A 6"
)
DISTANCES = table("origin destination km; x x 1; x y 20; y x 20; y y 1; y far 400; z x 90")
MATCHES = {"kind": "matches", "distance": "km", "limit": 150}


def build(*steps, **tables):
    given = {"people": PEOPLE, "physicians": PHYSICIANS, "visits": VISITS, "distances": DISTANCES}
    return mm.access.tables_from_records(steps, columns=COLUMNS, **given | tables)


def test_most_visits_win_then_value_within_the_limit():
    found = build(MATCHES | {"carry": ["model"]})
    assert found["people"].physician.tolist() == ["p", "q", "p", "p", "p", "", ""]
    assert (
        found["people"].visits.tolist() == [2, 1, 1, 1, 1, 0, 0]
        and found["people"].model[1] == "cap"
    )
    counts = found["preparation"].set_index("what")["count"]
    assert (
        counts["visits beyond the limit"],
        counts["visits to physicians who are not listed"],
    ) == (2, 1)
    assert build(MATCHES | {"least_panel": 2})["people"].physician.tolist() == [*"pppp", "", "", ""]
    assert build(MATCHES | {"visit": "code == 'B' or fee > 50"})["people"].physician[0] == "q"


def test_types_pairs_and_capacity():
    bins = {"kind": "bins", "column": "age", "edges": [0, 65]}
    found = build(
        bins,
        MATCHES,
        {"kind": "types", "by": ["age_group"], "means": ["age"]},
        {"kind": "capacity"},
    )
    types = found["patients"].query("year == '2001'")
    assert types[["location", "age_group", "count", "age"]].to_numpy().tolist() == [
        ["x", "0-64", 1, 20],
        ["x", "65+", 1, 70],
        ["y", "0-64", 1, 30],
    ]
    assert found["pairs"].groupby(["year", "physician"]).matches.sum().tolist() == [2, 1, 1]
    assert found["physicians"].capacity.tolist() == [
        2,
        1,
        0,
        3,
        1,
    ]  # p's 3, less one from the south
    assert found["physicians"].share_of_years.tolist() == [1, 1, 0.5, 1, 1]


def test_types_split_at_the_weighted_median():
    people = PEOPLE[:4].assign(region="N", location="x", physician="p", weight=[1, 1, 5, 1])
    found = build({"kind": "types", "by": [], "split": "age", "means": ["age"]}, people=people)[
        "patients"
    ]
    assert found[["high_age", "count", "age"]].to_numpy().tolist() == [
        ["0", 6, 170 / 6],
        ["1", 2, 55],
    ]


def test_charlson_flags_come_from_the_year_before():
    people = build({"kind": "charlson"})["people"]
    assert people.comorbid[:4].isna().all()
    assert people[["dm", "ld", "rhe", "pvd"]][4:].to_numpy().tolist() == [
        [1, 1, 0, 0],
        [0, 0, 1, 0],
        [0, 0, 0, 1],
    ]
    assert build({"kind": "charlson", "codes": "ohip"})["people"].comorbid[4:].tolist() == [1, 0, 0]


def test_the_census_adds_the_rest_between_its_years():
    census = table("location year count; x 2000 10; x 2004 30; y 2000 0; y 2004 0; z 2000 3")
    with issued("access-census-lacks-cells"):
        found = build({"kind": "census", "by": []}, census=census)
    added = found["people"][7:]
    assert added[["location", "year", "weight", "region"]].to_numpy().tolist() == [
        ["x", 2001, 13, "N"],
        ["x", 2002, 18, "N"],
        ["z", 2001, 2, "S"],
        ["z", 2002, 3, "S"],
    ]
    assert added.age.isna().all()
    assert (
        found["preparation"].set_index("what")["count"][
            "people on record beyond their cell's count"
        ]
        == 2
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_census_step_is_section_4_2s(seed):
    """A cell's count is the weighted average of the two closest censuses, less those on record."""
    rng, censuses, years = np.random.default_rng(seed), [2001, 2006, 2011, 2016], range(2004, 2015)
    counts = 5 * rng.integers(0, 9, (3, 4, 2, len(censuses)))
    seen = rng.integers(0, 15, (3, 4, 2, len(years)))
    seen[0, 0, 0] = 0

    def listed(cube, dates):
        cells = np.indices(cube.shape).reshape(4, -1)
        frame = pd.DataFrame(cells[:3].T, columns=["location", "age", "sex"])
        return frame.assign(year=np.array(dates)[cells[3]], count=cube.ravel())

    people = listed(seen, years)
    people = people.loc[people.index.repeat(people.pop("count"))].sample(frac=1, random_state=seed)
    people = people.assign(person=range(len(people)), region=people.location // 2)
    census = listed(counts, censuses).sample(frac=1, random_state=seed)
    found = build({"kind": "census", "by": ["age", "sex"]}, people=people, census=census)

    wanted = np.zeros(seen.shape)
    for k, year in enumerate(years):
        before, passed = divmod(year - 2001, 5)
        total = ((5 - passed) * counts[..., before] + passed * counts[..., before + 1]) / 5
        wanted[..., k] = total - seen[..., k]
    added, cube = found["people"][len(people) :], np.zeros(seen.shape)
    cells = added[["location", "age", "sex", "year"]].astype(int).to_numpy() - [0, 0, 0, 2004]
    np.add.at(cube, tuple(cells.T), added.weight.astype(float))
    np.testing.assert_array_equal(cube, np.maximum(wanted, 0))
    assert added.region.astype(int).tolist() == list(cells[:, 0] // 2)
    assert (found["people"].weight[: len(people)] == 1).all()
    account = found["preparation"].set_index("what")["count"]
    assert account["people on record beyond their cell's count"] == -wanted[wanted < 0].sum() > 0


def test_a_gap_between_two_years_is_filled():
    people = table("person year age; a 1 10; a 3 12; b 2 50; c 1 7")
    assert build({"kind": "adjacent_years"}, people=people)["people"][4:].to_numpy().tolist() == [
        ["a", 2, "12"]
    ]
    either = build({"kind": "adjacent_years", "needs": "either"}, people=people)["people"][4:]
    assert sorted(zip(either.person, either.year, strict=True)) == [
        ("a", 2),
        ("b", 1),
        ("b", 3),
        ("c", 2),
    ]


def test_revenue_under_each_model():
    cap = {
        "basket": ["A"],
        "basket_share": 0.1,
        "per_patient": 17,
        "capitation": 100,
        "access_bonus": 0.2,
        "unrostered_cap": 40,
    }
    models = {
        "ffs": {},
        "effs": {"basket": ["B"], "basket_share": 1.1, "per_patient": 17},
        "cap": cap,
    }
    found = build(MATCHES, {"kind": "revenue", "models": models})
    first = found["people"].iloc[0]
    assert (first.revenue_ffs, first.revenue_effs, first.revenue_cap) == (
        20,
        38,
        1 + 10 + 117 + 20 - 99,
    )
    assert found["physicians"].income_ffs[1] == 119
    assert found["physicians"].income_cap[1] == 2 + 117 + (20 - 10) + 40
    assert (
        build(MATCHES, {"kind": "revenue", "models": models, "group": "group"})[
            "people"
        ].revenue_cap[0]
        == 148
    )


def test_expected_values_are_predicted_from_the_chosen_people():
    step = {
        "kind": "expected",
        "outcomes": ["visits"],
        "terms": "age",
        "where": "model == 'ffs'",
        "winsorize": 0,
    }
    people = build(MATCHES | {"carry": ["model"]}, step | {"units": {"visits": 5}})["people"]
    line = np.polyfit([20, 30, 40, 21], [2, 1, 1, 1], 1)
    np.testing.assert_allclose(
        people.expected_visits, np.polyval(line, people.age.astype(float)) / 5
    )


def test_travel_times_are_weighted_by_population():
    areas = table("area location population; 1 x 100; 2 x 300; 3 y 50")
    times = table("origin destination hours; 1 1 0; 1 2 1; 2 1 1; 2 2 0; 1 3 2; 2 3 4")
    step = [{"kind": "travel_times", "values": ["hours"]}]
    found = mm.access.tables_from_records(step, areas=areas, area_times=times)["distances"]
    assert found.to_numpy().tolist() == [["x", "x", 6 / 16], ["x", "y", 3.5]]
    with pytest.raises(mm.InputError, match=r"covers 25\.0% of the people going from 'x' to 'y'"):
        mm.access.tables_from_records(step, areas=areas, area_times=times[:5])


@pytest.mark.parametrize(
    ("steps", "tables", "message"),
    [
        (
            [MATCHES],
            {"people": PEOPLE[1:]},
            r"prepare 1 \(matches\).*'person', rows 1, 2, 3: .*lacks",
        ),
        ([MATCHES], {"people": pd.concat([PEOPLE, PEOPLE[:1]])}, "rows 1, 8: listed twice"),
        ([{"kind": "capacity"}], {}, 'Put a "matches" step before it'),
        ([MATCHES, {"kind": "adjacent_years"}], {}, "must come before"),
        ([{"kind": "census", "by": []}], {}, r"add data\.census"),
    ],
)
def test_bad_records_are_named(steps, tables, message):
    with pytest.raises(mm.InputError, match=message):
        build(*steps, **tables)


def test_a_job_on_records_is_the_job_on_their_tables(tmp_path):
    tables, _, truth = clinic.example(years=[2014])
    types, pairs = tables["patients"], tables["pairs"]
    matched = pairs.merge(types)
    people = matched.loc[matched.index.repeat(matched.matches)].reset_index(drop=True)
    people = people.assign(person=people.index)
    people[["person", "year", "physician"]].assign(fee=30).to_csv(
        tmp_path / "visits.csv", index=False
    )
    people[
        ["person", "year", "region", "location", "female", "comorbid", "age_group", "visits"]
    ].rename(columns={"visits": "need"}).to_csv(tmp_path / "people.csv", index=False)
    types.to_csv(tmp_path / "census.csv", index=False)
    for name in "physicians", "distances":
        tables[name].to_csv(tmp_path / f"{name}.csv", index=False)
    spec = {"patient_utility": "hours + female_doctor:female", "physician_utility": "comorbid"}
    by = ["age_group", "female", "comorbid"]
    (tmp_path / "job.toml").write_text(
        'model = "access"\ncolumns.market = ["region", "year"]\n'
        + "".join(
            f'data.{n} = "{n}.csv"\n'
            for n in ("people", "visits", "census", "physicians", "distances")
        )
        + "".join(f'spec.{key} = "{value}"\n' for key, value in spec.items())
        + f'prepare = [{{kind = "census", by = {by}}}, {{kind = "matches"}},'
        + f'{{kind = "types", by = {by}}}]'
    )
    direct = clinic.problem(tables, spec)
    at = {name: truth[name] for name in direct.parameter_names}
    assert mm.load_job(tmp_path / "job.toml").problem.log_likelihood(at) == pytest.approx(
        direct.log_likelihood(at), abs=1e-6
    )


def test_a_region_called_na_and_a_typo_pass_through_the_steps():
    people, physicians = (t.replace({"region": {"N": "NA"}}) for t in (PEOPLE, PHYSICIANS))
    people["sex"] = ["F", "M", "F", "M", "F", "M", "F."]
    tables = {"people": people, "physicians": physicians}
    declared = {name: {"table": t, "not_missing": {"region": ["NA"]}} for name, t in tables.items()}
    steps = MATCHES, {"kind": "types", "by": ["sex"]}, {"kind": "capacity"}
    with pytest.raises(mm.InputError, match='"not_missing"'):
        build(*steps, **tables)
    with issued("input-two-spellings", "row 7: ", "'F.'"):
        found = build(*steps, **declared)
    assert "NA" in set(found["patients"].region)
