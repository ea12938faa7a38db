"""An estimate and its analyses, on one set of workers."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.match.agenda import Item, check_names
from medmatch_dist.match.analyses.base import Simulation
from medmatch_dist.match.market import Market
from medmatch_dist.match.model import Model
from medmatch_dist.match.parameters import parameter_vector
from medmatch_dist.match.simulator import Simulator
from medmatch_dist.match.starts import data_start
from medmatch_dist.result import Result
from medmatch_dist.runtime.host import Host
from medmatch_dist.runtime.pool import Pool, SerialPool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.versions import package_versions


def held_markets(model: Model) -> dict[str, Market]:
    return {market.name: market for market in (*model.design.markets, *model.design.held_out)}


def carry_out(
    model: Model,
    result: Result | None,
    items: Sequence[Item],
    host: Host,
    keep: Callable[[Result], None] = lambda _: None,
) -> Result:
    """Estimate unless there is a `result`, then add each analysis. `keep` sees every stage's."""
    check_names(items, model, {} if result is None else result.analyses)
    began, markets = time.monotonic(), held_markets(model)
    simulations = [item.plan for item in items if isinstance(item.plan, Simulation)]
    with ExitStack() as stack:
        pool = None
        if result is None or simulations:
            host.report(Progress("compiling"))
            _compile(model)
            for simulation in simulations:
                markets |= simulation.markets
            pool = stack.enter_context(host.workers(markets))
        stack.enter_context(threadpool_limits(1))
        if result is None:
            assert pool is not None
            result = _estimate(model, pool, host.report, began)
            keep(result)
        for item in items:
            result = item.add_to(result, model, pool, host.report)
            keep(result)
    return result


def unestimated(model: Model, given: Mapping[str, float]) -> Result:
    """A result that holds the user's parameters, all or none, for analyses to be added to."""
    names = model.design.parameters if given else []
    parameters = {
        "name": pd.Series(names, dtype=str),
        "estimate": parameter_vector(names, given),
        "std_error": np.full(len(names), np.nan),
        "status": pd.Series(["given"] * len(names), dtype=str),
    }
    tables = {"parameters": pd.DataFrame(parameters)}
    return _with_model(model, Result("match", np.nan, [], [], tables, {}, {}, {}))


def _compile(model: Model) -> None:
    """Once, here, so that the workers find the kernels in the cache."""
    design, estimation = model.design, model.estimation
    pool = SerialPool(held_markets(model), cache_bytes=0)
    start = data_start(design, estimation.variation, estimation.space)
    Simulator(design.markets, model.moments, pool, model.seed).means(start[None], 1)


def _estimate(model: Model, pool: Pool, listener: Listener, began: float) -> Result:
    simulator = Simulator(model.design.markets, model.moments, pool, model.seed)
    result = model.estimation.run(simulator, listener)
    work = result.work | {"workers": pool.largest, "seconds": round(time.monotonic() - began, 1)}
    return _with_model(model, replace(result, work=work))


def _with_model(model: Model, result: Result) -> Result:
    return replace(
        result,
        warnings=[*result.warnings, *model.warnings],
        notes=[*model.notes, *result.notes],
        tables=result.tables | {name: table.copy() for name, table in model.data_tables.items()},
        job={"model": "match", "seed": model.seed, **model.sections.dump()},
        versions=package_versions(),
    )
