"""Job files of the match model."""

from collections.abc import Iterable

from pydantic import Field

from medmatch_dist.data.files import File
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.job.models import Data, ModelJob, ModelKeys, Steps
from medmatch_dist.match import Columns, Estimate, Moments, Problem, Spec
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.prepare import STEPS
from medmatch_dist.match.sections import Sections
from medmatch_dist.match.session import MatchSession
from medmatch_dist.settings import read_listed_section


class _Data(Data):
    """The files that hold the match model's tables."""

    residents: File = Field(
        description="A row for each resident, with her market, her traits and the program that "
        "she matched to.",
    )
    programs: File = Field(
        description="A row for each program in each market, with its traits and its number of "
        "seats.",
    )
    distances: File | None = Field(
        default=None,
        description="A row for each `origin` (a resident's location) and `destination` (a "
        "program's location), with covariates such as travel time that `spec.utility` may read. "
        "The residents and the programs then need a `location`.",
    )
    pairs: File | None = Field(
        default=None,
        description="A row for each resident with each program of her market, with covariates "
        "that `spec.utility` may read. An optional column `available` is 0 where she could not "
        "have chosen the program.",
    )


class _Keys(ModelKeys):
    """A job that estimates the match model, and runs analyses on the estimate."""

    data: _Data
    columns: Columns = Columns()
    prepare: Steps = Field(default_factory=list)
    spec: Spec
    moments: Moments = Moments()
    estimate: Estimate = Estimate()


class MatchJob(ModelJob):
    keys, problem_type = _Keys, Problem

    def open(self, keys: _Keys, tables: dict[str, Table], sources: Sources) -> MatchSession:
        steps = [read_listed_section(step, STEPS) for step in keys.prepare]
        sections = Sections(keys.columns, steps, keys.spec, keys.moments, keys.estimate)
        both = tables["residents"], tables["programs"]
        pairs, distances = tables.get("pairs"), tables.get("distances")
        return MatchSession(
            Model(*both, sections, sources, keys.seed, pairs=pairs, distances=distances)
        )

    def details(self) -> dict[str, Iterable[str]]:
        return self._session.model.estimator.outline()
