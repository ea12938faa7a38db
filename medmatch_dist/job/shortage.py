"""Job files of the shortage model."""

from medmatch_dist.data.files import File
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.job.base import Keeper
from medmatch_dist.job.models import Data, ModelJob, ModelKeys
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Host
from medmatch_dist.shortage import Columns, Estimate, Problem, Spec, Survey
from medmatch_dist.shortage.estimation.saved import first_stage_of, with_corrections
from medmatch_dist.shortage.model import Model, Sections
from medmatch_dist.shortage.session import ShortageSession


class _Data(Data):
    markets: File
    respondents: File | None = None


class _Keys(ModelKeys):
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
        has_warnings = with_corrections(self._session.model, result) is result
        return has_warnings and super().is_done(result)

    def carry_out(self, previous: Result | None, host: Host, keep: Keeper) -> None:
        """A run of an earlier release gets its warnings, and keeps its own kind of first stage."""
        if previous is None:
            return super().carry_out(previous, host, keep)
        model = self._session.model
        if (corrected := with_corrections(model, previous)) is not previous:
            keep(corrected)
        session, items = self._session, self._items
        if model.sections.spec.first_stage is True and first_stage_of(previous) == "fitted":
            session = ShortageSession(model.with_fitted_wages())
            entries = [item.settings for item in items]
            items = session.read_agenda(entries, None)
        session.carry_out(corrected, [i for i in items if not i.is_in(corrected)], host, keep)
