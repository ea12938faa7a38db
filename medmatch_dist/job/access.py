"""Job files of the access model."""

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
from medmatch_dist.job.models import Data, ModelJob, ModelKeys, Steps
from medmatch_dist.settings import read_listed_section


class _Data(Data):
    """The files that hold the access model's tables.

    Give `patients`, `physicians` and `pairs` if you have counts. If you have records of people and
    their visits, give those, and `[[prepare]]` steps that turn them into counts.
    """

    patients: File | None = Field(
        default=None,
        description="A row for each patient type in each market, with `market`, `type`, `count`, "
        "the traits, and any `year` and `location`. It is needed unless the step `types` makes "
        "it.",
    )
    physicians: File = Field(
        description="A row for each physician in each market, with `market`, `physician`, "
        "`capacity`, her traits, and any `year`, `location` and `payment_model`. With records it "
        "has a row for each physician and year, and the step `capacity` can add the capacity.",
    )
    pairs: File | None = Field(
        default=None,
        description="A row for each patient type and physician, with `market`, `type`, "
        "`physician`, the number of `matches`, and any `available`. It is needed unless the step "
        "`types` makes it.",
    )
    distances: File | None = Field(
        default=None,
        description="A row for each ordered pair of locations, including each location with "
        "itself, with `origin`, `destination` and covariates such as travel time. A pair of "
        "locations that it lacks is unavailable.",
    )
    offices: File | None = Field(
        default=None,
        description="A row for each office of a physician who has several, with `physician`, "
        "`location`, and any `market` and `year`. With records it has a row for each physician, "
        "year and group, and may have a `contract`.",
    )
    locations: File | None = Field(
        default=None,
        description="A row for each location, or for each location and year, with `location` and "
        "any `year`. Its other columns, such as the market or the latitude, are added to the "
        "patients' table if that lacks them.",
    )
    people: File | None = Field(
        default=None,
        description="Records with a row for each person and year, with `person`, `year`, "
        "`location`, the market, the traits, and any `weight`. The step `people` can make this "
        "table from the visits.",
    )
    visits: File | None = Field(
        default=None,
        description="Records with a row for each claim, with `person`, `year`, `physician`, "
        "`fee`, and any `code`, `diagnosis`, `location` and traits.",
    )
    census: File | None = Field(
        default=None,
        description="A row for each cell of the population in each census year, with `location`, "
        "`year`, `count` and the cell's traits. The step `census` reads it.",
    )
    areas: File | None = Field(
        default=None,
        description="A row for each small area, with `area`, the `location` that it belongs to, "
        "and its `population`. The step `travel_times` reads it.",
    )
    area_times: File | None = Field(
        default=None,
        description="A row for each ordered pair of small areas, with `origin`, `destination` and "
        "the travel times. The step `travel_times` reads it.",
    )


class _Keys(ModelKeys):
    """A job that estimates the access model, and runs analyses on the estimate."""

    data: _Data
    columns: Columns = Columns()
    prepare: Steps = Field(default_factory=list)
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
