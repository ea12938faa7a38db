"""Real clusters of several nodes, each node in a network namespace."""

import medmatch_dist as mm
from tests.manifests import only, render_manifests
from tests.run_folders import numbers
from tests.system.nodes import in_namespaces


def scenario(name, folder):
    return in_namespaces("tests.system.nodes", name, folder)


def test_three_nodes_lose_one_and_give_the_serial_result(job, tmp_path, blank_figures):
    # So many generations and draws keep the search going while the nodes change.
    longer = job.read_text().replace("= 2\n", "= 60\n").replace("draws = 50", "draws = 10000")
    job.write_text(longer)
    seen = scenario("three_nodes", tmp_path)
    assert all(
        len(routes.splitlines()) == 1 and "default" not in routes for routes in seen["routes"]
    )
    assert "No module named 'medmatch_dist'" in seen["import"]
    assert seen["no token"][0] != 0 and "AuthenticationError" in seen["no token"][1]
    assert seen["killed"] > 1 and "standard errors" not in seen["log at the kill"]
    assert seen["exit"] == 0 and "a worker failed" in seen["log"], seen["log"]
    assert "succeeded" in seen["log"]
    assert seen["status"][1].split()[:2] == ["state", "finished"]
    mm.run(job, tmp_path / "serial", serial=True)
    assert numbers(tmp_path / "out") == numbers(tmp_path / "serial")
    assert mm.load(tmp_path / "out").work["workers"] == 2
    assert (tmp_path / "out/report.html").exists() and not list(tmp_path.glob("out/checkpoints/*"))


def test_the_rayjobs_entrypoint_runs_on_a_read_only_root(job, finished_run, tmp_path):
    (tmp_path / "entrypoint").write_text(only(render_manifests(), "RayJob")["spec"]["entrypoint"])
    seen = scenario("read_only", tmp_path)
    assert seen["write"][1].count("Read-only file system") == 2
    assert seen["job"][0] == 0, seen["job"][1]
    assert numbers(tmp_path / "runs/study") == numbers(finished_run)
    code, log = seen["bad job"]
    assert code != 0 and "Did you mean 'draws'" in log and "failed" in log
