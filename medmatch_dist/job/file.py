"""Reading a job file, and applying overrides to its keys."""

import importlib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from medmatch_dist.data.readers.read import read_text
from medmatch_dist.errors import InputError, suggest
from medmatch_dist.job.base import Job
from medmatch_dist.report.settings import Report
from medmatch_dist.storage import Location, locate

JOB_CLASSES = {"match": "MatchJob", "access": "AccessJob", "shortage": "ShortageJob"}
_WINDOWS_PATH = re.compile(
    r'"(?![\\]{2})(?![^"\n]*\\u[0-9a-f]{4})[^"\n]*\\[^"\n]*\.'
    r'(csv|tsv|txt|dat|parquet|feather|dta|z?sav|rds|sas7bdat|xpt|xls.?|ods|json|gz|zip)"',
    re.IGNORECASE,
)
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0", '"""\'\' ')


def load_job(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Job:
    """Read a job file and its tables, and check both. Nothing is estimated.

    Args:
        path: The job file, as a path or a URI.
        overrides: Values that replace keys of the file, as in `{"estimate.draws": 200}`. Analyses
            and prepare steps are numbered from 1, as in `{"analysis.2.draws": 20}`.

    Returns:
        The checked job, which `run` accepts. Its `problem` is the model's `Problem`, and its
        `settings` is a dict of every key, with the defaults filled in.

    Raises:
        InputError: If the job or one of its tables is wrong. The message says where, and what to
            do about it.

    Examples:
        >>> import medmatch_dist as mm
        >>> path = mm.write_example_job("shortage", "example")
        >>> job = mm.load_job(path, {"estimate.standard_errors": "robust"})
        >>> job.settings["estimate"]["standard_errors"]
        'robust'
        >>> job.problem.parameter_names[:2]
        ['demand:Intercept', 'demand:log(wage)']
    """
    file = locate(path)
    document = _parse_toml(read_text(file), file)
    for key, value in (overrides or {}).items():
        _override(document, key, value)
    model = document.get("model")
    if not isinstance(model, str) or model not in JOB_CLASSES:
        problem = "is missing" if model is None else f"is {model!r}"
        raise InputError(
            f"{file}: The key 'model' {problem}. {suggest(str(model or ''), JOB_CLASSES)}"
        )
    job: Job = job_class("study" if "study" in document else model)(file, document)
    return job


def job_class(name: str) -> Any:
    """Return the class that reads the job files of a model, or of a study. It imports only that."""
    module = importlib.import_module(f"medmatch_dist.job.{name}")
    return getattr(module, JOB_CLASSES.get(name, "StudyJob"))


def read_labels(path: str | Path) -> dict[str, str]:
    """Return the ``[report.labels]`` of a job file, or of a TOML file that holds nothing else."""
    file = locate(path)
    section = _parse_toml(read_text(file), file).get("report")
    if not isinstance(section, dict) or "labels" not in section:
        raise InputError(f'{file} has no [report.labels]. Write that line, and then beds = "Beds".')
    return Report(labels=section["labels"]).labels


def _parse_toml(text: str, file: Location) -> dict[str, Any]:
    """Parse a job file, accepting backslashes in paths and a word processor's curly quotes.

    Neither is valid TOML as the user means it, but each has only one sensible reading.
    """
    text = _WINDOWS_PATH.sub(lambda found: re.sub(r"\\+", "/", found[0]), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        try:
            return tomllib.loads(text.translate(_TYPOGRAPHY))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"{file} is not valid TOML: {error}. Text, and parameter names as keys, go in "
                "quotes."
            ) from None
        except ValueError:  # Python reads no whole number of more than 4,300 digits
            raise InputError(f"{file} holds a number with too many digits. Shorten it.") from None


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, such as ``estimate.draws`` or ``analysis.2.draws``, in the document.

    Listed sections are numbered from 1. The key is split only as deep as its section goes, because
    a parameter's name comes last and may itself hold dots.
    """
    depth = {"parameters": 1, "analysis": 3, "prepare": 3}.get(key.split(".")[0].strip(), 2)
    *sections, last = (part.strip().strip("\"'") for part in key.split(".", depth))
    node: Any = document
    for section in sections:
        if isinstance(node, list) and section.isdecimal() and 0 < int(section) <= len(node):
            node = node[int(section) - 1]
        elif isinstance(node, dict):
            if sections[0] == "data" and isinstance(node.get(section), str):
                node[section] = {"path": node[section]}
            node = node.setdefault(section, {})
        else:
            break
    if isinstance(node, list):
        raise InputError(f"Cannot set {key!r}: give the entry's number, from 1 to {len(node)}.")
    if not isinstance(node, dict):
        raise InputError(f"Cannot set {key!r}: it goes through a value, which has no keys.")
    node[last] = value
