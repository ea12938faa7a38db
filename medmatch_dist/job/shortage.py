"""Job files of the shortage model."""

from medmatch_dist.data.files import File
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.job.models import Data, ModelJob, ModelKeys
from medmatch_dist.shortage import Columns, Estimate, Problem, Spec, Survey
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
