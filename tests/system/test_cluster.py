"""Real clusters in namespaces, and the deployment files."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from packaging.requirements import Requirement

import medmatch_dist as mm
from tests.runtime.test_ray import numbers
from tests.system.nodes import NAMESPACES, ROOT


def scenario(name, folder):
    probe = "ip link add name a type veth peer name b0 && mount -t tmpfs a /run"
    if subprocess.run([*NAMESPACES, "sh", "-c", probe], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces, and iproute2")
    command = [*NAMESPACES, sys.executable, "-m", "tests.system.nodes", name, folder]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=800)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_three_nodes_lose_one_and_give_the_serial_result(job, tmp_path):
    job.write_text(job.read_text().replace("draws = 50", "draws = 200").replace("= 2\n", "= 60\n"))
    seen = scenario("three_nodes", tmp_path)
    assert all(
        len(routes.splitlines()) == 1 and "default" not in routes for routes in seen["routes"]
    )
    assert "No module named 'medmatch_dist'" in seen["import"]
    assert seen["no token"][0] != 0 and "AuthenticationError" in seen["no token"][1]
    assert seen["killed"] > 1 and "standard errors" not in seen["log at the kill"]
    assert seen["exit"] == 0 and "a worker failed" in seen["log"], seen["log"]
    assert "\x1b[K" not in seen["log"] and "succeeded" in seen["log"]
    assert seen["status"][1].split()[:2] == ["state", "finished"]
    mm.run(job, tmp_path / "serial", serial=True)
    assert numbers(tmp_path / "out") == numbers(tmp_path / "serial")
    assert mm.load(tmp_path / "out").work["workers"] == 2
    assert (tmp_path / "out/report.html").exists() and not list(tmp_path.glob("out/checkpoints/*"))


def test_the_slurm_script_runs_a_job_on_its_second_node(job, tmp_path):
    code, log = scenario("slurm", tmp_path)
    assert code == 0, log
    mm.run(job, tmp_path / "serial", serial=True)
    assert numbers(tmp_path / "out") == numbers(tmp_path / "serial")


@pytest.fixture(scope="module")
def manifests():
    kubectl = Path(sys.executable).parent / "kubectl"
    return list(
        yaml.safe_load_all(subprocess.check_output([kubectl, "kustomize", ROOT / "cluster"]))
    )


def only(manifests, kind):
    (found,) = (manifest for manifest in manifests if manifest["kind"] == kind)
    return found


def test_the_rayjobs_entrypoint_runs_on_a_read_only_root(job, tmp_path, manifests):
    (tmp_path / "entrypoint").write_text(only(manifests, "RayJob")["spec"]["entrypoint"])
    seen = scenario("read_only", tmp_path)
    assert seen["write"][1].count("Read-only file system") == 2
    assert seen["job"][0] == 0, seen["job"][1]
    mm.run(job, tmp_path / "serial", serial=True)
    assert numbers(tmp_path / "runs/study") == numbers(tmp_path / "serial")
    code, log = seen["bad job"]
    assert code != 0 and "Did you mean 'draws'" in log and "failed" in log


def strict(schema):
    """KubeRay's schemas accept unknown fields, and so any misspelling."""
    if isinstance(schema, list):
        return [strict(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {key: strict(value) for key, value in schema.items()}
    return (
        {"additionalProperties": False} | closed
        if "properties" in schema and "type" in schema
        else closed
    )


@pytest.mark.parametrize("kind", ["RayJob", "RayCluster"])
def test_the_ray_manifests_fit_kuberays_schemas(manifests, kind):
    folder = os.environ.get("MEDMATCH_KUBERAY_SCHEMAS")
    if not folder:
        pytest.skip("MEDMATCH_KUBERAY_SCHEMAS is not set")
    schema = strict(json.loads((Path(folder) / f"{kind.lower()}-v1.schema.json").read_text()))
    validator, manifest = jsonschema.Draft4Validator(schema), only(manifests, kind)
    validator.validate(manifest)
    misspelt = json.dumps(manifest).replace("readOnlyRootFilesystem", "readOnlyRoot")
    assert not validator.is_valid(json.loads(misspelt))


def test_the_other_manifests_fit_kubernetes(manifests):
    others = [manifest for manifest in manifests if not manifest["kind"].startswith("Ray")]
    assert {manifest["kind"] for manifest in others} == {"NetworkPolicy", "PersistentVolumeClaim"}
    for manifest in others:
        kubernetes_validate.validate(manifest, "1.33", strict=True)


def test_what_the_schemas_cannot_check(manifests):
    job, cluster = only(manifests, "RayJob"), only(manifests, "RayCluster")
    spec = job["spec"]["rayClusterSpec"]
    assert spec == cluster["spec"] and len(job["metadata"]["name"]) <= 47
    assert job["spec"]["shutdownAfterJobFinishes"] and spec["authOptions"]["mode"] == "token"
    assert f"ray=={spec['rayVersion']}\n" in (ROOT / "docker/requirements.txt").read_text()
    head, workers = (
        group["template"] for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"])
    )
    for pod in head, workers, job["spec"]["submitterPodTemplate"]:
        (container,) = pod["spec"]["containers"]
        assert container["image"] == f"medmatch:{mm.__version__}"
        assert container["securityContext"]["readOnlyRootFilesystem"] and container["resources"]
        assert (
            pod["spec"]["restartPolicy"] == "Never"
            and pod["spec"]["securityContext"]["runAsNonRoot"]
        )
        assert pod["metadata"]["labels"] == {"app.kubernetes.io/part-of": "medmatch"}
    mounted = {m["mountPath"]: m["name"] for m in head["spec"]["containers"][0]["volumeMounts"]}
    claims = {v["name"]: v.get("persistentVolumeClaim") for v in head["spec"]["volumes"]}
    out = Path(job["spec"]["entrypoint"].split()[-1])
    assert claims[mounted[str(out.parent)]] == {"claimName": "medmatch-runs"}


def test_the_image_pins_every_dependency_within_its_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "docker/requirements.txt").read_text().splitlines()[1:]
    pins = dict(line.split("==") for line in lines)
    for needed in map(
        Requirement, project["dependencies"] + project["optional-dependencies"]["cluster"]
    ):
        assert pins[needed.name] in needed.specifier
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    assert {service["image"] for service in services.values()} == {f"medmatch:{mm.__version__}"}
