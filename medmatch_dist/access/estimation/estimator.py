"""One estimation, from the starts to the result."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from medmatch_dist.access.estimation.inference import Inference
from medmatch_dist.access.estimation.rivals import rival_maxima
from medmatch_dist.access.estimation.search import Search
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.optimize.ascent import LocalMaximum, quasi_newton, scoring
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.parameters import estimate_tables

_ROUGH, _FINE, _EXACT = 1e-2, 1e-6, 1e-9  # gains in log likelihood that are not worth a step
_BATCHES = 4
_SAME = 1.0  # of the log likelihood, between starts that count as agreeing
# How much each side's utility is raised above the fit in which it never waits.
_SHIFTS = (0.5, 0.5), (1.5, 0.0), (0.0, 1.5)


def estimate(model: Model, pool: Pool, listener: Listener) -> Result:
    search = Search(model.estimated, model.metric, pool, listener)
    labels, ends = _climb(model, search)
    number = max(range(len(ends)), key=lambda n: ends[n].at.value)
    if not ends[number].at.is_finite:
        raise InputError(
            "The likelihood could not be computed at any start. Remove estimate.start if it is "
            "set, and look for extreme values in the counts and in the formulas' columns."
        )
    (best,) = search.run("last steps", [scoring(ends[number].point, _EXACT, 30)])
    (best,) = search.run("last steps", [quasi_newton(best.point, best.at.curvature, _FINE, 400)])
    ends[number] = best
    inference = Inference(model, search, best, pool, listener)
    values = np.array([search.log_likelihood(end) for end in ends])
    agreeing = int(np.sum(values > values.max() - _SAME))

    warnings = []
    if not best.converged:
        warnings.append(
            "The search was still improving when it stopped. Run again with these estimates as "
            "estimate.start, or remove terms that the data barely determine."
        )
    if agreeing == 1 < len(ends):
        warnings.append(
            f"Only one of {len(ends)} starts reached the best log likelihood, so there may be a "
            "higher one. Raise estimate.starts."
        )
    point = search.basis @ best.point
    tables = estimate_tables(model.parameter_names, point, inference.covariance)
    tables["search"] = pd.DataFrame(
        {
            "start": labels,
            "log_likelihood": values,
            "below_best": values.max() - values,
            "outcome": [_outcome(end) for end in ends],
            "adjusted_below_best": (values.max() - values) / inference.yardstick.scale,
        }
    )
    points = np.array([search.basis @ end.point for end in ends])
    rivals = rival_maxima(model.parameter_names, tables["search"], points, inference.yardstick)
    return Result(
        model="access",
        objective=np.nan,
        log_likelihood=float(values.max()),
        warnings=[*warnings, *inference.warnings, *rivals.warnings],
        notes=[],
        tables=tables | inference.tables | rivals.tables,
        work={
            "evaluations": search.evaluations,
            "equilibria": search.evaluations * len(model.estimated),
        },
        diagnostics={"starts_at_best": agreeing, **inference.figures},
        job={},
    )


def _outcome(end: LocalMaximum) -> str:
    if not end.at.is_finite:
        return "no finite likelihood"
    return "converged" if end.converged else "still improving"


def _climb(model: Model, search: Search) -> tuple[list[str], list[LocalMaximum]]:
    """By default small problems get more starts, and any gets more until two reach the best."""
    asked, markets = model.sections.estimate.starts, model.estimated
    work = sum(market.available.size + 5000 for market in markets)
    batch = asked or int(np.clip(1e6 // work, 4, 64))
    starts = _starts(model, search)
    labels: list[str] = []
    ends: list[LocalMaximum] = []
    for _ in range(1 if asked else _BATCHES):
        new = dict(itertools.islice(starts, batch))
        rough = search.run("scoring", [scoring(start, _ROUGH, 60) for start in new.values()])
        # Scoring can stall on a kink, the more so the worse the model fits.
        ridges = [quasi_newton(end.point, end.at.curvature, _ROUGH, 200) for end in rough]
        labels += new
        ends += search.run("ridges", ridges)
        values = sorted(end.at.value for end in ends)
        if len(values) > 1 and values[-2] > values[-1] - _SAME:
            break
    return labels, ends


def _starts(model: Model, search: Search) -> Iterator[tuple[str, Floats]]:
    """Waiting only lowers matches, so a side's fit without it understates that side's utility."""
    names = model.parameter_names
    is_physician = np.array([name.startswith("physician:") for name in names])
    (fit,) = search.run("starts", [scoring(np.zeros(len(names)), 1.0, 60)], is_apart=True)
    level = search.basis.T @ model.mean_terms  # raises utility by 1, as nearly as the terms can
    if model.sections.estimate.start:
        usual = search.basis @ (fit.point + level / 2)
        yield "given", search.coordinates(np.where(np.isnan(model.start), usual, model.start))
    for number, (patient, physician) in enumerate(_SHIFTS, 1):
        yield f"data {number}", fit.point + level * np.where(is_physician, physician, patient)
    for number in itertools.count(1):
        rng = stream(model.seed, "starts", block=number)
        patient, physician, spread = rng.uniform(0, 3, 3)
        noise = spread * rng.normal(size=len(names)) * np.sqrt(2 / len(names))
        shift = level * np.where(is_physician, physician, patient)
        yield f"random {number}", fit.point + shift + noise
