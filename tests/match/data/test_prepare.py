"""The steps that prepare the tables, against the same steps done by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from medmatch_dist import InputError
from medmatch_dist.match import Problem, Spec
from tests.codes import having, the
from tests.match import economy


def prepared(programs, *steps, residents=None):
    """The programs' table after the steps, with the result that reports them."""
    residents = economy.tables()[0] if residents is None else residents
    problem = Problem(residents, programs, Spec(**economy.SPEC), prepare=steps)
    return problem._model.tables.programs.frame, problem.analyze("describe")


@pytest.fixture
def programs():
    rng, table = np.random.default_rng(0), economy.tables()[1]
    hospital = rng.integers(70, size=len(table))
    return table.assign(
        hospital=hospital,
        area=hospital % 19,
        wider_area=hospital % 19 % 3,
        rate=np.exp(rng.normal(size=70))[hospital],
        fte=rng.integers(0, 20, 70)[hospital],
    )


def test_capacity_is_raised_to_the_number_matched_and_reported(programs):
    full = programs.index[(programs.market == "m1") & (programs.capacity > 3)][:2]
    short = programs.assign(capacity=programs.capacity.sub(pd.Series([1, 3], full), fill_value=0))
    with pytest.raises(InputError, match="raise_capacity"):
        prepared(short)
    table, result = prepared(short, {"kind": "raise_capacity"})
    assert table.capacity.tolist() == programs.capacity.tolist()
    assert result.tables["capacity_raised"].iloc[1].tolist() == ["m1", 2, 2.0, 3.0]
    assert "at 2 programs, by 4 seats" in result.notes[0]


def test_imputation_is_the_regressions_prediction_in_any_row_order(programs):
    gaps = programs.assign(salary=programs.salary.mask(programs.index % 20 == 0))
    step = {"kind": "impute", "column": "salary", "terms": "log(beds) + state"}
    table, result = prepared(gaps, step)
    predicted = smf.ols("salary ~ np.log(beds) + state", gaps).fit().predict(gaps)
    np.testing.assert_allclose(table.salary, gaps.salary.fillna(predicted))
    assert result.tables["imputed"].imputed.item() == 8 and "8 of 160" in result.notes[0]
    assert prepared(gaps[::-1], step)[0].salary[::-1].equals(table.salary)
    assert gaps.salary.isna().sum() == 8  # the user's frame is untouched


def test_deflating(programs):
    step = {"kind": "deflate", "columns": ["salary"], "index": {"m0": 80, "m1": 100}, "base": "m1"}
    table, result = prepared(programs, step)
    np.testing.assert_allclose(
        table.salary / programs.salary, np.where(programs.market == "m0", 1.25, 1)
    )
    assert result.tables["deflated"].factor.tolist() == [1.25, 1.0]


@pytest.mark.parametrize("separate", [False, True])
def test_the_instrument_is_equation_7(programs, separate):
    listed = programs.drop_duplicates("hospital").drop(columns="market")
    step = {"kind": "competitor_rate", "winsorize": 0.05} | (
        {"hospitals": listed} if separate else {}
    )
    table, result = prepared(programs, step)
    winsorized = {}
    for market, in_market in programs.groupby("market"):
        hospitals = listed if separate else in_market
        hospitals = hospitals.drop_duplicates("hospital").astype({"fte": float})
        for column in ("rate", "fte"):
            hospitals[column] = hospitals[column].clip(*hospitals[column].quantile([0.05, 0.95]))
        winsorized[market] = hospitals.to_records()
    expected, widened = [], 0
    for own in programs.itertuples():
        hospitals = winsorized[own.market]
        others = hospitals[(hospitals.hospital != own.hospital) & (hospitals.fte > 0)]
        rivals = others[others.area == own.area]
        if len(rivals) < 3:
            rivals, widened = others[others.wider_area == own.wider_area], widened + 1
        expected.append((rivals.rate * rivals.fte).sum() / rivals.fte.sum())
    np.testing.assert_allclose(table.competitor_rate, expected)
    assert 0 < widened == result.tables["competitor_rate"].programs_using_wider_area.item() < 160


RATE = {"kind": "competitor_rate"}


@pytest.mark.parametrize(
    ("change", "step", "message"),
    [
        ({}, {"kind": "deflat"}, "Did you mean 'deflate'"),
        ({}, {"column": "x"}, "prepare.kind is missing"),
        ({}, RATE | {"winsorise": 0}, "Did you mean 'winsorize'"),
        ({"competitor_rate": 1}, RATE, "has a column 'competitor_rate' already"),
        ({"rate": np.arange(160)}, RATE, "column 'rate', rows .* different values"),
        ({"fte": -1}, RATE, "a negative count"),
        ({"wider_area": lambda t: t.hospital}, RATE, "no other hospital"),
        ({"x": np.nan}, {"kind": "impute", "column": "x", "terms": "beds"}, "no value to impute"),
        ({"x": 1}, {"kind": "impute", "column": "salary", "terms": "x"}, "x is constant"),
        (
            {},
            {"kind": "deflate", "columns": ["salary"], "index": {"m0": 1}, "base": "m0"},
            "no price for market m1",
        ),
    ],
)
def test_bad_steps(programs, change, step, message):
    with pytest.raises(InputError, match=message):
        prepared(programs.assign(**change), step)


LAGGED = {"kind": "competitor_salary", "previous": {"m1": "m0"}}


def test_the_lagged_salary_of_competitors_by_brute_force(programs):
    """Some programs are new, most have moved, and some have no salary."""
    programs["pay"] = programs.salary.mask(programs.index % 9 == 0)
    table, result = prepared(programs[::-1], LAGGED | {"salary": "pay"})
    earlier, widened = programs.query("market == 'm0'").dropna(), 0
    for row in table.itertuples():
        others = earlier[earlier.program != row.program]
        near = others[others.area == row.area]
        rivals = near if len(near) >= 3 else others[others.wider_area == row.wider_area]
        expected = rivals.pay.mean() if row.market == "m1" else np.nan
        assert row.competitor_salary == pytest.approx(expected, nan_ok=True)
        widened += row.market == "m1" and len(near) < 3
    assert result.tables["competitor_salary"].programs_using_wider_area.sum() == widened > 0


def test_a_previous_market_that_no_program_is_in_is_named(programs):
    _, result = prepared(programs, LAGGED | {"previous": {"m1": "m0", "m0": "autum"}})
    assert "autum" in the("match-unknown-previous-market", result.warnings)


@pytest.mark.slow
def test_the_market_before_a_year_is_the_year_before(programs):
    def in_years(*years):
        residents, places = (
            t.assign(market=t.market.map(dict(zip(["m0", "m1"], years, strict=True))))
            for t in (economy.tables()[0], programs)
        )
        return prepared(places, {"kind": "competitor_salary"}, residents=residents)

    expected = prepared(programs, LAGGED)[0].competitor_salary
    np.testing.assert_array_equal(in_years(999, 1000)[0].competitor_salary, expected)
    assert having("match-no-competitor-salary", in_years(2007, 2013)[1].warnings)
    with pytest.raises(InputError, match="which is not a year"):
        prepared(programs, {"kind": "competitor_salary"})
    with pytest.raises(InputError, match="one id in all markets"):
        prepared(programs.assign(program=programs.program + programs.market), LAGGED)
