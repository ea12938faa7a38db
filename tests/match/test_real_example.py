"""The High School and Beyond job: its tables, and its standard errors."""

import numpy as np
import pandas as pd

import medmatch_dist as mm
from medmatch_dist.match.inference import standard_errors as inference

NEAR_THE_ESTIMATE = [0.69, -1.29, 3.24, -0.13, -0.01, 0.55, -0.044]


def test_rdatasets_has_the_reference_tables(school_job, reference_data):
    for name in ("MathAchieve.csv", "MathAchSchool.csv"):
        written = pd.read_csv(school_job.parent / name)
        expected = pd.read_csv(reference_data / "hsb82" / name)[written.columns]
        pd.testing.assert_frame_equal(written, expected, check_dtype=False)


def test_standard_errors_hold_where_the_moments_bend(school_job, monkeypatch):
    """Here, steps of two standard errors give errors that are off by up to a half."""
    names = mm.load_job(school_job).problem.parameter_names
    held = {
        "estimate.start": dict(zip(names, NEAR_THE_ESTIMATE, strict=True)),
        "estimate.budget": 0,
    }

    def errors(seed):
        problem = mm.load_job(school_job, held | {"seed": seed}).problem
        return problem.fit(serial=True).parameters.std_error

    found = [errors(seed) for seed in (1, 2, 3)]
    monkeypatch.setattr(inference, "SIGNAL", 0.5)
    monkeypatch.setattr(inference, "_HALVINGS", 0)
    monkeypatch.setattr(inference, "_CHECK_DRAWS", 400)
    np.testing.assert_allclose(found, [errors(0)] * 3, rtol=0.2)
