"""Replicates of the whole estimation, on resampled markets or resampled respondents."""

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.streams import stream
from medmatch_dist.shortage.data.sample import Sample, read_sample
from medmatch_dist.shortage.data.wages import (
    first_stage_coefficients,
    first_stage_names,
    least_squares,
    second_stage,
)
from medmatch_dist.shortage.estimation.search import OUTCOMES, climb, start
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters, parameter_names
from medmatch_dist.shortage.model import Study, check_study
from medmatch_dist.shortage.spec import Estimate

_RESULTS = "estimated", *OUTCOMES[1:], "the sample cannot estimate every term"
_STARTS = 2  # besides the estimate, as the best maximum can be another one in a replicate


def tasks(name: str, settings: Estimate, values: Floats) -> list[Task]:
    return [Task(_replicate, name, k, (k, values)) for k in range(settings.replicates)]


def resampled(study: Study, number: int) -> Sample:
    """A market's years stay together."""
    rng = stream(study.seed, "bootstrap", block=number)
    if study.settings.resample == "markets":
        count = study.clusters.max() + 1
        times = np.bincount(rng.integers(count, size=count), minlength=count)[study.clusters]
        return study.sample.take(np.repeat(np.arange(len(times)), times))
    assert study.survey is not None
    responses, markets = study.survey
    table, kept = responses.built(markets, responses.resampled(rng))
    return read_sample(table.take(kept), study.sample.spec, study.settings)


def _replicate(study: Study, cache: Cache, number: int, values: Floats) -> Floats:
    """The outcome's code and the parameters, which any first stage's coefficients follow."""
    settings, unusable = study.settings, np.append(len(_RESULTS) - 1.0, values)
    try:
        sample = resampled(study, number)
        check_study(sample, settings, "A replicate")
    except InputError:
        return unusable
    if parameter_names(sample) != parameter_names(study.sample):
        return unusable
    if settings.method != "likelihood":
        return np.append(0.0, least_squares(sample, settings.method).coefficients)
    first_stage: Floats = np.zeros(0)
    if sample.spec.first_stage:
        if first_stage_names(sample) != first_stage_names(study.sample):
            return unusable
        first_stage = first_stage_coefficients(sample)
    likelihood = Likelihood(second_stage(sample))
    points = [likelihood.point(Parameters.of(values[: len(values) - len(first_stage)], sample))]
    points += [start(likelihood, study.seed, k) for k in range(min(_STARTS, settings.starts))]
    ends = [climb(likelihood, point) for point in points]
    best = max((end for end in ends if end.is_interior), key=lambda end: end.value, default=ends[0])
    return np.concatenate([[best.outcome], likelihood.parameters(best.point).vector, first_stage])


def sorted_out(rows: Floats) -> tuple[Floats, pd.DataFrame]:
    """The parameters of the replicates that gave an estimate, and a count of each outcome."""
    codes, counts = np.unique(rows[:, 0].astype(np.int64), return_counts=True)
    table = pd.DataFrame({"outcome": [_RESULTS[code] for code in codes], "replicates": counts})
    return rows[rows[:, 0] == 0, 1:], table
