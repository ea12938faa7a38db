"""Which way round programs rank residents is assumed, so the user must be told."""

import numpy as np
import pytest

from medmatch_dist import InputError
from medmatch_dist.cli.main import main
from tests.codes import having, the
from tests.match import economy

RANKED = {"human_capital": "rank + C(degree)", "utility": "salary + log(beds)"}


@pytest.fixture(scope="module")
def data():
    residents, programs = economy.tables()
    return residents.assign(rank=-residents.score), programs


def test_a_negative_term_is_the_positive_one_with_its_sign_changed(data):
    spec = RANKED | {"human_capital": "score + C(degree)"}
    plain = economy.problem(data, spec).fit(serial=True).parameters
    result = economy.fit(data, RANKED | {"negative": "rank"}, standard_errors=False)
    expected = plain.estimate.to_numpy() * np.where(plain.index == "human_capital:score", -1, 1)
    gaps = (result.parameters.estimate.to_numpy() - expected) / plain.std_error
    assert gaps.abs().max(skipna=False) < 1
    assert result.parameters.estimate["utility:salary"] > 0
    assert "with a lower rank" in result.diagnostics["assumed_direction"]
    assert not having("match-rank-as-score", result.warnings)


def test_a_rank_that_is_taken_as_a_score_draws_a_warning(data):
    residents, programs = data
    ranks = residents.groupby("market")["rank"].rank()
    for name, values in [("exam_rank", residents["rank"]), ("x", ranks)]:
        tables, spec = (residents.assign(**{name: values}), programs), {"human_capital": name}
        assert f'spec.negative = "{name}"' in the(
            "match-rank-as-score", economy.problem(tables, spec).warnings
        )
        assert not economy.problem(tables, spec | {"positive": name}).warnings
    assert not economy.problem(
        (residents.assign(frankness=residents.score), programs), {"human_capital": "frankness"}
    ).warnings


@pytest.mark.usefixtures("blank_figures")
def test_the_check_the_printout_and_the_report_say_what_is_assumed(job, tmp_path, capsys):
    said, out = "programs prefer residents with a higher score", tmp_path / "run"
    main(["check", str(job)])
    assert said in capsys.readouterr().out
    main(
        ["run", str(job), "--out", str(out), "--serial", "--set", "estimate.standard_errors=false"]
    )
    printed = " ".join(capsys.readouterr().out.split())
    assert said in printed and "come out reversed" in printed
    assert said in (out / "report.html").read_text().split("What residents value")[0]


@pytest.mark.parametrize(
    ("spec", "estimate", "message"),
    [
        ({"positive": "rank"}, {}, "both name rank"),
        ({"negative": "rnak"}, {}, "Did you mean 'rank'"),
        ({}, {"start": {"human_capital:rank": 1.0}}, r"spec.negative\). Give a value below zero"),
        ({}, {"bounds": {"human_capital:rank": (0.0, 1.0)}}, "below zero"),
    ],
)
def test_a_restriction_that_cannot_hold_is_refused(data, spec, estimate, message):
    with pytest.raises(InputError, match=message):
        economy.problem(data, RANKED | {"negative": "rank"} | spec, **estimate)
