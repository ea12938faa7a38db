"""``[[analysis]]`` for the shortage model. Each kind is a file."""

from medmatch_dist.shortage.analyses.compare import Compare
from medmatch_dist.shortage.analyses.groups import Groups
from medmatch_dist.workflow.analysis import Analysis

ANALYSES: tuple[type[Analysis], ...] = (Groups, Compare)
