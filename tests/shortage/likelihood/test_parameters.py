"""Values that a user gives are used as they are, or refused."""

import pytest

import medmatch_dist as mm
from medmatch_dist.shortage.estimation.estimator import _given_start
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from tests.shortage.small_example import TABLE, TRUTH, problem

THREE = TABLE.assign(b=TABLE.part_time, c=TABLE.part_time**2).rename(columns={"wants_to_hire": "a"})
SPEC = {"indicators": ["a", "b", "c"], "combine": "weights"}
VALUES = TRUTH.to_dict() | {"weight:a": 0.5, "weight:b": 0.3, "weight:c": 0.2}


def test_weights_that_do_not_add_up_to_one_are_refused_everywhere():
    built, wrong = problem(THREE, SPEC), VALUES | {"weight:c": 0.4}
    for use in (
        lambda: built.log_likelihood(wrong),
        lambda: built.analyze("describe", wrong),
        lambda: built.analyze("groups", VALUES, parameters=wrong, serial=True),
        lambda: problem(THREE, SPEC, start=wrong),
    ):
        with pytest.raises(mm.InputError, match=r"add up to 1\.2\. .* weight:c = 0\.2\."):
            use()
    with pytest.raises(mm.InputError, match="one cannot change alone"):
        built.analyze("groups", VALUES, parameters={"weight:a": 0.1}, serial=True)


def test_a_start_keeps_the_weight_that_it_gives():
    setup = problem(THREE, SPEC, start={"weight:c": 0.25})._model.setup
    likelihood = Likelihood(setup.sample)
    assert likelihood.parameters(_given_start(setup, likelihood)).vector[-1] == pytest.approx(0.25)


def test_a_negative_sd_is_not_taken_for_its_size():
    with pytest.raises(mm.InputError, match="each sd above zero"):
        problem(starts=0, start={"sd:indicator": -0.1}).fit(serial=True)
