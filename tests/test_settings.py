"""A section is its values: nothing depends on which of its keys were written out."""

import copy
import importlib
import inspect
import json
import pickle
import pkgutil
import re
from pathlib import Path

import pytest

import medmatch_dist as mm
from medmatch_dist.job.file import job_class
from medmatch_dist.job.resume import refuse_changes
from medmatch_dist.match import Estimate, Spec
from medmatch_dist.result import jsonable
from medmatch_dist.settings import Settings
from tests.access import clinic
from tests.job.shipped import write_shipped_job
from tests.match import economy

# A value for each key that some section requires. Any other such key takes a text.
REQUIRED = {
    **{key: ["x"] for key in ("columns", "by", "values", "Expected.outcomes")},
    "index": {2010: 1.0},
    "edges": [0.0, 1.0],
    "PaymentModel.models": {"ffs": "x"},
    "Revenue.models": {"ffs": {}},
    "IntervalRegression.data": {"path": "x.csv", "missing_codes": -99},
    "model": "match",
}


def every_section():
    for module in pkgutil.walk_packages(mm.__path__, "medmatch_dist."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    found = [Settings]
    for kind in found:
        found += [each for each in kind.__subclasses__() if each not in found]
    # A user's analysis, which another test may have registered, is a class that no module holds.
    own = [
        kind
        for kind in found
        if kind.__module__.startswith("medmatch_dist.")
        and getattr(inspect.getmodule(kind), kind.__name__, None) is kind
    ]
    return [kind for kind in own if not inspect.isabstract(kind)]


def fewest_keys(kind):
    keys = {}
    for key, field in kind.model_fields.items():
        if field.is_required():
            inner = field.annotation
            is_section = isinstance(inner, type) and issubclass(inner, Settings)
            usual = fewest_keys(inner) if is_section else REQUIRED.get(key, "x")
            keys[key] = REQUIRED.get(f"{kind.__name__}.{key}", usual)
    return keys


def readable(section):
    """Every key and property, as a program reads them."""
    kind = type(section)
    properties = [name for name in dir(kind) if isinstance(getattr(kind, name, 0), property)]
    return {name: repr(getattr(section, name)) for name in [*kind.model_fields, *properties]}


def test_every_section_is_the_same_after_a_dump_a_copy_or_a_pickle():
    kinds = every_section()
    assert {Estimate, mm.access.Spec, mm.shortage.Survey, job_class("access").keys} < set(kinds)
    for kind in kinds:
        keys = fewest_keys(kind)
        usual = kind(**keys)
        for section in usual, kind(**keys | {k: getattr(usual, k) for k in kind.model_fields}):
            for again in (
                kind(**section.model_dump()),
                kind(**section.model_dump(exclude_defaults=True)),
                copy.deepcopy(section),
                pickle.loads(pickle.dumps(section)),
            ):
                assert again == section, kind
                assert readable(again) == readable(section), kind


def test_the_source_never_asks_which_keys_were_given():
    """A validator of a whole section could tell too, if it ran before the defaults are there."""
    asks = re.compile(r"fields_set|exclude_unset|model_validator\(\s*mode=.(before|wrap)")
    files = [*Path(mm.__file__).parent.rglob("*.py"), *Path(mm.__file__).parent.rglob("*.jinja")]
    assert len(files) > 100
    assert [file.name for file in files if asks.search(file.read_text("utf-8"))] == []


def test_a_key_that_is_left_open_reads_as_its_usual_value():
    assert Estimate().two_step is False and Spec(utility="x").idiosyncratic_tastes is False
    assert mm.access.Estimate().standard_errors == "sandwich"
    assert mm.access.Estimate(**mm.access.Estimate().model_dump()).may_switch_errors
    assert Estimate() == Estimate(two_step=None) != Estimate(two_step=False)
    assert Estimate().model_copy(update={"two_step": True}).two_step is True
    with pytest.raises(mm.InputError, match=r"'estimate\.two_step' is 1\. .* valid boolean"):
        Estimate(two_step=1)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    job = economy.write_job(tmp_path_factory.mktemp("settings") / "job")
    residents, programs = economy.tables(shapes=[(60, 0.9)])
    residents.assign(rank=range(len(residents))).to_csv(job.parent / "residents.csv", index=False)
    programs.to_csv(job.parent / "programs.csv", index=False)
    job.write_text(
        economy.JOB.partition("[spec]")[0]
        + '[spec]\nutility = "salary + log(beds)"\n'
        + '[estimate]\nbounds = { "utility:salary" = [0, inf] }\n'
    )
    return job


def assert_printed_job_is_the_same(job):
    printed = json.loads(json.dumps(jsonable(job.settings)))
    assert type(job)(job.path, printed).settings == job.settings


MOMENTS = {"spec.human_capital": "score", "moments.weight_replicates": 100}


@pytest.mark.parametrize(
    ("keys", "two_step"),
    [
        (MOMENTS, True),
        (MOMENTS | {"estimate.preset": "paper"}, False),
        (MOMENTS | {"estimate.budget": 0}, False),
        (MOMENTS | {"estimate.bootstrap": "paper"}, False),
        (MOMENTS | {"spec.idiosyncratic_tastes": True}, True),
        (MOMENTS | {"spec.idiosyncratic_tastes": True, "estimate.two_step": False}, False),
        ({"spec.priority": "rank"}, False),
        ({"spec.priority": "rank", "estimate.two_step": False}, False),
    ],
)
def test_dumped_sections_and_the_printed_job_give_the_same_estimator(job, keys, two_step):
    loaded = mm.load_job(job, keys)
    assert loaded.settings["estimate"]["two_step"] is two_step
    assert_printed_job_is_the_same(loaded)
    document = {"model": "match", "data": loaded.settings["data"]}
    for name, kind in ("spec", Spec), ("estimate", Estimate), ("moments", mm.match.Moments):
        document[name] = kind(**loaded.chosen.get(name, {})).model_dump()
    assert type(loaded)(loaded.path, document).settings == loaded.settings


def test_a_folder_that_lacks_the_open_keys_or_saved_them_as_false_is_the_same_jobs(job):
    def compare(keys, saved):
        loaded = mm.load_job(job, keys)
        settings = jsonable(loaded.settings)
        for section, key in ("spec", "idiosyncratic_tastes"), ("estimate", "two_step"):
            del settings[section][key]
            settings[section] |= {} if saved is None else {key: saved}
        refuse_changes(loaded, settings, loaded.data_hashes, job.parent, "the result")

    compare({"spec.priority": "rank"}, saved=False)
    compare(MOMENTS | {"spec.idiosyncratic_tastes": False, "estimate.two_step": False}, saved=None)
    with pytest.raises(mm.InputError, match=r"changed: estimate\.two_step\)"):
        compare(MOMENTS | {"estimate.two_step": True}, saved=None)


def test_entry_needs_no_revenue_unless_a_column_other_than_the_usual_is_named():
    tables = clinic.example(years=[2014])[0]
    keys = {"patient_utility": "hours", "physician_utility": "1", "distance": ["hours"]}

    def entry(spec):
        problem = clinic.problem(tables, spec)
        at = dict.fromkeys(problem.parameter_names, 0.0)
        return problem.analyze("entry", at, serial=True, markets=["R1-2014"])

    first, again = entry(keys), entry(mm.access.Spec(**keys).model_dump())
    assert first.tables["entry"].equals(again.tables["entry"])
    assert "There is no revenue" in str(again.analyses["entry"]["notes"])
    with pytest.raises(mm.InputError, match=r"spec\.revenue"):
        entry(keys | {"revenue": "fees"})


@pytest.mark.slow
@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_a_shipped_job_is_the_same_with_its_defaults_filled_in(model, tmp_path):
    assert_printed_job_is_the_same(mm.load_job(write_shipped_job(model, tmp_path)))
