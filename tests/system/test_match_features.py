"""Jobs with every feature of the match model, from the command to the report.

Each is interrupted on two workers and resumed on them, and must then equal a serial run. The
slower checks of the analyses and examples, which each build several problems, are here too.
"""

import json
import signal

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.example import make_incomes
from tests.invariance.harness import registered
from tests.match.analyses.featured import Economy
from tests.run_folders import Page
from tests.system.sandbox import MEDMATCH
from tests.system.test_documents import compile_latex

TASTES, PRIORITY = Economy(), Economy(priority=True, outside=True, share=0.6)
KEYS = {
    "regression": {"outcomes": "miles", "terms": "score + tie"},
    "slices": {"draws": 2, "steps": 1},
    "scale_profile": {"draws": 2, "factors": [0.5]},
    "fit": {"draws": 24},
    "dollars": {"draws": 24},
    "tuition": {"draws": 6},
    "policy": {"draws": 6, "where": "rural == 1", "subsidy": 5000, "seats": 1},
    "interval_regression": {"data": "incomes.csv", "terms": "experience"},
    "bootstrap": {"draws": 2, "replicates": 4},
}


def write_job(folder, priority):
    economy = Economy(priority=priority, outside=True, share=0.7, demand=1.2, programs=60)
    for role, table in (economy.tables | {"incomes": make_incomes(0)}).items():
        table.to_csv(folder / f"{role}.csv", index=False)
    sections = [("data", {role: f"{role}.csv" for role in economy.tables}), ("spec", economy.spec)]
    if not priority:
        sections.append(("moments", {"weight_replicates": 200}))
        sections.append(("estimate", {"draws": 24, "generations": 1, "replicates": 100}))
    kinds = [kind for kind in registered(ANALYSES) if not (priority and kind == "scale_profile")]
    sections += [("[analysis]", {"kind": kind, **KEYS.get(kind, {})}) for kind in kinds]
    lines = ['model = "match"']
    for header, keys in sections:
        lines += [f"[{header}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    (folder / "job.toml").write_text("\n".join(lines))
    return folder / "job.toml", kinds


@pytest.mark.parametrize("priority", [False, True], ids=["human capital", "priority"])
def test_a_resumed_run_on_two_workers_has_the_serial_digits(
    priority, tmp_path, shared_ray, ray_client, blank_figures
):
    (job, kinds), out = write_job(tmp_path, priority), tmp_path / "out"
    mm.run(job, tmp_path / "serial", serial=True)
    command = [*MEDMATCH, "run", job, "--out", out, "--address", shared_ray, "--workers", 2]
    process = ray_client.start(*command)
    assert any("standard errors" in line for line in process.stderr)
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)
    assert process.returncode == 1 and not (out / "result.json").exists()

    resumed = ray_client.start(*command)
    printed = resumed.communicate(timeout=300)[1]
    assert resumed.returncode == 0 and "resuming from checkpoints" in printed, printed
    result = mm.load(out)
    ours, serial = (json.loads((f / "result.json").read_text()) for f in (out, tmp_path / "serial"))
    for key in "tables", "objective", "log_likelihood", "diagnostics", "warnings":
        assert ours[key] == serial[key], key
    assert result.work["workers"] == 2 and list(result.analyses) == kinds
    assert all(record["tables"] for record in result.analyses.values())
    titles = {"Programs' desirability", *(record["title"] for record in result.analyses.values())}
    assert titles <= set(Page(out / "report.html").text)
    compile_latex(out, sorted(out.glob("tables/*.tex")))


def test_seats_for_a_program_whose_pairs_are_unknown_are_refused():
    pairs = TASTES.tables["pairs"]
    closed = pairs.program == "p011"
    for partial in pairs[~closed], pairs.assign(tie=pairs.tie.mask(closed)):
        problem = TASTES.problem_with(pairs=partial)
        with pytest.raises(mm.InputError, match=r"opens programs that have no seats.*pairs"):
            problem.analyze("policy", TASTES.truth, seats=1, serial=True)
    keys = {"seats": 1, "where": "capacity > 0", "draws": 3}
    pd.testing.assert_frame_equal(
        problem.analyze("policy", TASTES.truth, serial=True, **keys).tables["policy"],
        TASTES.analyze("policy", **keys).tables["policy"],
    )


def test_new_markets_with_their_own_pairs_fit_like_held_out_ones():
    first, second = (
        dict(zip(("residents", "programs", "pairs"), PRIORITY.market(name), strict=True))
        for name in ("m0", "m1")
    )
    keys = {"at": PRIORITY.truth, "draws": 3, "serial": True}
    held = PRIORITY.problem_with(estimate={"holdout": ["m1"]}).analyze("fit", **keys)
    alone = PRIORITY.problem_with(**first)
    new = alone.analyze("fit", **second, **keys)
    for name in held.analyses["fit"]["tables"]:
        pd.testing.assert_frame_equal(
            held.tables[name].replace("held out", "new"), new.tables[name]
        )
    with pytest.raises(mm.InputError, match=r"analysis\.pairs"):
        alone.analyze("fit", **second | {"pairs": None}, **keys)
    with pytest.raises(mm.InputError, match=r"analysis\.pairs is for new markets"):
        alone.analyze("fit", pairs=second["pairs"], **keys)


def test_an_examples_features_are_in_its_data_and_its_job(tmp_path):
    features = ["idiosyncratic_tastes", "distance", "outside_option", "priority"]
    for chosen in features[:3], features[1:]:
        folder = tmp_path / chosen[-1]
        assert main(["example", "match", str(folder), *(f"--with={name}" for name in chosen)]) == 0
        truth = json.loads((folder / "truth.json").read_text())
        job = mm.load_job(folder / "job.toml")
        assert set(job.problem.parameter_names) == set(truth)
        stays_out = pd.read_csv(folder / "residents.csv").groupby("other_offer").program
        without, with_offer = stays_out.apply(lambda program: program.isna().mean())
        assert 0 < without < with_offer / 2
    assert main(["example", "access", str(tmp_path / "access"), "--with", "distance"]) != 0
