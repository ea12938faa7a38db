"""Writing a synthetic example as a job."""

import importlib
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from medmatch_dist.errors import InputError, suggest
from medmatch_dist.job.choices import EXAMPLE_FEATURES, EXAMPLE_SIZES, MODELS
from medmatch_dist.settings import checked_seed
from medmatch_dist.storage import first_write, locate

_PREPARE = "[prepare]"  # a header gets one more pair of brackets, as a list of sections needs


def write_example_job(
    model: str,
    folder: str | Path,
    *,
    size: str = "small",
    seed: int = 0,
    endogenous: bool = False,
    features: Collection[str] = (),
) -> Path:
    """Write synthetic tables and a job file for them, as `medmatch example` does.

    The folder gets a CSV file for each table, `job.toml`, and `truth.json` with the parameters
    that generated the data.

    Args:
        model: `"match"`, `"access"` or `"shortage"`.
        folder: Where to write the files. It is created if it does not exist.
        size: `"small"` for data that are quick to estimate, or `"paper"` for data of about the
            size that the model's paper uses.
        seed: The seed from which the data are drawn.
        endogenous: For the match model, whether salary is correlated with a program's unobserved
            quality, so that it needs an instrument.
        features: For the match model, what to add to the true model: any of
            `"idiosyncratic_tastes"`, `"distance"`, `"outside_option"`, `"priority"`,
            `"coordinates"` and `"lasting_quality"`. For the access model, `["claims"]` writes
            records of people and visits in place of counts.

    Returns:
        The path of the job file.

    Raises:
        InputError: If an argument is not one of its choices, or if the folder already has a file
            of the same name with other content.

    Examples:
        >>> import medmatch_dist as mm
        >>> job = mm.write_example_job("match", "example")
        >>> sorted(path.name for path in job.parent.iterdir())
        ['job.toml', 'physicians.csv', 'programs.csv', 'residents.csv', 'truth.json']
    """
    features = [features] if isinstance(features, str) else list(features)
    asked: list[tuple[str, str, Collection[str]]] = [
        ("model", model, MODELS),
        ("size", size, EXAMPLE_SIZES),
    ]
    asked += [("feature", name, EXAMPLE_FEATURES) for name in features]
    for what, value, choices in asked:
        if value not in choices:
            raise InputError(f"There is no {what} {value!r}. {suggest(str(value), choices)}")
    return write_example(Path(folder), size, seed, endogenous, model, features, two_step=True)[0]


def write_example(
    folder: Path,
    size: str,
    seed: int,
    endogenous: bool = False,
    model: str = "match",
    features: Collection[str] = (),
    two_step: bool = False,
) -> tuple[Path, dict[str, float]]:
    """Write an example's tables, ``job.toml`` and ``truth.json``.

    Returns the path of the job file, and the true parameters. A file that already exists with other
    content may be the user's, and is never replaced. With `two_step`, a job that is estimated by
    simulated moments asks for the second step.
    """
    seed = checked_seed(seed)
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
    files[folder / "job.toml"] = one_step = "\n".join(job) + "\n"
    with first_write():
        # Releases before 0.5 wrote the job without the second step, and such a file is kept.
        is_earlier = locate(folder / "job.toml").read_if_present() == one_step.encode()
        if two_step and model == "match" and "priority" not in features and not is_earlier:
            files[folder / "job.toml"] += "\n[estimate]\ntwo_step = true\n"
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
