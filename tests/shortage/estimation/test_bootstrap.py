"""The bootstrap over markets and over respondents."""

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.shortage.estimation.bootstrap import resampled
from tests.shortage.small_example import SPEC, TABLE, TRUTH, fit

pytestmark = pytest.mark.xdist_group("shortage")


@pytest.mark.parametrize("spec", [{}, {"first_stage": True}])
def test_the_bootstrap_agrees_with_the_formulas(spec):
    # With no numbered starts, each replicate runs a single search, from the estimate.
    result = fit(
        TABLE, spec, starts=0, start=TRUTH.to_dict(), standard_errors="bootstrap", replicates=100
    )
    errors = result.tables["standard_errors"]
    assert (errors.bootstrap / errors.cluster).between(0.72, 1.4).all()
    assert result.tables["bootstrap"].replicates.sum() == 100
    np.testing.assert_allclose(result.parameters.std_error, result.tables["replicates"].std())
    assert any("100 bootstrap replicates, so a typical one" in note for note in result.notes)


def test_the_survey_bootstrap_rebuilds_the_markets(surveyed):
    tables, _, survey = surveyed
    spec = mm.shortage.Spec(quantity="fte", demand="wage + surgeries", supply="wage + part_time")
    settings = mm.shortage.Estimate(
        method="2sls", standard_errors="bootstrap", resample="respondents", replicates=20
    )
    rule = mm.shortage.Survey(**survey | {"least": 15})
    built = mm.shortage.Problem(
        tables["markets"], spec, respondents=tables["respondents"], survey=rule, estimate=settings
    )
    assert len({len(resampled(built._model.setup, k)) for k in range(6)}) > 1
    result = built.fit(serial=True)
    assert (result.parameters.std_error > 0).all() and any(
        "survey's error alone" in w for w in result.warnings
    )


def test_failed_replicates_are_counted():
    rare = TABLE.assign(rare=1.0 * (TABLE.index == 0))
    result = fit(
        rare,
        {"demand": SPEC["demand"] + " + rare"},
        method="2sls",
        standard_errors="bootstrap",
        replicates=40,
    )
    counts = result.tables["bootstrap"].set_index("outcome").replicates
    assert (
        counts["the sample cannot estimate every term"] == 40 - len(result.tables["replicates"]) > 5
    )
    assert any("gave no estimate" in warning for warning in result.warnings)
