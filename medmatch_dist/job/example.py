"""Writing a synthetic example as a job."""

import json
from pathlib import Path

from medmatch_dist.errors import InputError
from medmatch_dist.match.example import make_example, make_incomes
from medmatch_dist.storage import first_write, locate


def write_example(
    folder: Path, size: str, seed: int, endogenous: bool = False
) -> tuple[Path, dict[str, float]]:
    """Tables, ``job.toml`` and ``truth.json``. Returns the job file and the truth.

    A file that is there with other content may be the user's, and is never replaced.
    """
    example = make_example(size, seed, endogenous)
    job = [
        "# Synthetic data. truth.json holds the parameters that generated them.",
        'model = "match"',
        f"seed = {seed}",
        "",
        "[data]",
        'residents = "residents.csv"',
        'programs = "programs.csv"',
    ]
    sections = [*(("[[prepare]]", step) for step in example.prepare), ("[spec]", example.spec)]
    for header, keys in sections:
        job += ["", header, *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    files = {
        folder / "residents.csv": example.residents.to_csv(index=False, lineterminator="\n"),
        folder / "programs.csv": example.programs.to_csv(index=False, lineterminator="\n"),
        folder / "physicians.csv": make_incomes(seed).to_csv(index=False, lineterminator="\n"),
        folder / "truth.json": json.dumps(example.truth, indent=1) + "\n",
        folder / "job.toml": "\n".join(job) + "\n",
    }
    with first_write():
        for path, text in files.items():
            if locate(path).read_if_present() not in (None, text.encode()):
                raise InputError(f"{path} exists with other content. Choose an empty folder.")
        for path, text in files.items():
            locate(path).write(text)
    return folder / "job.toml", example.truth
