"""Job files with a ``[study]`` section, which simulate their own data."""

from typing import Any, Literal

from pydantic import Field

from medmatch_dist.job.base import Job, Keys, Outline
from medmatch_dist.match.study.misspecification import Study, run_study, study_forecast
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution
from medmatch_dist.storage import Location
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.session import Stages


class StudyKeys(Keys):
    """A job that runs a Monte Carlo study on data that it simulates."""

    model: Literal["match"] = Field(description="Only the match model has a study.")
    study: Study


class StudyJob(Job):
    """A Monte Carlo study, which makes its own data."""

    def __init__(self, path: Location, document: dict[str, Any]) -> None:
        super().__init__(path)
        self._keys = self._read(StudyKeys, document)

    def forecast(self) -> Forecast:
        return study_forecast(self._keys.study)

    def outline(self) -> Outline:
        study = self._keys.study
        return study.designs, {"Notes": [f"Each design has {study.replications} replications."]}

    def is_done(self, result: Result) -> bool:
        return True

    def stages(self, previous: Result | None, execution: Execution) -> Stages:
        yield run_study(self._keys.study, self._keys.seed, execution)
