"""Every stored pair covariate against a plain loop, and the same model written in several ways."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match import Columns, Estimate
from medmatch_dist.match.data.pairs import locations
from medmatch_dist.match.data.pairs.factor import market_pairs
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.data.variation import measure_variation
from medmatch_dist.match.model.shards import draw_unobserved, simulate
from tests.codes import codes, having
from tests.match.data.pairs.towns import band, designed, problem, restricted, stored, tables, travel
from tests.match.extended import kilometres


def miles(r, p):
    return travel(r.location, p.location)


def apart(r, p):
    return kilometres([r.home_lat], [r.home_lon], [p.lat], [p.lon]).item()


# Each term, with its columns as functions of a resident, a program and their row of `pairs`.
TERMS = {
    "abs(east - born)": lambda r, p, x: abs(p.east - r.born),
    "log1p(distance(lat, lon, home_lat, home_lon))": lambda r, p, x: math.log1p(apart(r, p)),
    "I(score * size > 0.2)": lambda r, p, x: r.score * p.size > 0.2,
    "I(resident.location > program.location)": lambda r, p, x: r.location > p.location,
    "I((kind == 'rural') * (degree != 'MD') * born)": lambda r, p, x: (
        (p.kind == "rural") * (r.degree != "MD") * r.born
    ),
    "I((miles >= 20) * (tie != 'none'))": lambda r, p, x: miles(r, p) >= 20 and x.tie != "none",
    "I(state != home)": lambda r, p, x: p.state != r.home,
    "I((market == 'a') * fit)": lambda r, p, x: (r.market == "a") * x.fit,
    "miles:score:size": lambda r, p, x: miles(r, p) * r.score * p.size,
    "same(state, home):fit:distances.miles": lambda r, p, x: (
        (p.state == r.home) * x.fit * miles(r, p)
    ),
    "sqrt(miles / pay + exp(-pairs.fit))": lambda r, p, x: math.sqrt(
        miles(r, p) / p.pay + math.exp(-x.fit)
    ),
    "I((tie == 'alumna') * 2 ** 2 * score)": lambda r, p, x: (x.tie == "alumna") * 4 * r.score,
    "band": {
        "band[T.mid]": lambda r, p, x: band(r.location, p.location) == "mid",
        "band[T.near]": lambda r, p, x: band(r.location, p.location) == "near",
    },
    "C(tie, ref='none'):degree": {
        f"C(tie)[T.{tie}]:degree[{degree}]": (
            lambda r, p, x, tie=tie, degree=degree: x.tie == tie and r.degree == degree
        )
        for tie in ("alumna", "visited")
        for degree in ("DO", "MD")
    },
    "kind:cost": {
        "kind[city]:cost": lambda r, p, x: (p.kind == "city") * x.cost,
        "kind[rural]:cost": lambda r, p, x: (p.kind == "rural") * x.cost,
    },
}
COLUMNS = {}
for term, expected in TERMS.items():
    COLUMNS |= expected if isinstance(expected, dict) else {term: expected}


def choosable(data):
    """Yield each resident, program and row of pairs at which she could take a seat."""
    pairs = {(x.market, x.resident, x.program): x for x in data["pairs"].itertuples()}
    for r in data["residents"].itertuples():
        for p in data["programs"].itertuples():
            if r.market == p.market and p.capacity:
                x = pairs[r.market, r.resident, p.program]
                if getattr(x, "available", 1):
                    yield r, p, x


def shuffled(data):
    return {role: table.sample(frac=1, random_state=3) for role, table in data.items()}


def only(data, *roles):
    return {role: data[role] for role in ("residents", "programs", *roles)}


@pytest.mark.parametrize("make", [tables, restricted])
def test_every_stored_value_equals_a_plain_loop(make, monkeypatch):
    monkeypatch.setattr(locations, "_PAIRS_AT_ONCE", 20)  # so that each market takes many pieces
    data = make()
    joined, design = designed(" + ".join(TERMS), shuffled(data))
    assert design.utility == ["pay", *COLUMNS]
    choices = list(choosable(data))
    for name, function in COLUMNS.items():
        values = stored(joined, design, name)
        pairs = [(values[x[1:4]], function(r, p, x)) for r, p, x in choices]
        np.testing.assert_allclose(*np.array(pairs, dtype=float).T, atol=1e-9, err_msg=name)


def test_matched_pairs_have_the_same_values_in_a_description():
    data = restricted()
    joined, design = designed("size", shuffled(data))
    rows = Rows.of(joined, list(design.rosters.values()), "matches")
    matches = [(r, p, x) for r, p, x in choosable(data) if r.program == p.program]
    for term, function in TERMS.items():
        if callable(function):
            expected = [float(function(*match)) for match in matches]
            np.testing.assert_allclose(rows.values(term, "x")[term], expected, atol=1e-9)
    assert rows.values("tie", "x")["tie[T.none]"].tolist() == [m[2].tie == "none" for m in matches]
    near = rows.meeting("band in ['near'] or fit > 1", "where")
    expected = [band(r.location, p.location) == "near" or x.fit > 1 for r, p, x in matches]
    assert near.tolist() == expected
    # The log is taken only where the first comparison holds.
    far = rows.meeting("miles > 0 and log(miles) + score > cost / 10", "where")
    assert far.tolist() == [
        miles(r, p) > 0 and math.log(miles(r, p)) + r.score > x.cost / 10 for r, p, x in matches
    ]
    with pytest.raises(InputError, match="Only the programs' own columns"):
        Rows.of(joined, list(design.rosters.values()), "programs").values("fit", "x")


def test_a_description_can_drop_matches_that_lack_a_covariate():
    data = tables()
    data["pairs"].loc[data["pairs"].resident == "r03", "fit"] = None
    joined, design = designed("size", data)
    rows = Rows.of(joined, list(design.rosters.values()), "matches")
    values = rows.values("I(fit * score)", "x", "drop")["I(fit * score)"]
    assert np.flatnonzero(np.isnan(values)).tolist() == [3, 27]
    with pytest.raises(InputError, match="missing value for resident 'r03'"):
        rows.values("fit", "x")


def test_distance_is_the_published_one():
    """Rosetta Code's haversine example: BNA to LAX is 2,887.26 km, at a radius of 6,372.8 km."""
    nashville = Table.from_frame(pd.DataFrame({"a": [36.12], "b": [-86.67]}), "r")
    los_angeles = Table.from_frame(pd.DataFrame({"c": [33.94], "d": [-118.40]}), "p")
    (column,) = Tables(nashville, los_angeles).two_sided("distance(a, b, c, d)", "utility")
    first = np.array([0])
    values = column.pair.in_market(Roster("m", first, first, np.array(["p"]), np.array([1]), first))
    assert values.table.item() == pytest.approx(2887.26 * 6371.0088 / 6372.8, abs=0.01)


