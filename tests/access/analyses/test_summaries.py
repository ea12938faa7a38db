"""The descriptive tables, against pandas on a table with a row for each person."""

import numpy as np
import pytest
from scipy.stats import gaussian_kde

import medmatch_dist as mm
from medmatch_dist.report.disclosure import suppressed
from tests.access import clinic

KEYS = ["group", "variable", "level"]


@pytest.fixture(scope="module")
def world():
    tables, spec, truth = clinic.elderly(years=(2013, 2014))
    problem = clinic.problem(clinic.with_coordinates(tables), spec)
    types = tables["patients"].merge(
        tables["pairs"].groupby(["market", "type"], as_index=False).matches.sum(), how="left"
    )
    people = types.loc[types.index.repeat(types["count"])]
    people["alone"] = people.groupby(level=0).cumcount() >= people.matches.fillna(0)
    matched = tables["pairs"].merge(tables["patients"].rename(columns={"location": "origin"}))
    matched = matched.merge(tables["physicians"].rename(columns={"location": "destination"}))
    matched = matched.merge(tables["distances"])
    matched = matched.loc[matched.index.repeat(matched.matches)]

    def analyze(kind, **keys):
        return problem.analyze(kind, truth, serial=True, **keys)

    return analyze, tables, people, matched


def test_patients_and_their_matches(world):
    analyze, _, people, matched = world
    keys = {"traits": "area + comorbid + visits", "matched": "hours + female_doctor"}
    found = analyze("patient_summary", by=["female"], **keys).tables
    table, women = found["patient_summary"].set_index(KEYS), people.query("female == 1")

    def row(variable, level=""):
        return table.loc["female 1", variable, level].tolist()

    assert row("patients")[0] == len(women) and row("patient types")[0] == women.index.nunique()
    assert row("visits") == pytest.approx(women.visits.agg(["size", "mean", "std"]).tolist())
    for cell, members in (
        (("area", "rural"), women.area == "rural"),
        (("comorbid", "yes"), women.comorbid),
    ):
        assert row(*cell)[:2] == pytest.approx([members.sum(), members.mean()])
    of_type = women.groupby(level=0).alone.transform("mean")
    wanted = [women.alone.sum(), women.alone.mean(), of_type.std()]
    assert row("has a physician", "no") == pytest.approx(wanted)

    by_area = found["patient_summary_without_care"].query("variable == 'area'")
    np.testing.assert_allclose(
        by_area[["patients", "unmatched", "observed"]],
        people.groupby("area").alone.agg(["size", "sum", "mean"]),
    )
    table, women = found["patient_summary_matches"].set_index(KEYS), matched.query("female == 1")
    assert row("hours")[:3] == pytest.approx(women.hours.agg(["size", "mean", "std"]).tolist())
    assert row("female_doctor", "yes")[1] == pytest.approx(women.female_doctor.mean())


def test_bins_and_the_map_of_patients(world):
    analyze, _, people, _ = world
    keys = {"traits": "visits", "along": "comorbid", "mapped": ["area", "visits"]}
    found = analyze("patient_summary", **keys).tables
    np.testing.assert_allclose(
        found["patient_summary_bins"]["mean"], people.groupby("comorbid").visits.mean()
    )
    towns, shown = people.query("year == 2014").groupby("location"), found["patient_summary_map"]
    np.testing.assert_allclose(
        shown[["observed", "mean(visits)"]], towns[["alone", "visits"]].mean()
    )
    assert shown["level(area)"].tolist() == towns.area.first().tolist()


def test_physicians_and_their_panels(world):
    analyze, tables, people, matched = world
    keys = {"traits": "area + last_payment_model + years_in_sample", "panel": "female + visits"}
    found = analyze("physician_summary", years=[2014], by=["payment_model"], **keys).tables
    table, every = found["physician_summary"].set_index(KEYS), tables["physicians"]
    doctors = every.query("year == 2014").set_index("physician")
    panels = matched.query("year == 2014").groupby("physician")
    doctors = doctors.assign(
        size=panels.size(),
        women=panels.female.mean(),
        area=doctors.location.map(people.groupby("location").area.first()),
        last=every.query("year == 2013").set_index("physician").payment_model,
    ).fillna({"size": 0})
    cap = doctors.query("payment_model == 'cap'")
    numbers = {"panel size": cap["size"], "panel's female": cap.women}
    for name, values in (
        numbers | {"share of places open": 1 - cap["size"] / cap.capacity}
    ).items():
        found_row = table.loc[("payment_model cap", name, ""), ["count", "mean", "sd"]]
        np.testing.assert_allclose(found_row, values.agg(["count", "mean", "std"]))
    counts = table["count"].sort_index()["payment_model cap"]
    for name, column in ("area", cap.area), ("last_payment_model", cap["last"]):
        assert counts[name][lambda n: n > 0].to_dict() == column.value_counts().to_dict()
    assert table["mean"]["all", "years_in_sample", ""] == 2

    density = found["physician_summary_density"].query("group == 'all'")
    reference = gaussian_kde(doctors["size"], 1.06 * len(doctors) ** -0.2)
    np.testing.assert_allclose(density.density, reference(density.value))


def test_missing_values_are_counted_apart():
    tables, spec, truth = clinic.elderly()
    doctors = tables["physicians"]
    doctors["age"] = np.where(doctors.index < 3, np.nan, 40 + doctors.index)
    doctors["group"] = np.where(doctors.index < 2, None, "solo")
    found = clinic.problem(tables, spec).analyze("physician_summary", truth, traits="age + group")
    table = found.tables["physician_summary"].set_index(KEYS).sort_index().loc["all"]
    assert table.loc["age", ""][["count", "mean"]].tolist() == [
        len(doctors) - 3,
        doctors.age.mean(),
    ]
    assert table["count"]["group", "(missing)"] == 2
    assert "age is missing in 3 rows." in found.analyses["physician_summary"]["notes"]


def test_one_physician_in_several_years_is_one_person_to_hide(world):
    analyze, *_ = world
    result = analyze("physician_summary", by=["region"], traits="female_doctor")
    before, after = (r.tables["physician_summary"] for r in (result, suppressed(result, 6)))
    few = before.query("0 < physicians < 6 and count >= 6")
    assert len(few) and after.loc[few.index, ["count", "mean"]].isna().all(axis=None)
    kept = suppressed(result, 6).tables["physician_summary_density"].index
    assert result.tables["physician_summary_density"].physicians[kept].min() >= 6


def test_a_few_without_a_physician_show_in_no_table(world):
    analyze, *_ = world
    result = analyze("patient_summary", by=["location", "comorbid"], years=[2014], matched="hours")
    rare = result.tables["patient_summary_without_care"].query("0 < unmatched < 6").group
    shown = suppressed(result, 6).tables
    tables = [shown["patient_summary"].query("variable == 'has a physician'")]
    tables += [shown[f"patient_summary_{name}"] for name in ("without_care", "matches")]
    assert len(rare)
    for table in tables:
        assert table[table.group.isin(rare)].select_dtypes("number").isna().all(axis=None)


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("patient_summary", {"traits": "female:visits"}, "is an interaction"),
        ("patient_summary", {"matched": "payment_model"}, "takes numbers"),
        ("patient_summary", {"along": "visits"}, "needs an amount"),
        ("physician_summary", {"traits": "female"}, "differs within a location"),
        ("tastes", {}, r"\[payment\]"),
    ],
)
def test_what_cannot_be_described_is_refused(world, kind, keys, message):
    with pytest.raises(mm.InputError, match=message):
        world[0](kind, **keys)
