"""The JSON Schema of a model's job files, with which an editor checks and completes keys."""

import importlib

from medmatch_dist.job.file import job_class
from medmatch_dist.job.models import ModelKeys
from medmatch_dist.job.study import StudyKeys
from medmatch_dist.keys import Schema, schema_of
from medmatch_dist.settings import ListedSection, kind_of

_STEPS = {"match": "match.data.prepare", "access": "access.records"}


def top_level_keys(model: str) -> type[ModelKeys]:
    """Return the class that checks the job files of a model."""
    keys: type[ModelKeys] = job_class(model).keys
    return keys


def listed_sections(model: str) -> dict[str, tuple[type[ListedSection], ...]]:
    """Return the kinds of `[[prepare]]` and of `[[analysis]]` that come with a model."""
    sections = {}
    if model in _STEPS:
        sections["prepare"] = importlib.import_module(f"medmatch_dist.{_STEPS[model]}").STEPS
    sections["analysis"] = importlib.import_module(f"medmatch_dist.{model}.analyses").ANALYSES
    return sections


def job_schema(model: str) -> Schema:
    """Return the schema of a model's job files.

    It holds each key's type and range. Rules that join several keys, or that need the tables, are
    left to `load_job`.
    """
    schema = schema_of(top_level_keys(model))
    keys = schema["properties"]
    keys["model"] = keys["model"] | {"enum": [model]}
    for name, kinds in listed_sections(model).items():
        keys[name]["items"] = {"oneOf": [_schema_of_kind(kind) for kind in kinds]}
    if model == "match":  # a job with [study] makes its own data, and has few of the other keys
        study = schema_of(StudyKeys)["properties"]
        keys["study"] = study["study"]
        schema["if"] = {"required": ["study"]}
        schema["then"] = {"propertyNames": {"enum": list(study)}}
        schema["else"], schema["required"] = {"required": schema["required"]}, ["model"]
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        **schema,
        "title": f"A medmatch job of the {model} model",
    }


def _schema_of_kind(kind: type[ListedSection]) -> Schema:
    schema = schema_of(kind)
    schema["title"] = name = kind_of(kind)
    schema["properties"]["kind"] = {"enum": [name], "description": schema["description"]}
    schema["required"] = ["kind", *schema.get("required", [])]
    return schema