def matches(built):
    """Simulate each market, with a taste against travel that differs between residents."""
    point = np.array([1.0, 1.0, -0.05, 0.02])
    return [
        simulate(market, point, draw_unobserved(market, np.random.default_rng(0), 20)).tolist()
        for market in built._model.design.markets
    ]


EXPRESSION = "I(10 * abs(east - born) + 3 * (east > born))"


def with_taste(term, data, **keywords):
    return problem(term, data, spec={"random_coefficients": [term]}, **keywords)


@pytest.fixture(scope="module")
def by_expression():
    return with_taste(EXPRESSION, only(tables()))


@pytest.mark.parametrize(("term", "role"), [("miles", "distances"), ("cost", "pairs")])
def test_a_table_gives_the_same_model_as_an_expression(by_expression, term, role):
    built = with_taste(term, shuffled(only(tables(), role)))
    assert matches(built) == matches(by_expression)
    assert built.observed_moments.tolist() == by_expression.observed_moments.tolist()
    assert [m.pairs[1].table.shape for m in built._model.design.markets] == [(6, 6), (6, 6)]
    assert not {"match-unused-table", "match-pair-with-unknown-id"} & set(codes(built.warnings))


def test_a_job_file_with_renamed_columns_gives_the_same_model(by_expression, tmp_path):
    names = {"market": "year", "resident": "id", "program": "site", "available": "ok"}
    names |= {"origin": "from", "destination": "to"}
    data = tables()
    data["pairs"] = data["pairs"].assign(available=True)
    data["residents"] = data["residents"].rename(columns={"location": "zip"})
    for role, table in data.items():
        table.rename(columns=names | {"location": "town"}).to_csv(
            tmp_path / f"{role}.csv", index=False
        )
    keys = names | {"resident_location": "zip", "location": "town"}
    (tmp_path / "job.toml").write_text(
        'model = "match"\n[data]\n'
        + "".join(f'{role} = "{role}.csv"\n' for role in data)
        + "[columns]\n"
        + "".join(f'{key} = "{name}"\n' for key, name in keys.items())
        + '[spec]\nhuman_capital = "score"\nutility = "pay + I((miles + cost) / 2)"\n'
        + 'random_coefficients = ["I((miles + cost) / 2)"]\n'
    )
    job = mm.load_job(tmp_path / "job.toml")
    assert matches(job.problem) == matches(by_expression)
    assert job.data_hashes.keys() == data.keys()


@pytest.mark.parametrize("term", [EXPRESSION, "miles"])
def test_without_ids_the_order_of_rows_does_not_matter(term):
    """Many residents differ only in where they are from."""
    data = only(tables(), "distances")
    data["residents"] = (
        data["residents"].drop(columns="resident").assign(score=lambda t: t.score > 0)
    )
    spec = mm.match.Spec(human_capital="score", utility=f"pay + {term}", random_coefficients=[term])
    first, second = (mm.match.Problem(**each, spec=spec) for each in (data, shuffled(data)))
    assert matches(first) == matches(second)


