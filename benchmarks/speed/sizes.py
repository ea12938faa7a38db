"""Time and memory at ten times the paper's size, on one core, as multiples of the usual.

Each case runs in a process of its own. Time is for one evaluation of the objective, or of the
likelihood with its gradient. Memory is the peak from reading the tables on, less what Python and
the compiled kernels hold by then.

With `--parts`, it gives the processor time of 1,000 tiny markets against 100, and of a category of
999 levels against 100 on the same rows.
"""

import ctypes
import gc
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

import medmatch_dist as mm
from benchmarks.speed.many_parts import KINDS, write_job
from benchmarks.speed.timing import seconds
from medmatch_dist.access import example as access
from medmatch_dist.cli.outline import render_outline
from medmatch_dist.match import example as match
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.logit import Logit
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import DRAW_MEMORY, SerialPool
from medmatch_dist.shortage import example as shortage
from medmatch_dist.shortage.estimation.search import local_search, starting_point
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood

# The model, how its tables are enlarged, and the draws. Each is compared with the case above it
# that is as it comes.
CASES = {
    "match, one market": ("match", "one", 100),
    "  30,000 residents by 4,300 programs": ("match", "merged", 100),
    "match, one market, no random coefficients": ("match", "one plain", 100),
    "  30,000 residents by 4,300 programs ": ("match", "merged plain", 100),
    "match, 8 markets, 100 draws": ("match", "", 100),
    "  80 markets": ("match", "markets", 100),
    "match, 8 markets, 1,000 draws": ("match", "", 1000),
    "  10,000 draws": ("match", "", 10_000),
    "access, one year": ("access", "", 0),
    "  ten times the markets": ("access", "markets", 0),
    "  ten times the types": ("access", "types", 0),
    "shortage, one fit": ("shortage", "", 0),
    "  ten times the markets ": ("shortage", "markets", 0),
}


def tenfold(tables, renamed):
    """Copies, told apart in these columns."""

    def copy(table, k):
        return table.assign(**{c: table[c].astype(str) + f"/{k}" for c in renamed if c in table})

    return {
        name: pd.concat([copy(table, k) for k in range(10)]) if set(renamed) & set(table) else table
        for name, table in tables.items()
    }


def enlarged(model, how):
    if model == "match":
        example = match.make_example("paper", 0)
        tables = {"residents": example.residents, "programs": example.programs}
        sections, truth = {"spec": example.spec}, example.truth
        if "plain" in how:
            sections["spec"] = example.spec | {"random_coefficients": []}
        if "one" in how:
            tables = {k: t[t.market == t.market.iloc[-1]] for k, t in tables.items()}
        if "merged" in how:  # of ten different markets, as copies of a program would share a cell
            for name, more in zip(tables, match.make_example("paper", 1), strict=False):
                more = more[more.market > 2008].eval("market = market + 2")
                both = pd.concat([tables[name], more], ignore_index=True)
                ids = {c: both[c] + both.market.astype(str) for c in {name[:-1], "program"}}
                tables[name] = both.assign(**ids, market=0)
    else:
        tables, sections, truth = (access if model == "access" else shortage).make_example(
            "paper", 0
        )[:3]
    if model == "access":
        year = tables["patients"].query("year == year.max()").market
        tables = {k: t[t.market.isin(year)] if "market" in t else t for k, t in tables.items()}
        if how == "types":
            tables["physicians"] = tables["physicians"].eval("capacity = 10 * capacity")
            tables = tenfold(tables, ["type"])
        sections["spec"] = {
            key: value.replace(" + C(year)", "") if isinstance(value, str) else value
            for key, value in sections["spec"].items()
        }
    return tenfold(tables, ["market"]) if how == "markets" else tables, sections, truth


