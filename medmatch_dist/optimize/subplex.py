"""NLopt's subplex method with restarts, with several searches evaluated together."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Literal, NamedTuple

import nlopt
import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.problem import Box, Minimum, Objective

RESTARTS = 3
Stop = Literal["converged", "out of evaluations", "still improving", "not finite"]


class SubplexOptions(NamedTuple):
    """The settings of a subplex search. A search consists of up to `RESTARTS` runs of NLopt.

    Attributes:
        step: The size of the first simplex. NLopt's default collapses next to a bound.
        evaluations: The largest number of evaluations in each run.
        distance: The resolution at which a run ends. A run that moved less than this is not
            restarted.
        gain: A run that lowered the objective by no more than this is not restarted either.
    """

    step: float
    evaluations: int
    distance: float
    gain: float


class Ending(NamedTuple):
    """The best point that a search found.

    Attributes:
        stop: ``converged`` if the last run reached its resolution and gained too little to be
            restarted. ``out of evaluations`` if it gained too little, but was cut off before that
            resolution. ``still improving`` if no restart was left. ``not finite`` if the best value
            is not a finite number.
    """

    point: Floats
    value: float
    stop: Stop

    @property
    def converged(self) -> bool:
        return self.stop == "converged"


def subplex(
    objective: Objective, starts: Sequence[Floats], box: Box, options: SubplexOptions
) -> list[Ending]:
    """Search from each start, and return where each search ends.

    NLopt drives its own loop, so each search runs in a thread that hands over a point and waits for
    its value. The objective is called on the caller's thread alone, with the points in the order of
    `starts`.
    """
    channels = [_Channel() for _ in starts]

    def search(start: Floats, channel: _Channel) -> Ending:
        try:
            return _search_with_restarts(channel.evaluate, box.clip(start), box, options)
        finally:
            channel.points.put(None)

    with ThreadPoolExecutor(len(starts)) as threads:
        try:
            searches = [
                threads.submit(search, *pair) for pair in zip(starts, channels, strict=True)
            ]
            running = channels
            while True:
                # Each search sends its next point, or None once it has ended.
                asked = {c: point for c in running if (point := c.points.get()) is not None}
                if not asked:
                    break
                running = list(asked)
                values = objective(np.array(list(asked.values())))
                for channel, value in zip(running, values, strict=True):
                    channel.values.put(np.inf if np.isnan(value) else float(value))
        finally:
            for channel in channels:
                channel.values.put(None)
    return [finished.result() for finished in searches]


class _Abandoned(Exception):
    """Raised in the searches' threads to end them, after the objective has raised an error."""


class _Channel:
    """The queues by which one search's thread sends points and receives their values."""

    def __init__(self) -> None:
        self.points: SimpleQueue[Floats | None] = SimpleQueue()
        self.values: SimpleQueue[float | None] = SimpleQueue()

    def evaluate(self, point: Floats) -> float:
        self.points.put(point)
        value = self.values.get()
        if value is None:
            raise _Abandoned
        return value


def _search_with_restarts(
    function: Callable[[Floats], float], start: Floats, box: Box, options: SubplexOptions
) -> Ending:
    best = Minimum(start, function(start), False)

    def tracked(point: Floats, _: Floats) -> float:
        nonlocal best
        if np.array_equal(point, best.point):
            return best.value
        point = point.copy()  # NLopt reuses the memory
        value = function(point)
        if value < best.value:
            best = Minimum(point, value, False)
        return value

    for _ in range(RESTARTS):
        before = best
        optimizer = nlopt.opt(nlopt.LN_SBPLX, len(start))
        optimizer.set_min_objective(tracked)
        optimizer.set_lower_bounds(box.lower)
        optimizer.set_upper_bounds(box.upper)
        optimizer.set_initial_step(options.step)
        optimizer.set_xtol_abs(options.distance)
        optimizer.set_maxeval(options.evaluations)
        with suppress(nlopt.RoundoffLimited):  # the best point so far stands
            optimizer.optimize(before.point.copy())
        if not np.isfinite(best.value):
            return Ending(best.point, best.value, "not finite")
        moved = np.linalg.norm(best.point - before.point)
        if moved < options.distance or before.value - best.value <= options.gain:
            cut_off = optimizer.last_optimize_result() == nlopt.MAXEVAL_REACHED
            return Ending(best.point, best.value, "out of evaluations" if cut_off else "converged")
    return Ending(best.point, best.value, "still improving")
