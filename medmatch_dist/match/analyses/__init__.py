"""``[[analysis]]``: what is done with the data and the parameters. Each kind is a file."""

from medmatch_dist.match.analyses.bootstrap import Bootstrap
from medmatch_dist.match.analyses.describe import Describe
from medmatch_dist.match.analyses.dollars import Dollars
from medmatch_dist.match.analyses.fit import Fit
from medmatch_dist.match.analyses.interval_regression import IntervalRegression
from medmatch_dist.match.analyses.policy import Policy
from medmatch_dist.match.analyses.regression import Regression
from medmatch_dist.match.analyses.scale_profile import ScaleProfile
from medmatch_dist.match.analyses.slices import Slices
from medmatch_dist.match.analyses.tuition import Tuition
from medmatch_dist.workflow.analysis import Analysis

ANALYSES: tuple[type[Analysis], ...] = (
    Describe,
    Regression,
    Slices,
    ScaleProfile,
    Fit,
    Dollars,
    Tuition,
    Policy,
    IntervalRegression,
    Bootstrap,
)
