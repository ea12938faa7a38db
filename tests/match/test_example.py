"""The synthetic example of the match model."""

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.match.example import make_example


def test_the_paper_size_example_has_table_1s_shape():
    residents, programs, spec, truth, _ = make_example("paper", seed=0)
    moments = mm.match.Moments(weight_replicates=500)
    problem = mm.match.Problem(residents, programs, mm.match.Spec(**spec), moments=moments)
    assert set(problem.parameter_names) == set(truth)
    assert (len(truth), programs.market.nunique(), len(programs)) == (25, 8, 3441)
    assert len(residents) == pytest.approx(24115, rel=0.02)
    published = {
        "salary": (4.6394, 0.3239),
        "beds": (418.41, 273.17),
        "case_mix": (1.57, 0.22),
        "wage_index": (1.01, 0.14),
        "rural": (0.14, 0.35),
        "university": (0.12, 0.33),
        "community_university": (0.54, 0.50),
        "capacity": (7.57, 2.77),
    }
    for column, (mean, sd) in published.items():
        assert programs[column].mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(3441))
        assert programs[column].std() == pytest.approx(sd, rel=0.1)
    shares = residents.degree.value_counts(normalize=True)[["md", "do", "foreign"]]
    observed = [*shares, residents.us_born_foreign.mean(), residents.rural_born.mean()]
    assert observed == pytest.approx([0.45, 0.14, 0.41, 0.09, 0.10], abs=0.012)
    assert residents.mcat[residents.degree == "md"].std() == pytest.approx(2.20, rel=0.03)
