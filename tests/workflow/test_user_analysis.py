"""An analysis that a user adds from a file of their own, through the public names alone."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.shortage.example import make_example
from medmatch_dist.workflow.user_analysis import USER_ANALYSES
from tests.access.clinic import alternate
from tests.codes import codes
from tests.match import economy

PAGE = Path(__file__).parents[2] / "docs/how-to/own-analyses.md"


@pytest.fixture(autouse=True)
def forget_registrations():
    yield
    USER_ANALYSES.clear()


def inputs_of(model, problem, at, question, **keys):
    """What `question` finds out from the inputs that an analysis is given."""
    answers = []

    @mm.register_analysis(model)
    def ask(inputs):
        answers.append(question(inputs))
        return pd.DataFrame({"done": [1]})

    problem.analyze("ask", at, serial=True, **keys)
    return answers[0]


def test_the_manuals_example_agrees_with_matches_made_by_hand(job, monkeypatch):
    job.parent.rename(job.parent.with_name("example"))
    monkeypatch.chdir(job.parents[1])
    names = {}
    exec(re.search("```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], names)
    result, rng = names["result"], np.random.default_rng(0)

    residents, programs = economy.tables()
    empty = np.zeros(200)
    for market, own in programs.groupby("market"):
        people, rural = residents[residents.market == market], own.rural.to_numpy()
        for draw in range(len(empty)):
            match = economy.true_match(rng, people, own, result.parameters.estimate)
            empty[draw] += own.capacity @ rural - rural[match[match >= 0]].sum()
    found = result.tables["empty_seats"].iloc[0]
    assert found.estimate == pytest.approx(empty.mean(), abs=4 * empty.std() * np.sqrt(0.015))
    assert found.std_error > 0.8 * empty.std()


SOURCE = """
import pandas as pd
import medmatch_dist as mm

@mm.register_analysis("match", title="Pay <b>", tables={"": "Overall.", "states": "By state."})
def pay(inputs, factor: float = 1.0):
    inputs.warn("These are list prices.")
    programs = inputs.table("programs")
    by_state = programs.groupby("state").salary.agg(["mean", "count"])
    return {"": pd.DataFrame({"mean": [%s * factor * programs.salary.mean()]}), "states": by_state}