def test_distances_may_differ_between_markets():
    data = only(tables(), "distances")
    a, b = (data["distances"].assign(market=name) for name in "ab")
    data["distances"] = pd.concat([a, b.assign(miles=2 * b.miles)])
    values = stored(*designed("miles", data), "miles")
    assert (values["a", "r00", "p2"], values["b", "r00", "p2"]) == (23, 46)


def test_levels_that_nobody_could_choose_get_no_coefficient():
    data = only(tables(), "distances")
    data["distances"].loc[36] = ["01", "99", None, "abroad"]
    assert designed("band", data)[1].utility == ["pay", "band[T.mid]", "band[T.near]"]


@pytest.mark.parametrize(
    ("term", "count"),
    [("tie:kind", 5), ("tie:band", 8), ("degree:tie:kind", 10), ("state:kind", 5)],
)
def test_a_product_of_categories_loses_the_cells_that_cancel(term, count):
    design = designed(term)[1]
    assert len(design.utility) == 1 + count
    measure_variation(design)  # which refuses collinear terms


def test_dropped_rows_steps_and_a_holdout_leave_the_other_pairs_as_they_were():
    data, term = restricted(), "I(fit + miles * size + born)"
    whole = stored(*designed(term, data), term)
    data["residents"].loc[2, "born"] = None
    data["residents"].loc[30, "location"] = None
    data["programs"].loc[1, "size"] = None
    data["programs"].loc[3, "capacity"] = 1
    built = problem(
        term,
        data,
        missing="drop",
        prepare=[{"kind": "raise_capacity"}],
        estimate=Estimate(holdout=["a"]),
    )
    values = stored(built._model.tables, built._model.design, term)
    lost = data["residents"].query("market == 'a' and program == 'p1' or index in (2, 30)")
    gone = set(zip(lost.market, lost.resident, strict=True))
    assert values == {
        key: value
        for key, value in whole.items()
        if key[:2] not in gone and key[::2] != ("a", "p1")
    }
    assert not having("match-pair-with-unknown-id", built.warnings)


def test_new_markets_keep_the_distances_and_need_their_own_pairs():
    data = restricted()
    first, later = (
        {role: t[t.market == name] if "market" in t else t for role, t in data.items()}
        for name in "ab"
    )
    model, term = problem("I(fit + miles)", first)._model, "I(fit + miles)"
    new = {role: Table.from_frame(later[role], role) for role in ("residents", "programs", "pairs")}
    (market,) = model.on_other_tables(**new)[1].markets
    expected = designed(term, data)[1].markets[1]
    for mine, theirs in (
        (market.pairs[1], expected.pairs[1]),
        (market.available, expected.available),
    ):
        assert all(map(np.array_equal, mine, theirs))
    with pytest.raises(InputError, match=r"analysis\.pairs"):
        model.on_other_tables(new["residents"], new["programs"])
    without = Table.from_frame(later["pairs"].drop(columns="available"), "pairs")
    with pytest.raises(InputError, match="no column 'available'"):
        model.on_other_tables(**new | {"pairs": without})


def test_a_program_without_seats_needs_covariates_only_once_it_gets_seats():
    data = tables()
    data["pairs"].loc[data["pairs"].program == "p7", "fit"] = None
    data["programs"].loc[data["programs"].program == "p7", "location"] = "99"
    joined, design = designed("fit + miles", data)
    opened = replace(design.rosters["a"], capacity=design.rosters["a"].capacity + 1)
    with pytest.raises(InputError, match=r"column 'fit', row 8: .* lacks a value"):
        market_pairs([column.pair for column in design.terms], opened)
    with pytest.raises(InputError, match="no row for origin '01' and destination '99'"):
        joined.choices.needed_rows(opened)


def test_salary_inside_a_pair_expression_has_no_single_value():
    salary = {"salary": "pay"}
    assert designed("I(pay / (1 + miles))", spec=salary)[1].salary_varies
    assert not designed("I(size / (1 + miles))", spec=salary)[1].salary_varies


def test_pair_terms_leave_the_first_stage_as_it_is():
    spec = {"salary": "pay", "instruments": ["lat"]}
    plain, paired = (designed(u, spec=spec)[1] for u in ("size", "size + size:miles + fit"))
    assert (
        paired.first_stage.fit.coefficients.tolist() == plain.first_stage.fit.coefficients.tolist()
    )
    assert paired.utility[-1] == "control(pay)" and sorted(paired.markets[0].pairs) == [2, 3]


def test_a_pairs_table_needs_no_market_if_ids_do_not_repeat():
    data = only(tables(), "pairs")
    for role in "residents", "pairs":
        data[role]["id"] = data[role].market + data[role].resident
    expected = stored(*designed("fit", data), "fit")
    data["pairs"] = data["pairs"].drop(columns=["market", "resident"])
    assert stored(*designed("fit", data, columns=Columns(resident="id")), "fit") == expected
