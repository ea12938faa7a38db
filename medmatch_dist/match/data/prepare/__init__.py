"""``[[prepare]]``: changes to the tables that the user asks for, each of them reported."""

from medmatch_dist.match.data.prepare.capacity import RaiseCapacity
from medmatch_dist.match.data.prepare.competitor_salary import CompetitorSalary
from medmatch_dist.match.data.prepare.competitors import CompetitorRate
from medmatch_dist.match.data.prepare.deflate import Deflate
from medmatch_dist.match.data.prepare.impute import Impute
from medmatch_dist.match.data.prepare.step import Step

STEPS: tuple[type[Step], ...] = (RaiseCapacity, Impute, Deflate, CompetitorRate, CompetitorSalary)
