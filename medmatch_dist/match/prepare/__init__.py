"""``[[prepare]]``: changes to the tables that the user asks for, each of them reported."""

from medmatch_dist.match.prepare.capacity import RaiseCapacity
from medmatch_dist.match.prepare.competitors import CompetitorRate
from medmatch_dist.match.prepare.deflate import Deflate
from medmatch_dist.match.prepare.impute import Impute
from medmatch_dist.match.prepare.step import Step

STEPS: tuple[type[Step], ...] = (RaiseCapacity, Impute, Deflate, CompetitorRate)
