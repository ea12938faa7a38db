"""Replicates of the whole estimation, on resampled markets or resampled respondents."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.streams import stream
from medmatch_dist.shortage.data.sample import Sample, read_sample
from medmatch_dist.shortage.data.wages import (
    first_stage_coefficients,
    first_stage_names,
    second_stage,
)
from medmatch_dist.shortage.estimation.equilibrium import equilibrium_estimate
from medmatch_dist.shortage.estimation.search import (
    AT_BOUND,
    OUTCOMES,
    local_search,
    starting_point,
)
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters, parameter_names
from medmatch_dist.shortage.model import EstimationSetup, check_estimable

# A search's outcome keeps its position, so that an interior maximum counts as "estimated".
_REPLICATE_OUTCOMES = (
    "estimated",
    *OUTCOMES[1:AT_BOUND],
    "estimated, with the correlation at its bound",
    "the sample cannot estimate every term",
)
_ESTIMATED, _NOT_ESTIMABLE = 0, len(_REPLICATE_OUTCOMES) - 1
# A replicate starts from the estimate, and from this many other points, because its highest
# maximum need not be the one next to the estimate.
_OTHER_STARTS = 2


class BootstrapResult(NamedTuple):
    """What the replicates gave.

    Attributes:
        replicates: A row for each that gave an estimate. It holds the parameters, followed by the
            coefficients of any first stage.
        outcomes: The table that counts all replicates by their outcome.
    """

    replicates: Floats
    outcomes: pd.DataFrame

    @classmethod
    def from_results(cls, results: Sequence[Floats]) -> "BootstrapResult":
        """Gather the results of `replicate_tasks`."""
        rows = np.vstack(results)
        codes, counts = np.unique(rows[:, 0].astype(np.int64), return_counts=True)
        outcomes = {"outcome": [_REPLICATE_OUTCOMES[code] for code in codes], "replicates": counts}
        return cls(rows[np.isin(rows[:, 0], [_ESTIMATED, AT_BOUND]), 1:], pd.DataFrame(outcomes))

    @property
    def covariance(self) -> Floats:
        count, size = self.replicates.shape
        return np.cov(self.replicates, rowvar=False) if count > 1 else np.full((size, size), np.nan)


def replicate_tasks(setup_name: str, count: int, estimate: Floats) -> list[Task]:
    """`estimate` holds the parameters, followed by the coefficients of any first stage."""
    return [Task(_replicate_on_worker, setup_name, k, (k, estimate)) for k in range(count)]


def resampled(setup: EstimationSetup, number: int) -> Sample:
    """The sample of one replicate. Markets are drawn by cluster, so their years stay together.

    Either way of resampling builds any weights for non-response again, from the people it drew.
    """
    rng = stream(setup.seed, "bootstrap", block=number)
    if setup.settings.resample == "markets":
        times, sample = _times_drawn(setup.clusters, rng), setup.sample
        if setup.survey is not None and setup.survey[0].response_model is not None:
            sample = _reweighted(setup, times, rng)
        return sample.take(np.repeat(np.arange(len(times)), times))
    assert setup.survey is not None
    responses, markets = setup.survey
    table, has_enough = responses.aggregate(markets, responses.resampled(rng))
    return read_sample(table.take(has_enough), setup.sample.spec, setup.settings)


def _times_drawn(clusters: Ints, rng: np.random.Generator) -> Ints:
    """How often each market is drawn, when its cluster is. Clusters are numbered from 0."""
    count = clusters.max() + 1
    return np.bincount(rng.integers(count, size=count), minlength=count)[clusters]


def _reweighted(setup: EstimationSetup, times: Ints, rng: np.random.Generator) -> Sample:
    """The sample after the logit of answering is fitted to markets that were drawn `times` each.

    Markets with too few respondents are in that logit too, so they are drawn among themselves.
    """
    assert setup.survey is not None
    responses, markets = setup.survey
    has_enough = responses.has_enough()
    times_of_all = np.zeros(len(markets), dtype=np.int64)
    times_of_all[has_enough] = times
    if not has_enough.all():
        regions = np.unique(responses.region[~has_enough], return_inverse=True)[1]
        times_of_all[~has_enough] = _times_drawn(regions, rng)
    table, _ = responses.aggregate(markets, times_in_fit=times_of_all[responses.market])
    return read_sample(table.take(has_enough), setup.sample.spec, setup.settings)


def _replicate_on_worker(
    setup: EstimationSetup, cache: Cache, number: int, estimate: Floats
) -> Floats:
    """The position of the replicate's outcome, followed by its own version of `estimate`."""
    settings, not_estimable = setup.settings, np.append(_NOT_ESTIMABLE, estimate)
    try:
        sample = resampled(setup, number)
        check_estimable(sample, settings, "A replicate")
    except InputError:
        return not_estimable
    names = parameter_names(sample)
    if names != parameter_names(setup.sample):
        return not_estimable
    if settings.method != "likelihood":
        return np.append(_ESTIMATED, equilibrium_estimate(sample, settings.method).coefficients)
    first_stage: Floats = np.zeros(0)
    if sample.spec.first_stage:
        if first_stage_names(sample) != first_stage_names(setup.sample):
            return not_estimable
        first_stage = first_stage_coefficients(sample)
    likelihood = Likelihood(second_stage(sample))
    starts = [likelihood.point(Parameters.from_vector(estimate[: len(names)], sample))]
    for other in range(min(_OTHER_STARTS, settings.starts)):
        starts.append(starting_point(likelihood, setup.seed, other))
    searches = [local_search(likelihood, start) for start in starts]
    maxima = [each for each in searches if each.is_maximum]
    best = max(maxima, key=lambda each: each.log_likelihood, default=searches[0])
    return np.concatenate([[best.outcome], likelihood.parameters(best.point).vector, first_stage])
