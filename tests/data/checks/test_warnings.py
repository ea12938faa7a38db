"""A warning about input reaches the user from every model, step and analysis."""

import html

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.data.formulas.distance import great_circle
from medmatch_dist.job.example import write_example
from medmatch_dist.result import MANUAL_HINT
from tests.access import clinic
from tests.codes import codes, the
from tests.match import economy
from tests.shortage import small_example
from tests.shortage.small_example import TABLE

CODED = TABLE.assign(part_time=TABLE.part_time.mask(TABLE.index.isin([3, 50]), -99))


@pytest.fixture(scope="module")
def slipped(tmp_path_factory):
    """A job with a code in a column of its model, and a typo in one that an analysis reads."""
    job, _ = write_example(tmp_path_factory.mktemp("slipped"), "small", 0, model="shortage")
    zone = np.resize(["North", "South"], len(TABLE)).astype(object)
    zone[7] = "South."
    CODED.assign(zone=zone).to_csv(job.parent / "markets.csv", index=False)
    job.write_text(
        'model = "shortage"\ndata.markets = "markets.csv"\nestimate.starts = 2\n'
        'spec = { quantity = "fte", demand = "wage + wage^2 + surgeries", supply = "part_time" }\n'
        '[[analysis]]\nkind = "groups"\nby = ["zone"]\n'
        '[[analysis]]\nkind = "compare"\nmodels = ["2sls"]\n'
    )
    return job


