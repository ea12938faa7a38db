"""Job files of the access model."""

from typing import Any

from pydantic import Field

from medmatch_dist.access import Columns, Estimate, Payment, Problem, Spec
from medmatch_dist.access.data.sample import Tables
from medmatch_dist.access.model import Model, Sections
from medmatch_dist.access.records import STEPS
from medmatch_dist.access.records.step import Records
from medmatch_dist.access.session import AccessSession
from medmatch_dist.data.files import File
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.job.models import Data, ModelJob, ModelKeys
from medmatch_dist.settings import read_listed_section


class _Data(Data):
    patients: File | None = None
    physicians: File
    pairs: File | None = None
    distances: File | None = None
    offices: File | None = None
    locations: File | None = None
    people: File | None = None
    visits: File | None = None
    census: File | None = None
    areas: File | None = None
    area_times: File | None = None


class _Keys(ModelKeys):
    data: _Data
    columns: Columns = Columns()
    prepare: list[dict[str, Any]] = Field(default_factory=list)
    spec: Spec
    payment: Payment | None = None
    estimate: Estimate = Estimate()


class AccessJob(ModelJob):
    keys, problem_type = _Keys, Problem

    def open(self, keys: _Keys, tables: dict[str, Table], sources: Sources) -> AccessSession:
        steps = [read_listed_section(step, STEPS) for step in keys.prepare]
        records = Records(tables, keys.columns)
        records.apply(steps)
        self.settings["prepare"] = [step.model_dump() for step in steps]
        needed = records["patients"], records["physicians"], records["pairs"]
        sections = Sections(keys.columns, keys.spec, keys.estimate, keys.payment)
        distances, offices = (records.tables.get(name) for name in ("distances", "offices"))
        model = Model(Tables(*needed, distances), sections, sources, keys.seed, offices)
        model.reports |= records.reports
        model.people_by_prepared_term = records.people_by_term
        model.warnings += records.warnings
        return AccessSession(model)
