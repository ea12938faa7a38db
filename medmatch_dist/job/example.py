"""Writing a synthetic example as a job."""

import importlib
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from medmatch_dist.errors import InputError
from medmatch_dist.storage import first_write, locate

_PREPARE = "[prepare]"  # a header gets one more pair of brackets, as a list of sections needs


def write_example(
    folder: Path,
    size: str,
    seed: int,
    endogenous: bool = False,
    model: str = "match",
    features: Collection[str] = (),
) -> tuple[Path, dict[str, float]]:
    """Write an example's tables, ``job.toml`` and ``truth.json``.

    Returns the path of the job file, and the true parameters. A file that already exists with other
    content may be the user's, and is never replaced.
    """
    extra_tables: dict[str, pd.DataFrame] = {}  # these are written, but not listed under [data]
    example = importlib.import_module(f"medmatch_dist.{model}.example")
    if "claims" in features and (model != "access" or len(set(features)) > 1 or endogenous):
        raise InputError("--with claims is for the access model's example, with no other feature.")
    if model == "match":
        made = example.make_example(size, seed, endogenous, features)
        tables, truth = {"residents": made.residents, "programs": made.programs}, made.truth
        sections = [*((_PREPARE, step) for step in made.prepare), ("spec", made.spec)]
        extra_tables["physicians"] = example.make_incomes(seed)
    elif "claims" in features:
        made, steps = example.make_claims(size, seed)
        tables, truth = made.tables, made.truth
        sections = [*made.sections.items(), *((_PREPARE, step) for step in steps)]
    elif endogenous or features:
        flag = "--endogenous" if endogenous else "--with"
        raise InputError(f"{flag} is for the match model's example. Leave it out.")
    else:
        tables, sections_by_name, truth = example.make_example(size, seed)[:3]
        sections = list(sections_by_name.items())
        extra_tables = example.make_extra_tables(size, seed)
    job = [
        "# Synthetic data. truth.json holds the parameters that generated them.",
        f'model = "{model}"',
        f"seed = {seed}",
    ]
    for header, keys in [("data", {name: f"{name}.csv" for name in tables}), *sections]:
        job += [
            "",
            f"[{header}]",
            *(f"{key} = {_toml_value(value)}" for key, value in keys.items()),
        ]
    files = {
        folder / f"{name}.csv": table.to_csv(index=False, lineterminator="\n")
        for name, table in (tables | extra_tables).items()
    }
    files[folder / "truth.json"] = json.dumps(truth, indent=1) + "\n"
    files[folder / "job.toml"] = "\n".join(job) + "\n"
    with first_write():
        for path, text in files.items():
            if locate(path).read_if_present() not in (None, text.encode()):
                raise InputError(f"{path} exists with other content. Choose an empty folder.")
        for path, text in files.items():
            locate(path).write(text)
    return folder / "job.toml", truth


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{key} = {_toml_value(item)}" for key, item in value.items()) + " }"
        )
    return json.dumps(value)
