"""What real runs ask of a head with no cores, given to Ray's own autoscaler with our manifest."""

import math
import time

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.runtime.ray_session import ray_session
from tests.manifests import only, render_manifests
from tests.match import economy


@pytest.fixture(scope="module")
def head():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("medmatch_dist.limits.cores", lambda: 0)
        with ray_session(None, None):
            patch.undo()
            yield


@pytest.fixture(scope="module")
def manifest():
    from ray.autoscaler._private.kuberay.autoscaling_config import (
        _derive_autoscaling_config_from_ray_cr,
    )
    from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig

    cluster = only(render_manifests(), "RayCluster")
    cluster["metadata"]["namespace"] = "default"
    return AutoscalingConfig(_derive_autoscaling_config_from_ray_cr(cluster), True)


def demand():
    """What the autoscaler would read from the head, and the cores that it adds up to."""
    from ray.autoscaler.v2.sdk import get_cluster_resource_state
    from ray.experimental.internal_kv import internal_kv_get_gcs_client

    state = get_cluster_resource_state(internal_kv_get_gcs_client())
    pending = state.pending_resource_requests
    return state, sum(each.count * each.request.resources_bundle["CPU"] for each in pending)


def pods_launched(state, manifest):
    from ray.autoscaler.v2.scheduler import ResourceDemandScheduler, SchedulingRequest

    request = SchedulingRequest(
        disable_launch_config_check=True,
        node_type_configs=manifest.get_node_type_configs(),
        max_num_nodes=manifest.get_max_num_nodes(),
        resource_requests=state.pending_resource_requests,
        gang_resource_requests=state.pending_gang_resource_requests,
        cluster_resource_constraints=state.cluster_resource_constraints,
    )
    launches = ResourceDemandScheduler().schedule(request).to_launch
    return sum(launch.count for launch in launches if launch.instance_type == "workers")


def stop_at(stage):
    def listener(progress):
        if progress.stage.startswith(stage):
            raise KeyboardInterrupt

    return listener


# A generation has 8 tasks for each market. Weights from 1,000 draws have 50.
@pytest.mark.parametrize(
    ("markets", "is_resumed", "cores"), [(2, False, 16), (9, False, 72), (2, True, 100)]
)
def test_a_run_gets_as_many_pods_as_the_manifest_allows(
    head, manifest, job, tmp_path, monkeypatch, markets, is_resumed, cores
):
    for name, table in zip(("residents", "programs"), economy.tables(), strict=True):
        first = table[table.market == "m0"]
        copies = pd.concat(first.assign(market=f"m{number}") for number in range(markets))
        copies.to_csv(job.parent / f"{name}.csv", index=False)
    loaded, out, seen = mm.load_job(job, {"moments.weight_replicates": 8000}), tmp_path / "out", []
    if is_resumed:
        with pytest.raises(KeyboardInterrupt):
            mm.run(loaded, out, serial=True, progress=stop_at("efficient weights"))

    def look(progress):
        if (progress.event or "").startswith("waiting for a worker"):
            seen.append(demand())
            if seen[-1][1] >= cores:
                raise KeyboardInterrupt

    monkeypatch.setattr("medmatch_dist.runtime.scheduler._REMINDER", 0.2)
    with pytest.raises(KeyboardInterrupt):
        mm.run(loaded, out, wait=60, progress=look)
    state, asked = seen[-1]
    workers = manifest.get_node_type_configs()["workers"]
    needed = math.ceil(cores / workers.resources["CPU"])
    assert asked == cores and (needed > workers.max_worker_nodes) == (cores > 16)
    assert pods_launched(state, manifest) == min(needed, workers.max_worker_nodes)

    deadline = time.monotonic() + 60
    while demand()[1]:  # a run that has ended asks for nothing
        assert time.monotonic() < deadline
        time.sleep(0.1)
