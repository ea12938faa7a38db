"""Bad input exits with 2 before any worker starts, and says where it is and what to do."""

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from tests.match import economy


@pytest.fixture
def refusal(job, capsys, monkeypatch):
    monkeypatch.setattr(
        "medmatch_dist.runtime.execution.Execution.workers", lambda *_: pytest.fail("started")
    )

    def run(*settings):
        out = job.parent / "out"
        overrides = [part for setting in settings for part in ("--set", setting)]
        assert main(["run", str(job), "--out", str(out), *overrides]) == 2
        assert not out.exists()
        return capsys.readouterr().err

    return run


def edit(job, name, change):
    path = job.parent / f"{name}.csv"
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    change(table).to_csv(path, index=False)


def put(row, column, value):
    """`row` is the line of the file, where the header is line 1."""

    def change(table):
        table.loc[row - 2, column] = value
        return table

    return change


@pytest.mark.parametrize(
    ("name", "change", "expected"),
    [
        ("residents", put(7, "program", "p9999"), ["'program', row 7", "unknown program", "p9999"]),
        ("residents", put(7, "market", "m9"), ["row 7", "no programs at all"]),
        ("residents", put(7, "resident", "r0000"), ["'resident', rows 2, 7", "listed twice"]),
        ("programs", put(5, "program", "p000"), ["'program', rows 2, 5", "listed twice"]),
        ("residents", put(7, "resident", " "), ["'resident', row 7", "blank"]),
        ("residents", put(7, "market", ""), ["'market', row 7", "blank"]),
        ("residents", put(7, "program", ""), ["'program', row 7", "blank", "empty seats"]),
        ("programs", put(4, "program", ""), ["'program', row 4", "blank"]),
        ("programs", put(2, "capacity", "1"), ["'capacity', row 2", "more matches than seats"]),
        ("programs", put(3, "capacity", "8.5"), ["'capacity', row 3", "whole number"]),
        ("programs", put(3, "capacity", "-1"), ["'capacity', row 3", "whole number"]),
        ("residents", put(9, "score", ""), ["'score', row 9", "missing value"]),
        ("residents", put(9, "score", "NA"), ["'score', row 9", "missing value"]),
        ("residents", put(9, "degree", ""), ["'degree', row 9", "missing value"]),
        ("residents", put(9, "birth_state", ""), ["'birth_state', row 9", "missing value"]),
        ("residents", put(9, "score", "3o"), ["'score', row 9", "'3o' is not a number"]),
        ("programs", put(6, "salary", "inf"), ["'salary', row 6", "infinite"]),
        ("programs", put(6, "salary", "4,5"), ["'salary', row 6", "'4,5' is not a number"]),
        ("programs", put(6, "salary", "5%"), ["'salary', rows 2, 3", "no % sign"]),
        ("residents", put(9, "degree", "MD"), ["'degree'", "differ only in case"]),
        ("programs", put(6, "beds", "0"), ["'beds', row 6", "log of zero", "log1p"]),
        ("programs", lambda t: t.drop(columns="market"), ["no column 'market'"]),
        ("programs", lambda t: t.rename(columns={"rural": "beds"}), ["two columns named 'beds'"]),
        ("programs", lambda t: t.iloc[:0], ["no rows"]),
    ],
)
def test_a_fault_in_a_table(job, refusal, name, change, expected):
    edit(job, name, change)
    message = refusal()
    for part in [f"{name}.csv", *expected]:
        assert part in message


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("spec.utility=salery + log(beds)", "Did you mean 'salary'"),
        ("spec.human_capital_sd_by=degre", "Did you mean 'degree'"),
        ("spec.human_capital_sd_reference=mdd", "Did you mean 'md'"),
        ("spec.human_capital=score + beds", "residents' own columns"),
        ("spec.human_capital=same(state, birth_state)", "belongs in spec.utility"),
        ("spec.positive=scor", "Did you mean 'score'"),
        ("spec.salary=wage", "spec.salary"),
        ("spec.salary=log(beds)", "would not give dollars"),
        ("spec.salary=rural:rural_born", "would not give dollars"),
        ("spec.random_coefficients=['beds']", "not a term of spec.utility"),
        ("columns.capacity=capacty", "Did you mean 'capacity'"),
        ("estimate.draw=5", "Unknown key 'estimate.draw'. Did you mean 'draws'"),
        ("estimat.draws=5", "Did you mean 'estimate'"),
        ("spec.instruments=['rural']", "is also in spec.utility"),
        ("estimate.draws=0", "'estimate.draws' is 0"),
        ("estimate.draws=true", "'estimate.draws' is True"),
        ("estimate.preset=fast", "'default' or 'paper'"),
        ("estimate=3", "must be a section"),
        ("model=macth", "'match'"),
        ("data.programs=nowhere.csv", "Cannot read"),
        ("spec.utility=salary + log(beds) + I(2 * salary - log(beds))", "of salary, log(beds)"),
        ("spec.human_capital=score + degree + I(degree == 'do')", "collinear"),
        ("spec.utility=salary + log(beds) + score", "score cancels within a market"),
        ("spec.utility=salary + log(beds) + C(market)", "C(market)[T.m1] cancels within a market"),
        ("spec.utility=salary + log(beds) + market:score", "cancels within a market"),
        ("spec.utility=salary + log(beds) + same(market, market)", "cancels within a market"),
        ("spec.human_capital=score + market", "market[T.m1] cancels within a market"),
        ("moments.families=['within']", "fewer moments than parameters: 3 for 8"),
        ("moments.families=[]", "fewer moments than parameters"),
        ("estimate.start.utility:salry=1", "Did you mean 'utility:salary'"),
        ("estimate.start.human_capital:score=-1", "sign restriction"),
        ("estimate.fixed.taste_sd:log(beds)=-1", "standard deviation"),
        ("estimate.fixed.utility:salary=nan", "finite"),
        ("estimate.bounds.utility:salary=[2, 1]", "lower bound first"),
        ("estimate.bounds.human_capital:score=[-2, -1]", "sign restriction"),
    ],
)
def test_a_fault_in_the_job(refusal, setting, expected):
    assert expected in refusal(setting)


