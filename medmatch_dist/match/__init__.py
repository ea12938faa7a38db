"""Both sides' preferences from final matches, by simulated moments (Agarwal)."""

from medmatch_dist.match.problem import Problem
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.match.stable import stable_match

__all__ = ["Columns", "Estimate", "Moments", "Problem", "Spec", "stable_match"]
