"""Both sides' preferences from final matches, by simulated moments (Agarwal)."""

from medmatch_dist.match.analyses.interval_regression import interval_regression
from medmatch_dist.match.competitive import competitive_equilibrium
from medmatch_dist.match.illustrative import illustrative_equilibrium
from medmatch_dist.match.misspecification import Study
from medmatch_dist.match.problem import Problem
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.match.stable import deferred_acceptance, stable_match

__all__ = [
    "Columns",
    "Estimate",
    "Moments",
    "Problem",
    "Spec",
    "Study",
    "competitive_equilibrium",
    "deferred_acceptance",
    "illustrative_equilibrium",
    "interval_regression",
    "stable_match",
]
