"""Job files of the shortage model."""

from pydantic import Field

from medmatch_dist.data.files import File
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.job.models import Data, ModelJob, ModelKeys
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution
from medmatch_dist.shortage import Columns, Estimate, Problem, Spec, Survey
from medmatch_dist.shortage.estimation.saved import first_stage_of, with_corrections
from medmatch_dist.shortage.model import Model, Sections
from medmatch_dist.shortage.session import ShortageSession
from medmatch_dist.workflow.session import Stages


class _Data(Data):
    """The files that hold the shortage model's tables."""

    markets: File = Field(
        description="A row for each market in each year, with the quantity, the variables of "
        "demand and supply, and any indicators of shortage.",
    )
    respondents: File | None = Field(
        default=None,
        description="A row for each answer to a survey, with the respondent's market, any year "
        "and any `weight`. The section `[survey]` says which answers become columns of the "
        "markets. With `survey.response`, it lists everyone who was invited.",
    )


class _Keys(ModelKeys):
    """A job that estimates the shortage model, and runs analyses on the estimate."""

    data: _Data
    columns: Columns = Columns()
    survey: Survey | None = None
    spec: Spec
    estimate: Estimate = Estimate()


class ShortageJob(ModelJob):
    keys, problem_type = _Keys, Problem

    def open(self, keys: _Keys, tables: dict[str, Table], sources: Sources) -> ShortageSession:
        sections = Sections(keys.columns, keys.spec, keys.estimate, keys.survey)
        model = Model(tables["markets"], tables.get("respondents"), sections, sources, keys.seed)
        return ShortageSession(model)

    def is_done(self, result: Result) -> bool:
        """A run of an earlier release is not done until its warnings have been added."""
        needs_warnings = with_corrections(self._session.model, result) is not result
        return not needs_warnings and super().is_done(result)

    def stages(self, previous: Result | None, execution: Execution) -> Stages:
        """A run of an earlier release gets its warnings, and keeps its own kind of first stage."""
        if previous is None:
            yield from super().stages(previous, execution)
            return
        model = self._session.model
        if (corrected := with_corrections(model, previous)) is not previous:
            yield corrected
        session, planned = self._session, self._planned
        if model.sections.spec.first_stage is True and first_stage_of(previous) == "fitted":
            session = ShortageSession(model.with_fitted_wages())
            planned = session.plan_analyses([each.settings for each in planned], None)
        remaining = [each for each in planned if not each.is_in(corrected, self.min_cell)]
        yield from session.stages(corrected, remaining, execution)
