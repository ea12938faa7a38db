"""The term for a program's mean of a trait over its years."""

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.data.table import as_table
from medmatch_dist.match.analyses.policy import _subsidised_terms
from tests.match import panel
from tests.match.extended import HOME, PAY
from tests.match.likelihood.by_hand import fit, problem

WITH_MEAN = {"utility": f"pay + mean_over_years(pay) + size + {HOME}"}


@pytest.fixture(scope="module")
def made():
    return panel.economy(0, priority=True, years=4, programs=30, replaced=0.2)


def means(model):
    return model.design.terms[1].program.values


def test_it_is_the_mean_of_the_deviations_from_each_years_mean(made):
    programs = made.programs
    deviations = programs.pay - programs.groupby("market").pay.transform("mean")
    expected = deviations.groupby(programs.program).transform("mean") + programs.pay.mean()
    assert means(problem(made, WITH_MEAN)._model) == pytest.approx(expected)
    rising = made._replace(programs=programs.assign(pay=programs.pay + programs.market - 2002.5))
    assert means(problem(rising, WITH_MEAN)._model) == pytest.approx(expected)


def test_a_year_without_seats_does_not_count(made):
    closed = made.programs.head(1).assign(market=2004, program="p0000", capacity=0, pay=0.0)
    last = made.programs.query("market == 2004").program
    closed["program"] = next(name for name in made.programs.program if name not in set(last))
    more = made._replace(programs=made.programs.merge(closed, how="outer"))
    before, after = (
        dict(zip(m.programs.program, means(problem(m, WITH_MEAN)._model), strict=True))
        for m in (made, more)
    )
    assert after == pytest.approx(before)


def test_neither_a_subsidy_nor_a_later_year_moves_it_and_a_dollar_keeps_one_value(made):
    model = problem(made, {"utility": WITH_MEAN["utility"] + " + mean_over_years(pay):x1"})._model
    assert not model.design.salary_varies
    paid = _subsidised_terms(model, 10000)
    assert paid[0].program.values == pytest.approx(made.programs.pay + 1)
    assert np.array_equal(paid[1].program.values, means(model))
    residents, programs = (table.query("market == 2004") for table in made[:2])
    tables = (as_table(t, "new") for t in (residents, programs.assign(pay=programs.pay**2)))
    later = model.on_other_tables(*tables)[1]
    assert later.terms[1].program.values == pytest.approx(means(model)[programs.index])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            {"instruments": ["mean_over_years(grant)"]},
            "spec.instruments: mean_over_years.. belongs in",
        ),
        ({"utility": "pay + log(mean_over_years(pay))"}, "as a factor of its own"),
        ({"utility": "pay + mean_over_years(x1)"}, "Only the programs' own columns"),
    ],
)
def test_a_misuse_is_explained(made, spec, message):
    with pytest.raises(mm.InputError, match=message):
        problem(made, spec)


def test_it_needs_ids_that_recur():
    with pytest.raises(mm.InputError, match="no id recurs"):
        problem(panel.economy(0, priority=True, years=1, programs=30), WITH_MEAN)


@pytest.mark.slow
def test_it_frees_salary_from_lasting_quality():
    made = panel.economy(0, priority=True, years=6, pay_follows=0.7, pay_lasts=0.7)
    plain, freed = (fit(made, spec).parameters.loc[PAY] for spec in ({}, WITH_MEAN))
    assert plain.estimate - 2 > 4 * plain.std_error
    assert abs(freed.estimate - 2) < 3 * freed.std_error < 0.5


def test_with_an_instrument_only_its_changes_count():
    made = panel.economy(0, priority=True, years=6, instrument=True, pay_lasts=0.6)
    found = problem(made, WITH_MEAN)
    pay = found.fit(serial=True).parameters.loc[PAY]
    assert abs(pay.estimate - 2) < 3 * pay.std_error < 0.6
    assert any("only the instruments' changes" in note for note in found.notes)
    lasting = made.programs.assign(grant=lambda t: t.groupby("program").grant.transform("first"))
    with pytest.raises(mm.InputError, match="grant adds none"):
        problem(made._replace(programs=lasting), WITH_MEAN)
