"""The files in cluster/ and docker/ are valid, and agree with the package."""

import json
import os
import tomllib
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from packaging.requirements import Requirement

import medmatch_dist as mm
from tests.manifests import only, render_manifests

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def manifests():
    return render_manifests()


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


def test_a_submitter_that_loses_the_head_fails_before_kuberay_gives_up(manifests):
    """KubeRay retries a failed submitter's job, but not one whose head was silent for 300 s."""
    job = only(manifests, "RayJob")["spec"]
    assert job["backoffLimit"] > 0 and job["submitterConfig"]["backoffLimit"] == 0
    pod = job["submitterPodTemplate"]["spec"]
    probe = pod["containers"][0]["livenessProbe"]
    silence = probe["failureThreshold"] * (probe["periodSeconds"] + probe["timeoutSeconds"])
    assert silence + pod["terminationGracePeriodSeconds"] < 200
    (avoided,) = pod["affinity"]["podAntiAffinity"][
        "preferredDuringSchedulingIgnoredDuringExecution"
    ]
    head = job["rayClusterSpec"]["headGroupSpec"]["template"]["metadata"]["labels"]
    labels = avoided["podAffinityTerm"]["labelSelector"]["matchLabels"]
    assert labels == head | {"ray.io/node-type": "head"}  # KubeRay adds this one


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
