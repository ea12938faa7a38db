"""A section is its values: nothing depends on which of its keys were written out."""

import json

import pytest

import medmatch_dist as mm
from medmatch_dist.job.resume import refuse_changes
from medmatch_dist.match import Estimate, Spec
from medmatch_dist.result import jsonable
from tests.job.shipped import write_shipped_job
from tests.match import economy


def test_a_key_that_is_left_open_reads_as_its_usual_value():
    assert Estimate().two_step is False and Spec(utility="x").idiosyncratic_tastes is False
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
        (MOMENTS, False),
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


@pytest.mark.slow
@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_a_shipped_job_is_the_same_with_its_defaults_filled_in(model, tmp_path):
    assert_printed_job_is_the_same(mm.load_job(write_shipped_job(model, tmp_path)))