def test_contradictory_starts(refusal):
    start = "estimate.start.utility:salary=3"
    assert "outside its bounds" in refusal(start, "estimate.bounds.utility:salary=[0, 1]")
    assert "Keep one" in refusal(start, "estimate.fixed.utility:salary=1")


def test_one_seat_everywhere(job, refusal):
    edit(job, "residents", lambda t: t.drop_duplicates(["market", "program"]))
    assert "more than one resident, so the model is not identified" in refusal()
    edit(job, "programs", lambda t: t.assign(capacity=1))
    assert "more than one seat, so the model is not identified" in refusal()


def test_broken_files(job, refusal):
    path = job.parent / "programs.csv"
    text = path.read_text()
    path.write_text(text + "m1,extra\n")
    assert "programs.csv, row 162: 2 cells" in refusal()
    path.write_bytes(text.replace("p001", "Казань").encode("cp1251"))
    assert "programs.csv, column 'program', rows 3, 93: not UTF-8" in refusal()
    job.write_text("model = match")
    assert "job.toml is not valid TOML" in refusal()
    job.write_text('model = "match"')
    assert "'spec' is missing" in refusal()


def test_check_lists_every_problem_at_once(job, capsys):
    for change in put(7, "program", "p9999"), put(8, "resident", "r0000"), put(9, "score", ""):
        edit(job, "residents", change)
    for change in put(3, "capacity", "-1"), put(6, "beds", "0"), put(7, "salary", "?x"):
        edit(job, "programs", change)
    assert main(["check", str(job)]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 6


def test_rows_are_lines_of_the_file_even_after_blank_ones(job, refusal):
    edit(job, "programs", put(6, "beds", "0"))
    path = job.parent / "programs.csv"
    path.write_text(path.read_text().replace("\n", "\n\n", 1))
    assert "row 7" in refusal()


def test_python_callers_get_the_same_errors(usual_problem):
    with pytest.raises(mm.InputError, match="Did you mean 'utility'"):
        mm.match.Spec(human_capital="score", utilty="salary")
    with pytest.raises(mm.InputError, match="finite value for human_capital:C"):
        usual_problem.simulated_moments({"human_capital:score": 1.0})
    with pytest.raises(mm.InputError, match="draws is 0"):
        usual_problem.simulated_moments(economy.TRUTH, draws=0)
    with pytest.raises(mm.InputError, match="workers is 0"):
        usual_problem.fit(workers=0)
    with pytest.raises(mm.InputError, match="serial"):
        usual_problem.fit(workers=1, serial=True)
