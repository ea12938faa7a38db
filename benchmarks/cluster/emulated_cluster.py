"""Speed-ups at paper size on an emulated cluster: single batches, and then a whole job.

Ray, the scheduler, the checkpoints and the relays are real, and all run on this machine. A node is
a relay with up to --node-cores workers. The workers are the timers of `sleeps`, or with --processes
they are real processes that sleep. The kernels' lengths are from `record_job`'s recording. With
--evaluation-seconds they are all scaled to those of a faster processor, which is a harder test.

The whole job replays the recorded batches, and adds the driver's recorded time between them.
Batches of one shape are run a few times and stand for all. A long batch is cut short and scaled up.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.cluster import sleeps
from benchmarks.cluster.record_job import PAIRS
from medmatch_dist.match.model.shards import BLOCK, blocks
from medmatch_dist.match.moments import simulator
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.nodes.relay import Relay
from medmatch_dist.runtime.pool import DRAW_MEMORY, Task
from medmatch_dist.runtime.ray_session import ray_session
from medmatch_dist.runtime.versions import code_identity
from medmatch_dist.storage import locate

ROUNDS = 9
LONGEST, LEAST_TASKS = 1.5, 8  # a batch is cut to these seconds, but keeps these tasks for a core
FLOORS = {
    "One evaluation": {64: 40, 512: 60},
    "A generation": {64: 20, 512: 20},
    "A round of slopes": {64: 40, 512: 60},
    "2,000 bootstrap replicates": {512: 350},
    "Tuition's linear programs": {512: None},  # 1,600 of them take four rounds, which allows 400
}


class Recording:
    """The recorded batches, with every time multiplied by `scale`."""

    def __init__(self, evaluation_seconds):
        recorded = json.loads(Path(__file__).with_name("recorded_job.json").read_text())
        self.batches, self.bootstrap = recorded["batches"], recorded["bootstrap"]
        for batch in self.batches:
            if batch["stage"] == "analysis tuition":  # each of its programs is a task
                each = np.divide(batch["seconds"], batch["costs"]).repeat(batch["costs"])
                batch["returned"] //= max(batch["costs"])
                batch |= {"seconds": each.tolist(), "costs": [1] * len(each)}
        self.scale = 1.0
        if evaluation_seconds:
            self.scale = evaluation_seconds / self.serial_seconds(self.shaped(1, 1000))
        self.markets = [
            sleeps.Market(str(number), self.scale * seconds, size)
            for number, (seconds, size) in enumerate(recorded["draws"])
        ]

    def shaped(self, points, draws):
        """A batch of the search with this shape, timed as the most like it that was recorded."""
        alike = [b for b in self.batches if b["shape"] and b["shape"][::2] == [points, "search"]]
        nearest = min(alike, key=lambda batch: (abs(batch["shape"][1] - draws), -batch["count"]))
        return nearest | {"shape": [points, draws, "search"]}

    def serial_seconds(self, batch):
        if batch["shape"] is None:
            return self.scale * sum(batch["seconds"])
        points, draws, _ = batch["shape"]
        return self.scale * points * draws * sum(batch["match_seconds"])

    def single_batches(self):
        bootstrap = self.bootstrap | {
            name: np.resize(self.bootstrap[name], 2000).tolist() for name in ("seconds", "costs")
        }
        # The last round has every market, and like a generation it sets up each point anew.
        pairs = [batch for batch in self.batches if PAIRS in (batch["shape"] or ())]
        last = [batch for batch in pairs if batch["stage"].startswith("standard errors")][-1]
        batches = [
            self.shaped(1, 1000),
            last | {"shape": [120, 2, "search"]},
            last | {"shape": [1024, 1, PAIRS]},
            bootstrap,
            next(each for each in self.batches if each["stage"] == "analysis tuition"),
        ]
        return dict(zip(FLOORS, batches, strict=True))


class Cluster:
    """Runs recorded batches on a pool whose kernels are sleeps."""

    def __init__(self, pool, recording):
        self.pool, self.recording, self.rng = pool, recording, np.random.default_rng(0)

    def run(self, batch):
        """Returns the seconds that passed, and the driver's CPU seconds."""
        began, cpu = time.perf_counter(), time.process_time()
        self._other_tasks(batch) if batch["shape"] is None else self._moments(batch)
        return time.perf_counter() - began, time.process_time() - cpu

    def _moments(self, batch):
        """The real simulator cuts the batch into tasks, and adds up their results."""
        points, draws, purpose = batch["shape"]
        seconds = tuple(self.recording.scale * each for each in batch["match_seconds"])
        markets = self.recording.markets[: len(seconds)]
        moments = SimpleNamespace(
            index=np.arange(batch["moments"]), market_weights=np.ones(len(markets))
        )

        def sleeping(*shard):
            return sleeps.Shard(*shard, seconds, batch["moments"])

        real = simulator.Simulator(markets, moments, self.pool, 0)
        values = self.rng.normal(size=(points, 25))
        with patch.multiple(
            simulator,
            summed_moments=sleeps.summed_moments,
            paired_differences=sleeps.paired_differences,
            Shard=sleeping,
            blocks=lambda *arguments: [sleeping(*shard) for shard in blocks(*arguments)],
        ):
            if purpose == PAIRS:
                real.differences(*np.split(values, 2), purpose)
            else:
                real.means(values, draws, purpose)

    def _other_tasks(self, batch):
        """Each is a new kind of work, which the scheduler has not timed, as in a real run."""
        scale, arguments = self.recording.scale, bytes(batch["sent"])
        tasks = [
            Task(
                sleeps.other_task, "0", slot, (scale * seconds, batch["returned"], arguments), cost
            )
            for slot, (seconds, cost) in enumerate(
                zip(batch["seconds"], batch["costs"], strict=True)
            )
        ]
        self.pool.collect((str(self.rng.random()),), tasks, lambda done: None)

    def speed_up(self, batch):
        """The median speed-up, and the driver's CPU seconds. The first batches fill the caches."""
        rounds, first = (5, 0) if batch["shape"] is None else (ROUNDS + 2, 2)
        seconds, cpu = np.median([self.run(batch) for _ in range(rounds)][first:], axis=0)
        return self.recording.serial_seconds(batch) / seconds, cpu

    def whole_job(self):
        """Seconds by stage."""
        spent = Counter()
        for batch in self.recording.batches:
            short, times = self._shortened(batch), []
            while len(times) < min(batch["count"], ROUNDS) and (len(times) < 2 or sum(times) < 1):
                times.append(self.run(short)[0])
            total = times[0] + (batch["count"] - 1) * np.median(times[1:] or times)
            ratio = self.recording.serial_seconds(batch) / self.recording.serial_seconds(short)
            spent[_stage(batch)] += total * ratio + self.recording.scale * batch["driver"]
        return spent

    def _shortened(self, batch):
        cores = self.pool.size
        share = LONGEST * cores / self.recording.serial_seconds(batch)
        if batch["shape"] is None:
            step = max(1, int(min(1 / share, len(batch["costs"]) / (LEAST_TASKS * cores))))
            return batch | {name: batch[name][::step] for name in ("seconds", "costs")}
        points, draws, purpose = batch["shape"]
        least = LEAST_TASKS * cores / len(batch["match_seconds"]) / -(-points // 16)
        kept = BLOCK * int(np.ceil(max(share * draws / BLOCK, least)))
        return batch | {"shape": [points, min(draws, kept), purpose]}


def _stage(batch):
    return batch["stage"].partition(" at ")[0]


@contextmanager
def cluster_of(cores, node_cores, recording, has_processes):
    from medmatch_dist.runtime import ray_workers

    markets = {market.name: market for market in recording.markets}

    class ActorWithTimers(ray_workers.MarketActor):
        def start(self, cores, cache_bytes, modules):
            self._relay = Relay(sleeps.Timers(cores, cache_bytes, markets))
            return code_identity()

    actor = ray_workers.MarketActor if has_processes else ActorWithTimers
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.multiple(ray_workers, LARGEST_RELAY=node_cores, MarketActor=actor),
        # Each emulated node has the memory of a machine.
        patch.object(ray_workers, "DRAW_MEMORY", DRAW_MEMORY * max(1, cores // node_cores)),
        Execution(WorkerOptions(cores), None, CheckpointStore(locate(folder))).workers(
            markets
        ) as pool,
    ):
        while pool.size < cores:
            list(pool.results([Task(sleeps.other_task, "0", 0, (0.2, 1, None))], "starting"))
        for market in recording.markets:  # so that every worker has started and holds the markets
            tasks = [Task(sleeps.other_task, market.name, k, (0.3, 1, None)) for k in range(cores)]
            list(pool.results(tasks, market.name))
        yield Cluster(pool, recording)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, nargs="+", default=[2, 16, 64, 512])
    parser.add_argument("--node-cores", type=int, default=32)
    parser.add_argument("--evaluation-seconds", type=float)
    parser.add_argument("--only", choices=["batches", "job"])
    parser.add_argument("--processes", action="store_true")
    arguments = parser.parse_args()
    recording, missed = Recording(arguments.evaluation_seconds), []
    jobs = {1: Counter()}
    for batch in recording.batches:
        seconds = batch["count"] * recording.serial_seconds(batch)
        jobs[1][_stage(batch)] += seconds + recording.scale * batch["driver"]
    with ray_session(max(arguments.cores), None):
        for cores in sorted(arguments.cores):
            with cluster_of(cores, arguments.node_cores, recording, arguments.processes) as cluster:
                if arguments.only != "batches":
                    jobs[cores] = cluster.whole_job()
                for name, batch in recording.single_batches().items():
                    if arguments.only == "job" or cores not in FLOORS[name]:
                        continue
                    (found, cpu), floor = cluster.speed_up(batch), FLOORS[name][cores]
                    missed += [f"{name} on {cores} cores"] * bool(floor and found < floor)
                    print(
                        f"{name} on {cores} cores: {found:.0f} times as fast (floor {floor}), from "
                        f"{recording.serial_seconds(batch):.2f} s. The driver's CPU: {cpu:.3f} s",
                        flush=True,
                    )
    table = pd.DataFrame(jobs)
    table.loc["All"] = table.sum()
    print(f"The whole job, in seconds by cores:\n{table.round(1).to_string()}")
    missed += ["more cores are never slower"] * (not table.loc["All"].is_monotonic_decreasing)
    if missed:
        raise SystemExit(f"Missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
