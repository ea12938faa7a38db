"""The JSON Schema for editors accepts and refuses the same keys and values as load_job."""

import copy
import json
import tomllib
from functools import cache
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from pydantic import TypeAdapter, ValidationError

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.data.files import TableFile
from medmatch_dist.job.choices import EXAMPLE_FEATURES, MODELS
from medmatch_dist.job.file import _override
from medmatch_dist.job.schema import job_schema, listed_sections
from medmatch_dist.keys import schema_of
from medmatch_dist.report.settings import Report

JOBS = Path(__file__).parents[2] / "jobs"


@cache
def validator(model):
    return Draft7Validator(job_schema(model))


def errors(job):
    return [error.message for error in validator(job["model"]).iter_errors(job)]


def read(path):
    return tomllib.loads(path.read_text("utf-8"))


def test_the_command_prints_or_writes_a_valid_schema(capsys, tmp_path):
    assert main(["schema", "shortage"]) == 0
    assert main(["schema", "shortage", "--out", str(tmp_path / "schema.json")]) == 0
    printed = capsys.readouterr().out
    assert printed == (tmp_path / "schema.json").read_text("utf-8")
    Draft7Validator.check_schema(json.loads(printed))


def test_every_shipped_job_is_accepted():
    jobs = {path: read(path) for path in JOBS.rglob("*.toml")}
    assert {job["model"] for job in jobs.values()} == set(MODELS)
    assert {path: found for path, job in jobs.items() if (found := errors(job))} == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        *((model, {}) for model in MODELS),
        ("shortage", {"size": "paper"}),
        ("access", {"features": ["claims"]}),
        ("match", {"endogenous": True}),
        *(("match", {"features": [name]}) for name in EXAMPLE_FEATURES if name != "claims"),
    ],
)
def test_every_example_is_accepted(model, options, tmp_path):
    assert errors(read(mm.write_example_job(model, tmp_path, **options))) == []


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return mm.write_example_job("shortage", tmp_path_factory.mktemp("example"))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sed", 1, "Did you mean 'seed'"),
        ("seed", -1, "greater than or equal to 0"),
        ("spec.suply", "wage", "Did you mean 'supply'"),
        ("spec.indicators", "wants_to_hire", "spec.indicators"),
        ("estimate.starts", "4", "valid integer"),
        ("estimate.method", "ols", "'2sls'"),
        ("data.market", "markets.csv", "Did you mean 'markets'"),
        ("data.markets.shet", 1, "Did you mean 'sheet'"),
        ("report.labels.wage", 1, "valid string"),
        ("parameters", 1, "parameters"),
        ("prepare", [{"kind": "bins"}], "Unknown key 'prepare'"),
        ("analysis", [{"name": "a"}], "analysis.kind is missing"),
        ("analysis", [{"kind": "descibe"}], "Did you mean 'describe'"),
        ("analysis", [{"kind": "describe", "models": ["2sls"]}], "Unknown key 'analysis.models'"),
        ("analysis", [{"kind": "describe", "name": "A b"}], "analysis.name"),
    ],
)
def test_a_mistake_is_refused_by_the_schema_and_by_load_job(example, key, value, message):
    job = read(example)
    _override(job, key, copy.deepcopy(value))
    assert errors(job)
    with pytest.raises(mm.InputError, match=message):
        mm.load_job(example, {key: value})


def test_a_step_takes_the_keys_of_its_own_kind_only():
    job = read(JOBS / "hsb82/job.toml")
    assert not errors(job | {"prepare": [{"kind": "competitor_rate", "winsorize": 0.1}]})
    assert errors(job | {"prepare": [{"kind": "raise_capacity", "winsorize": 0.1}]})


def test_a_match_job_has_either_data_or_a_study():
    job, study = read(JOBS / "hsb82/job.toml"), read(JOBS / "misspecification.toml")
    assert errors(job | study) and errors({"model": "match"})
    assert not validator("access").is_valid(study)


SCALARS = [True, -1, 0, 1, 12, 10**7, 0.25, 2.5, "", "a", "A b"]
VALUES = [
    *SCALARS,
    *([value] for value in SCALARS),
    *({"a": value} for value in SCALARS),
    *([], {}, [0.25, 0.5], [[0.25, 0.5]], {"a": [0.25, 0.5]}, {"path": "a"}, {"a": {}}),
]
KNOWN_DIFFERENCES = {
    ("access", "draws", "1"),  # a function refuses 1 to 9, and the schema holds only the range
    ("shortage", "first_stage", "0"),  # pydantic takes these two for false and true
    ("shortage", "first_stage", "1"),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_schema_and_pydantic_agree_on_values_of_every_shape_for_every_key(model):
    package = getattr(mm, model)
    public = [getattr(package, name) for name in package.__all__]
    sections = [TableFile, Report, *(each for each in public if hasattr(each, "model_fields"))]
    sections += [kind for kinds in listed_sections(model).values() for kind in kinds]
    Draft7Validator.check_schema(job_schema(model))
    differences = []
    for section in sections:
        for name, key in schema_of(section)["properties"].items():
            field = section.model_fields[name]
            adapter = TypeAdapter(field.rebuild_annotation(), config={"strict": True})
            for value in [*VALUES, *key.get("enum", [])]:
                try:
                    adapter.validate_python(value)
                    is_valid = True
                except ValidationError:
                    is_valid = False
                is_known = (model, name, repr(value)) in KNOWN_DIFFERENCES
                if is_valid != Draft7Validator(key).is_valid(value) and not is_known:
                    differences.append((section.__name__, name, value, is_valid))
    assert differences == []
