"""The High School and Beyond job's tables."""

import pandas as pd


def test_rdatasets_has_the_reference_tables(school_job, reference_data):
    for name in ("MathAchieve.csv", "MathAchSchool.csv"):
        written = pd.read_csv(school_job.parent / name)
        expected = pd.read_csv(reference_data / "hsb82" / name)[written.columns]
        pd.testing.assert_frame_equal(written, expected, check_dtype=False)
