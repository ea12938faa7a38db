"""The covariances by matrix products are those of the loop over terms."""

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.logit import Logit
from medmatch_dist.match.model.layout import Layout
from tests.test_many_terms import market


@pytest.mark.slow
def test_the_information_is_the_same_either_way(monkeypatch):
    residents, programs = market(levels=4)
    residents.loc[::7, "program"] = None
    utility = "pay + C(area) + pay:score + pay:C(school) + same(area, school)"
    spec = mm.match.Spec(priority="rank", utility=utility, outside_option="score")
    choices = Choices(mm.match.Problem(residents, programs, spec=spec)._model.design.markets[0])
    logit = Logit(choices, np.random.default_rng(0).normal(size=len(choices.option_factors)))
    expected = logit.information()
    monkeypatch.setattr(Layout, "has_many_terms", True)
    np.testing.assert_allclose(logit.information(), expected, rtol=1e-9, atol=1e-9)
