"""The sections of a job that decide the match model's estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

from medmatch_dist.match.data.prepare.step import Step
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.workflow.model import BaseSections


@dataclass(frozen=True)
class Sections(BaseSections):
    columns: Columns
    prepare: Sequence[Step]
    spec: Spec
    moments: Moments
    estimate: Estimate
