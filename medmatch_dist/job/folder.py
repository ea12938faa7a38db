"""Saving and loading ``result.json``, which holds the whole result of a run.

The run folder's tables, figures and report are all made from it.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from medmatch_dist.errors import InputError
from medmatch_dist.job.corrections import with_correction_notice, without_correction_notice
from medmatch_dist.result import Result, jsonable
from medmatch_dist.storage import Location, locate
from medmatch_dist.warning import CodedWarning, recognized

FORMAT_VERSION = 1
RESULT = "result.json"
_PLAIN_FIELDS = [field.name for field in fields(Result) if field.name != "tables"]
_COLUMN_TYPES = {"f": "float64", "i": "int64", "O": "str"}


def save(result: Result, folder: Location) -> None:
    """Write only ``result.json``, so that a fault in drawing a report cannot lose an estimate."""
    result = without_correction_notice(result)
    parameters = result.tables.get("parameters", pd.DataFrame())
    document = {
        "format_version": FORMAT_VERSION,
        "model": result.model,
        "parameters": parameters.to_dict("records"),
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        "warning_codes": [warning.code for warning in result.warnings],
        "tables": {
            name: [
                {"name": label, "type": _COLUMN_TYPES[column.dtype.kind], "values": column.tolist()}
                for label, column in table.items()
            ]
            for name, table in result.tables.items()
        },
    }
    (folder / RESULT).write(json.dumps(jsonable(document), indent=1, allow_nan=False))


def load(folder: str | Path) -> Result:
    """Read the result that a run saved. It needs neither the job file nor the data.

    Args:
        folder: The run folder, as a path or a URI.

    Returns:
        The `Result`, with the tables of every analysis that has finished. It has the true figures,
        even if the job sets `report.min_cell`. If a later version has corrected such a run's
        results, the first of its `warnings` says so.

    Raises:
        InputError: If the folder has no `result.json`, or that file is damaged or was written by a
            newer version of medmatch.

    Examples:
        >>> import medmatch_dist as mm
        >>> job = mm.write_example_job("shortage", "example")
        >>> result = mm.run(job, "run", overrides={"estimate.starts": 1}, serial=True)
        >>> mm.load("run").parameters.equals(result.parameters)
        True
    """
    place = locate(folder)
    result = load_if_present(place)
    if result is None:
        raise InputError(f"{place} holds no finished run: there is no {RESULT}. Check the path.")
    return result


def load_if_present(folder: Location) -> Result | None:
    path = folder / RESULT
    content = path.read_if_present()
    if content is None:
        return None
    try:
        document = json.loads(content)
        if document["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer medmatch. Upgrade to read it.")
        if not all(name.isidentifier() for name in document["tables"]):
            raise ValueError("a table's name is no plain word")
        tables = {
            name: pd.DataFrame(
                {c["name"]: pd.Series(c["values"], dtype=c["type"]) for c in columns}
            )
            for name, columns in document["tables"].items()
        }
        document.setdefault("analyses", {})
        document.setdefault("people_by_term", None)
        document.setdefault("people_by_row", None)
        for criterion in "objective", "log_likelihood":
            if document.get(criterion) is None:
                document[criterion] = float("nan")
        _restore_codes(document)
        result = Result(tables=tables, **{name: document[name] for name in _PLAIN_FIELDS})
        return with_correction_notice(result)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged or is not a medmatch result ({error!r}). Restore it from a copy, "
            "or run the job into another folder."
        ) from None


def _restore_codes(document: dict[str, Any]) -> None:
    """Give each saved warning its code. An analysis's warnings are among the run's own too.

    The codes are matched by position, so they are of no use if someone has removed a warning.
    """
    texts, codes = document["warnings"], document.get("warning_codes", [])
    saved = dict(zip(texts, codes, strict=True)) if len(codes) == len(texts) else {}
    for holder in document, *document["analyses"].values():
        holder["warnings"] = [
            CodedWarning(text, saved[text]) if text in saved else recognized(text)
            for text in holder["warnings"]
        ]