def evaluation(model, tables, sections, truth, draws):
    package = getattr(mm, model)
    keys = {name: getattr(package, name.capitalize())(**keys) for name, keys in sections.items()}
    if model == "match":
        keys["moments"] = package.Moments(weight_replicates=400)
    problem = package.Problem(**tables, **keys)
    if model == "access":
        return lambda: problem.gradient({name: truth[name] for name in problem.parameter_names})
    if model == "shortage":
        likelihood = Likelihood(problem._model.setup.sample)
        return lambda: local_search(likelihood, starting_point(likelihood, 0, 0), stay_near=True)
    built, point = problem._model, np.array([[truth[n] for n in problem.parameter_names]])
    simulator = Simulator(
        built.design.markets, built.estimator.moments, SerialPool(built.estimator.held_markets()), 0
    )
    return lambda: simulator.means(point, draws)


def resident(key):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1024


def measure(model, draws, path):
    small, sections, truth = pd.read_pickle(path.with_name("warm"))
    evaluation(model, small, sections, truth, 1)()
    del small
    gc.collect()  # A small case would otherwise fit unseen in what the warm-up has freed.
    pa.default_memory_pool().release_unused()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident("VmRSS")
    work = evaluation(model, *pd.read_pickle(path), draws)
    first = seconds(work)
    took = np.median([seconds(work) for _ in range(1 if first > 3 else 5)])
    print(json.dumps([took, resident("VmHWM") - before]))


# The keys of [estimate] that keep a run short.
SHORT_RUNS = {
    "match": {"budget": 0, "draws": 20, "replicates": 50, "standard_errors": False},
    "priority": {},
    "access": {"starts": 1},
    "shortage": {"starts": 1},
}


def processor_seconds(work):
    began = time.process_time()
    return work(), time.process_time() - began


def check_and_run(folder, kind, markets, levels):
    """Seconds for a check, and then for a run or, with levels in the match model, for one step."""
    path = write_job(folder, kind, markets, levels)
    keys = {f"estimate.{key}": value for key, value in SHORT_RUNS[kind].items()}
    job, reading = processor_seconds(lambda: mm.load_job(path, keys))
    check, problem = reading + processor_seconds(lambda: render_outline(job))[1], job.problem
    point = dict.fromkeys(problem.parameter_names, 0.1)

    def work():
        if levels > 1 and kind == "match":
            return problem.objective(point, draws=100)
        if levels > 1 and kind == "priority":
            choices = Choices(problem._model.design.markets[0])
            return Logit(choices, np.zeros(len(choices.option_factors))).information()
        return mm.run(job, folder / "run", serial=True)

    if levels > 1 and kind == "match":
        problem.objective(point, draws=1)  # a market this large has a kernel of its own to load
    return np.array([check, processor_seconds(work)[1]])


def parts():
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        for kind in KINDS:
            check_and_run(Path(name, kind), kind, 50, 1)  # compiles
            for label, sizes in (
                ("100 and 1,000 markets", [(100, 1), (1000, 1)]),
                ("100 and 999 levels", [(1, 100), (1, 999)]),
            ):
                few, many = (check_and_run(Path(name, f"{kind}{s}"), kind, *s) for s in sizes)
                found = zip(("check", "run"), few, many, strict=True)
                text = "; ".join(f"{n} {a:.2f} s and {b:.2f} s, {b / a:.1f}x" for n, a, b in found)
                print(f"{kind}, {label}: {text}", flush=True)


def main():
    if sys.argv[1:] == ["--parts"]:
        return parts()
    if sys.argv[1:]:
        with threadpool_limits(1):
            return measure(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
    print(f"Draws are kept up to {DRAW_MEMORY / 2**20:,.0f} MB")
    with tempfile.TemporaryDirectory() as folder:
        path, usual = Path(folder) / "case", None
        for label, (model, how, draws) in CASES.items():
            pd.to_pickle(case := enlarged(model, how), path)
            if not label.startswith(" "):
                pd.to_pickle(case, path.with_name("warm"))
            command = [sys.executable, "-m", "benchmarks.speed.sizes", model, str(draws), path]
            found = np.array(json.loads(subprocess.check_output(command)))
            usual = usual if label.startswith(" ") else found
            times = "time {:.1f}x, memory {:.1f}x".format(*found / usual) * label.startswith(" ")
            print(f"{label}: {found[0]:.4g} s, {found[1]:,.0f} MB  {times}", flush=True)


if __name__ == "__main__":
    main()
