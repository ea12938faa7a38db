"""What every estimator of the match model offers, so that nothing else need ask which it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.data.variation import Variation
from medmatch_dist.match.inference.common_utility import ObservedPart, Predictions
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.moments.selection import MomentSet, choose_moments, with_all_replicates
from medmatch_dist.match.sections import Sections
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool, Task
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import AnalysisContext
from medmatch_dist.workflow.forecast import Forecast

ALL_MARKETS = "\0all markets"  # no user's market can have this name
BOOTSTRAP = "estimator bootstrap"  # the purpose of its draws
MISFIT_CAUSES = "a term that the formulas lack", "seats that were not open to everyone"


class AllMarkets(NamedTuple):
    """What the workers hold under `ALL_MARKETS`, for a task that makes a whole estimate."""

    markets: list[Market]
    space: ParameterSpace


class Costs(NamedTuple):
    """A forecast of the objective at one point, and the seconds for one replicate."""

    point_seconds: float
    point_tasks: float
    replicate_seconds: float


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """One way to estimate a checked specification on one sample.

    Attributes:
        variation: How much each term varies, which scales the search.
        objective_name: What a table calls the value that it optimises.
        uses_moments: Whether it estimates from the moments. If not, they only describe the fit.
        has_weak_scale: Whether its data say little about the scale of utility, so that the levels
            of the coefficients can stray further than their standard errors say.
    """

    objective_name: ClassVar[str]
    uses_moments: ClassVar[bool]
    has_weak_scale: ClassVar[bool]

    design: Design
    variation: Variation
    space: ParameterSpace
    sections: Sections
    seed: int

    # Before the search.

    @classmethod
    @abstractmethod
    def settled(cls, sections: Sections) -> Sections:
        """Refuse the keys that have no meaning here, and fill in those that depend on others."""

    @classmethod
    def bounded(cls, space: ParameterSpace) -> ParameterSpace:
        """The parameters' space, with any further bounds that it needs."""
        return space

    @abstractmethod
    def review(self, tables: Tables) -> tuple[list[CodedWarning], list[str]]:
        """Refuse data that it cannot estimate from, or return its warnings and its notes."""

    @abstractmethod
    def forecast(self) -> Forecast:
        """The time and memory of `fit`."""

    @abstractmethod
    def costs(self, draws: int) -> Costs:
        """What its work for an analysis takes, at this number of draws."""

    @cached_property
    def chosen_moments(self) -> MomentSet:
        """The moments' names and observed values. Their weights are not yet final."""
        with threadpool_limits(1):
            return choose_moments(self.design, self.sections.moments, self.seed, self.uses_moments)

    @cached_property
    def moments(self) -> MomentSet:
        """The same with their final weights, which a mere check of the job has no need of."""
        count = self.sections.moments.weight_replicates * self.uses_moments
        with threadpool_limits(1):
            return with_all_replicates(self.chosen_moments, self.design, count, self.seed)

    @property
    def dropped_moments(self) -> dict[str, str]:
        """Moments that only describe the fit are not chosen before then, if they are many."""
        is_put_off = self.design.layout.has_many_terms and not self.uses_moments
        return {} if is_put_off else self.chosen_moments.dropped

    def outline(self) -> dict[str, Iterable[str]]:
        """The lists that ``medmatch check`` prints for it, by title."""
        return {}

    def held_markets(self) -> dict[str, Market]:
        """The markets that the workers must hold, by name."""
        return {market.name: market for market in (*self.design.markets, *self.design.held_out)}

    def compile(self) -> None:  # noqa: B027
        """Compile any kernels that `fit` uses."""

    # The estimate.

    @abstractmethod
    def fit(self, pool: Pool, listener: Listener) -> Result:
        """The estimates, with their tables, their warnings and their sampling distribution."""

    @abstractmethod
    def draws(
        self, saved: SavedDistribution, point: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        """(count, parameters), drawn around the estimate `point` and held within their bounds."""

    @abstractmethod
    def common_utility(
        self,
        result: Result,
        pool: Pool,
        parts: Sequence[ObservedPart],
        on_progress: Callable[[int], None],
    ) -> Predictions:
        """Predict each program's common utility, from its observed part and the match."""

    # For the analyses that examine the estimator itself.

    @abstractmethod
    def objectives(self, context: AnalysisContext, points: Floats) -> Floats:
        """The objective, in the units of a chi-squared, at rows that end with `context.point`."""

    @abstractmethod
    def replicate_tasks(self, context: AnalysisContext, seeds: list[int]) -> list[Task]:
        """Tasks that each estimate on a new match, and give the parameters and the objective."""

    @abstractmethod
    def misfit_causes(self, context: AnalysisContext) -> list[str]:
        """The likely reasons, if the model cannot reproduce the matches."""

    @abstractmethod
    def scale_profile(self) -> Callable[[AnalysisContext, Sequence[float]], Floats]:
        """Refuse, or return what gives the objective at each scale, plain and fitted again."""