"""


def test_a_job_lists_it_and_the_folder_follows_its_code(job, tmp_path, capsys):
    given = "".join(f'"{name}" = {value}\n' for name, value in economy.TRUTH.items())
    job.write_text(
        f'{job.read_text()}[parameters]\n{given}[[analysis]]\nkind = "pay"\nfactor = 2\n'
    )
    salary, out, own = (
        economy.tables()[1].groupby("state").salary,
        tmp_path / "out",
        tmp_path / "a.py",
    )
    for multiple in 1, 10:
        own.write_text(SOURCE % multiple)
        runpy.run_path(str(own))
        result = mm.run(job, out, serial=True)
        assert result.tables["pay"]["mean"].item() == pytest.approx(
            multiple * 2 * salary.obj.mean()
        )
    assert mm.run(job, out, serial=True).analyses == result.analyses

    USER_ANALYSES.clear()
    assert main(["report", str(out)]) == 0 and "Pay <b> (pay)" in capsys.readouterr().out
    saved = mm.load(out)
    assert saved.warnings == ["pay: These are list prices."]
    assert codes(saved.warnings) == ["run-own-analysis"]
    assert saved.tables["pay_states"].state.tolist() == ["A", "B", "C"]
    np.testing.assert_allclose(saved.tables["pay_states"]["mean"], salary.mean())
    assert "Pay &lt;b&gt;" in (out / "report.html").read_text()


def test_a_table_keeps_ids_as_text_and_reads_numbers():
    residents, programs = economy.tables()
    extra = {"zip": "00501", "price": "$1,200", "gap": np.resize(["NA", "2.5"], len(programs))}
    problem = economy.problem((residents, programs.assign(**extra)))
    table = inputs_of("match", problem, economy.TRUTH, lambda inputs: inputs.table("programs"))
    assert table.loc[1, ["zip", "price", "gap"]].tolist() == ["00501", 1200, 2.5]
    assert np.isnan(table.gap[0]) and table.capacity.equals(programs.capacity)


def test_a_predicted_match_names_rows_of_the_users_tables():
    residents, programs = (table.sample(frac=1, random_state=0) for table in economy.tables())
    found = inputs_of(
        "match",
        economy.problem((residents, programs)),
        economy.TRUTH,
        mm.AnalysisInputs.predict,
        draws=3,
    )
    assert len(found) == 3 * len(residents)
    assert (residents.market.to_numpy()[found.resident_row] == found.market).all()
    assert (programs.market.to_numpy()[found.program_row] == found.market).all()
    filled = found.groupby(["draw", "program_row"]).size().reset_index(name="count")
    assert (filled["count"] <= programs.capacity.to_numpy()[filled.program_row]).all()


def test_the_access_prediction_is_the_equilibrium():
    patients = pd.DataFrame({"type": ["z", "a", "m"], "count": [90, 60, 80], "old": [1, 0, 2]})
    physicians = pd.DataFrame({"physician": ["y", "b"], "capacity": [70, 100], "new": [0, 1]})
    pairs = patients[["type"]].merge(physicians[["physician"]], how="cross").assign(matches=10)
    spec = mm.access.Spec(patient_utility="new", physician_utility="old")
    problem = mm.access.Problem(patients, physicians, pairs, spec)
    at = dict(zip(problem.parameter_names, [0.2, -0.5, -0.3, 0.4], strict=True))
    found = inputs_of("access", problem, at, mm.AnalysisInputs.predict)

    a = np.exp(0.2 - 0.5 * np.tile(physicians.new, (3, 1)))
    b = np.exp(-0.3 + 0.4 * np.tile(patients.old, (2, 1)).T)
    expected, *_ = alternate(
        a, b, patients["count"].to_numpy(float), physicians.capacity.to_numpy(float)
    )
    np.testing.assert_allclose(found.matches, expected[found.patient_row, found.physician_row])


def test_the_shortage_prediction_and_draws_are_the_estimates():
    example = make_example("small", 0)
    spec, settings = mm.shortage.Spec(**example.sections["spec"]), mm.shortage.Estimate(starts=2)
    problem = mm.shortage.Problem(example.tables["markets"], spec, estimate=settings)
    result = problem.fit(serial=True)
    found, draws, table = inputs_of(
        "shortage",
        problem,
        result,
        lambda inputs: (inputs.predict(), inputs.parameter_draws(), inputs.table("markets")),
        draws=4000,
    )
    np.testing.assert_allclose(found.excess_demand, result.tables["shortage"].excess_demand)
    np.testing.assert_allclose(table.fte[found.market_row], found.quantity)
    np.testing.assert_allclose(draws.std(), result.parameters.std_error, rtol=0.07)


def test_its_keys_are_checked_like_any_others():
    @mm.register_analysis("match")
    def share(inputs, cutoff: float):
        return pd.DataFrame({"cutoff": [cutoff]})

    problem = economy.problem()
    for keys, message in [
        ({"cutof": 1.0}, "Did you mean 'cutoff'"),
        ({"cutoff": "high"}, "valid number"),
        ({}, "'analysis.cutoff' is missing"),
    ]:
        with pytest.raises(mm.InputError, match=message):
            problem.analyze("share", economy.TRUTH, serial=True, **keys)
    with pytest.raises(mm.InputError, match="Did you mean 'share'"):
        problem.analyze("shar", economy.TRUTH)


def tuition(inputs): ...
def with_draws(inputs, draws=1): ...
def with_table(inputs, extra: pd.DataFrame): ...
def with_nothing(): ...


@pytest.mark.parametrize(
    ("model", "function", "message"),
    [
        ("matching", with_draws, "Did you mean 'match'"),
        ("match", tuition, "has an analysis 'tuition'"),
        ("match", with_draws, "cannot take the argument 'draws'"),
        ("match", with_table, "a job file can hold"),
        ("match", with_nothing, "first argument"),
        ("match", lambda inputs: None, "part of a file's name"),
    ],
)
def test_a_function_that_cannot_be_an_analysis_is_refused(model, function, message):
    with pytest.raises(mm.InputError, match=message):
        mm.register_analysis(model)(function)


@pytest.mark.parametrize(
    ("returned", "message"), [(3.0, "returned a float"), ({"extra": pd.DataFrame()}, "no caption")]
)
def test_what_is_no_table_is_refused(returned, message):
    @mm.register_analysis("match")
    def wrong(inputs):
        return returned

    with pytest.raises(mm.InputError, match=message):
        economy.problem().analyze("wrong", economy.TRUTH, serial=True)
