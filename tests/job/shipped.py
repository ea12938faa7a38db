"""The three jobs in jobs/ that list every analysis, with settings that make them quick."""

import shutil
from pathlib import Path

import pandas as pd

from medmatch_dist.cli.main import main

JOBS = Path(__file__).parents[2] / "jobs"
QUICK = {
    "match": {
        "estimate.draws": 10,
        "estimate.generations": 0,
        "estimate.replicates": 100,
        "estimate.bootstrap": "paper",
        "moments.weight_replicates": 400,
        "analysis.5.factors": [0.5],
        **{f"analysis.{number}.draws": 3 for number in range(4, 12)},
        "analysis.13.draws": 2,
        "analysis.13.replicates": 4,
    },
    "access": {"estimate.starts": 2, **{f"analysis.{number}.draws": 0 for number in range(2, 8)}},
    "shortage": {
        "estimate.starts": 2,
        "estimate.standard_errors": "bootstrap",
        "estimate.replicates": 20,
        "analysis.2.models": ["2sls", "maddala_nelson"],
    },
}
EXAMPLE_FLAGS = {
    "match": ["--endogenous", "--with", "coordinates"],
    "access": [],
    "shortage": ["--size", "paper"],
}


def write_shipped_job(model, folder):
    """Copy the model's job into `folder`, and write its synthetic tables there."""
    assert main(["example", model, str(folder / "data"), *EXAMPLE_FLAGS[model]]) == 0
    return Path(shutil.copy(JOBS / ("study" if model == "match" else model) / "job.toml", folder))


def quick_flags(model):
    return [f"--set={key}={value}" for key, value in QUICK[model].items()]


def keep_markets(folder, markets):
    """Cut the tables in `folder` to these markets, for a test that does not rest on their size."""
    for path in folder.glob("*.csv"):
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
        if "market" in table:
            table[table.market.isin(markets)].to_csv(path, index=False)