def test_check_the_run_and_the_report(slipped, tmp_path, capsys, blank_figures):
    warnings = mm.load_job(slipped).problem.warnings
    expected = ["I(wage ** 2)", "'part_time', rows 5, 52:", "'zone', row 9:"]
    assert codes(warnings) == [
        "input-power-not-computed",
        "input-missing-code",
        "input-two-spellings",
    ]
    assert all(map(str.__contains__, warnings, expected))
    assert warnings[2].startswith("groups: ")

    assert main(["check", str(slipped)]) == 0
    listed = "\n  ".join(["Warnings:", *(f"{each} [{each.code}]" for each in warnings)])
    assert capsys.readouterr().out.startswith(f"{listed}\n{MANUAL_HINT}\n")
    assert main(["run", str(slipped), "--serial", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().err
    assert printed.startswith(f"warning: {warnings[0]} [input-power-not-computed]\n")
    assert printed.count(MANUAL_HINT) == printed.count("[input-two-spellings]") == 2
    saved, report = mm.load(tmp_path).warnings, (tmp_path / "report.html").read_text()
    assert [the(warning.code, saved) for warning in warnings] == warnings
    assert all(f"[{warning.code}]" in report for warning in warnings)
    assert all(text.split("'")[-1] in report for text in expected)
    assert MANUAL_HINT in html.unescape(report)


def test_check_summarises_many_markets(slipped, capsys):
    assert main(["check", str(slipped)]) == 0
    summary = capsys.readouterr().out
    assert f"{TABLE.market.nunique()} markets in 2 years" in summary and "H001" not in summary
    (figures,) = (line.split()[1:] for line in summary.split("\n") if line.startswith("quantity"))
    expected = TABLE.fte.agg(["min", "median", "max"])
    np.testing.assert_allclose([float(x.replace(",", "")) for x in figures], expected, rtol=1e-3)
    assert main(["check", str(slipped), "--all"]) == 0
    assert capsys.readouterr().out.count("H001") == 2


def test_a_warning_explains_an_error(slipped, tmp_path, capsys):
    ids = np.float32(1_400_000_000 + pd.factorize(TABLE.market)[0])
    TABLE.assign(market=ids).to_parquet(path := tmp_path / "t.parquet")
    assert main(["check", str(slipped), "--set", f"data.markets={path}"]) == 2
    error, warning, hint = capsys.readouterr().err.splitlines()
    assert hint == MANUAL_HINT
    assert "listed twice" in error and warning.endswith("[input-rounded-ids]")


def test_declared_codes_from_python_equal_removing_the_rows():
    assert '{"table": ..., "missing_codes"' in small_example.problem(CODED).warnings[0]
    spec, truth = mm.shortage.Spec(**small_example.SPEC), small_example.TRUTH.to_dict()
    declared = {"table": CODED, "missing_codes": {"part_time": [-99]}}
    problem = mm.shortage.Problem(declared, spec, missing="drop")
    by_hand = mm.shortage.Problem(TABLE.drop([3, 50]), spec)
    assert problem.log_likelihood(truth) == by_hand.log_likelihood(truth)
    assert codes(problem.warnings) == ["input-rows-dropped"] and by_hand.warnings == []


def test_rows_that_are_dropped_draw_no_warning():
    holed = CODED.assign(wants_to_hire=CODED.wants_to_hire.mask(CODED.part_time == -99))
    spec = mm.shortage.Spec(**small_example.SPEC)
    (warning,) = mm.shortage.Problem(holed, spec, missing="drop").warnings
    assert warning.code == "input-rows-dropped"


@pytest.mark.parametrize("quantity", ["fte - wage", "fte - 1", "fte^2", "fte/wage", "fte*fte"])
def test_arithmetic_as_the_quantity_is_refused(quantity):
    with pytest.raises(mm.InputError, match=r"spec.quantity .* write I\(fte"):
        small_example.problem(spec={"quantity": quantity})


def test_the_match_model_and_its_steps_and_analyses():
    residents, programs = economy.tables()
    programs = programs.assign(size=programs.beds.mask(programs.index < 2, -99))
    spec = mm.match.Spec(**economy.SPEC | {"human_capital": "score + score^2 + C(degree)"})
    holed = programs.assign(salary=programs.salary.mask(programs.index == 5))
    steps = [{"kind": "impute", "column": "salary", "terms": "size"}]
    first, second = mm.match.Problem(residents, holed, spec, prepare=steps).warnings[:2]
    assert "'size', rows 1, 2:" in first and second.startswith("spec.human_capital: score^2")

    problem = economy.problem((residents, programs))
    result = problem.analyze("regression", outcomes="salary", terms="size/beds", rows="programs")
    added = [warning for warning in result.warnings if warning not in problem.warnings]
    assert codes(added[:2]) == ["input-ratio-not-computed", "input-missing-code"]
    assert "I(size / beds)" in added[0] and "'size', rows 1, 2:" in added[1]

    total = programs[:1].assign(program="Total", capacity=0)
    with pytest.raises(mm.InputError, match="row 1: 'Total' is a total"):
        economy.problem((residents, pd.concat([total, programs])))


def test_the_access_model():
    tables, spec, _ = clinic.elderly()
    assert clinic.problem(tables, spec).warnings == []
    rng, patients, physicians = np.random.default_rng(0), tables["patients"], tables["physicians"]
    tables["physicians"] = physicians.assign(
        rating=np.where(physicians.index < 3, -9, rng.random(len(physicians))),
        lat=rng.uniform(40, 41, len(physicians)),
        **{name: rng.choice(["x", "y"], len(physicians)) for name in "ab"},
    )
    tables["patients"] = patients.assign(home=rng.uniform(40, 41, len(patients)))
    formula = "I(rating * home) + C(a):C(b) + distance(home, 0, lat, 1) - nosuch"
    problem = clinic.problem(tables, spec | {"patient_utility": formula})
    minus, code = problem.warnings
    assert codes([minus, code]) == ["input-minus-not-computed", "input-missing-code"]
    assert "nosuch" in minus and "'rating', rows 1, 2, 3:" in code
    assert sum("C(a)" in name for name in problem.parameter_names) == 3

    market = problem._model.estimated[0]
    home, office = (market.values[role, name, False] for role, name in LATITUDES)
    kilometres = market.evaluate(market.regressors[0][-1].factors[0])
    np.testing.assert_array_equal(kilometres, great_circle(home[:, None], 0, office, 1))

    formula = "I((rating >= 0) * home)"
    assert clinic.problem(tables, spec | {"patient_utility": formula}).warnings == []


LATITUDES = ("patient", "home"), ("physician", "lat")


def test_a_few_rows_are_hidden_under_min_cell(slipped, capsys):
    assert main(["check", str(slipped), "--set", "report.min_cell=11"]) == 0
    assert "'part_time', fewer than 11 of its rows: the value is -99" in capsys.readouterr().out
