"""``[[analysis]]`` for the shortage model. Each kind is a file."""

from medmatch_dist.shortage.analyses.compare import CompareEstimators
from medmatch_dist.shortage.analyses.describe import DescribeMarkets
from medmatch_dist.shortage.analyses.groups import ExcessByGroup
from medmatch_dist.workflow.analysis import Analysis

ANALYSES: tuple[type[Analysis], ...] = (DescribeMarkets, ExcessByGroup, CompareEstimators)
