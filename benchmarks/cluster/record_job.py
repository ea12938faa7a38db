"""Record the batches of a real paper-size job, for `emulated_cluster` to replay.

The job is `whole_run`'s, in one process, and this takes a few minutes. Times are CPU
seconds. To save time, four in five of an analysis's tasks are given the result and the time of the
one before. The shortage model's bootstrap is recorded too, as an example of many short replicates.
"""

import json
import pickle
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from unittest.mock import patch

import numpy as np

import medmatch_dist as mm
from benchmarks.speed.whole_run import ANALYSES
from medmatch_dist.job.example import write_example
from medmatch_dist.match.model.shards import BLOCK, draw_unobserved
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool

RECORDING = Path(__file__).with_name("recorded_job.json")
PAIRS = "pairs"  # in place of a purpose, in the shape of a round of slopes


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def batches_of(job, out, overrides=None):
    """Run a job, and describe each batch. `driver` is the time since the batch before."""
    batches, state = [], {"since": time.process_time()}
    results, means, differences = SerialPool.results, Simulator.means, Simulator.differences

    def noted_means(simulator, points, draws, purpose="search"):
        state["shape"] = [len(points), draws, purpose]
        return means(simulator, points, draws, purpose)

    def noted_differences(simulator, ahead, behind, purpose):
        state["shape"] = [2 * len(ahead), 1, PAIRS]
        return differences(simulator, ahead, behind, purpose)

    def noted_results(pool, tasks, kind):
        driver, alike, done = time.process_time() - state["since"], defaultdict(list), []
        for task in tasks:
            earlier = alike[task.market, task.cost]
            is_copied = state["stage"].startswith("analysis") and len(earlier) % 5
            earlier.append(earlier[-1] if is_copied else timed(next, results(pool, [task], kind)))
            done.append(earlier[-1])
        batch = {
            "stage": state["stage"],
            "function": tasks[0].function.__name__,
            "shape": state["shape"] if kind in ("means", "differences") else None,
            "driver": driver,
            "markets": [task.market for task in tasks],
            "costs": [task.cost for task in tasks],
            "seconds": [seconds for _, seconds in done],
            "sent": len(pickle.dumps(tasks[0].arguments)),
            "returned": int(np.mean([result.size for result, _ in done])),
        }
        batches.append(batch)
        state["since"] = time.process_time()
        return (result for result, _ in done)

    def note_stage(progress):
        state["stage"] = progress.stage

    with (
        patch.object(SerialPool, "results", noted_results),
        patch.object(Simulator, "means", noted_means),
        patch.object(Simulator, "differences", noted_differences),
    ):
        mm.run(job, out, serial=True, overrides=overrides, progress=note_stage)
    return [batch for batch in batches if batch["stage"] != "compiling"]


def summary(alike):
    """One entry for batches of the same stage and shape.

    Simulated moments get each market's median seconds for a match. Other tasks keep their own,
    except that one which took over twice the median had to load a kernel, and gets the median.
    """
    first = alike[0]
    entry = {name: first[name] for name in ("stage", "function", "shape")}
    entry |= {"count": len(alike), "driver": round(sum(batch["driver"] for batch in alike), 3)}
    if first["shape"] is None:
        own, median = np.array(first["seconds"]), np.median(first["seconds"])
        seconds = np.where(own > 2 * median, median, own).round(4).tolist()
        return (
            entry
            | {name: first[name] for name in ("sent", "returned", "costs")}
            | {"seconds": seconds}
        )
    by_market = defaultdict(list)
    for batch in alike:
        for market, seconds, cost in zip(
            *map(batch.get, ("markets", "seconds", "costs")), strict=True
        ):
            by_market[market].append(seconds / cost)
    points = (
        first["shape"][0] * len(by_market) * -(-first["shape"][1] // BLOCK) / len(first["costs"])
    )
    points /= 1 + (first["shape"][2] == PAIRS)  # a pair returns one row
    return entry | {
        "moments": round(first["returned"] / points),
        "match_seconds": [round(np.median(each), 7) for each in by_market.values()],
    }


def write(batches, job, folder):
    """Save the match job's batches, with the cost of its draws and the shortage bootstrap."""
    batches[0]["driver"] = 0.0  # that was start-up
    groups = defaultdict(list)
    for batch in batches:
        groups[
            str([batch["stage"], batch["function"], batch["shape"], len(batch["costs"])])
        ].append(batch)
    markets, rng = mm.load_job(job).problem._model.design.markets, np.random.default_rng(0)
    draws = [timed(draw_unobserved, market, rng, BLOCK) for market in markets]
    shortage, _ = write_example(folder / "shortage", "paper", 0, model="shortage")
    settings = {"estimate.standard_errors": "bootstrap", "estimate.replicates": 100}
    replicates = batches_of(shortage, folder / "shortage-out", settings)
    recording = {
        "draws": [[round(seconds, 5), unobserved.nbytes] for unobserved, seconds in draws],
        "bootstrap": summary([b for b in replicates if "replicate" in b["function"]][:1]),
    }
    lines = ",\n".join(json.dumps(summary(alike)) for alike in groups.values())
    RECORDING.write_text(f'{json.dumps(recording)[:-1]},\n"batches": [\n{lines}\n]}}\n')


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        job, _ = write_example(folder / "job", "paper", 0)
        job.write_text(job.read_text() + ANALYSES)
        write(batches_of(job, folder / "out"), job, folder)


if __name__ == "__main__":
    main()
