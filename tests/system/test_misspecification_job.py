"""The whole misspecification job, against the published biases."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from benchmarks.accuracy.misspecification import compare
from medmatch_dist.cli.main import main

JOB = Path(__file__).parents[2] / "jobs/misspecification.toml"


def test_the_job_reproduces_the_published_biases(tmp_path):
    assert main(["check", str(JOB)]) == 0
    command = ["run", str(JOB), "--out", str(tmp_path), "--serial"]
    assert main([*command, "--set", "study.replications=16"]) == 0
    table = pd.read_csv(tmp_path / "tables/misspecification.csv")
    first = "delta_alpha delta_beta rho kappa bias_alpha rmse_alpha bias_beta rmse_beta"
    assert list(table.columns[:8]) == first.split() and len(table) == 24
    # 96 errors, each a t with 15 degrees of freedom. One in 3,000 is beyond 4.6.
    assert compare(table, 16).filter(like="z_bias").abs().max().max() < 4.6
    assert (table.unmatched[table.rho == 0] == 0).all()
    assert table.unmatched[table.rho == 0.4].item() == pytest.approx(7 * 0.4, abs=1.2)
    assert "Misspecification study" in (tmp_path / "report.html").read_text()
    assert np.isnan(mm.load(tmp_path).objective)
    assert main([*command, "--set", "study.replications=17"]) == 2
