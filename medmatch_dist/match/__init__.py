"""Both sides' preferences from final matches, by simulated moments (Agarwal).

Its names load on first use, so that a worker imports the kernels and little else.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from medmatch_dist.match.analyses.interval_regression import interval_regression
    from medmatch_dist.match.problem import Problem
    from medmatch_dist.match.solvers.competitive import competitive_equilibrium
    from medmatch_dist.match.solvers.illustrative import illustrative_equilibrium
    from medmatch_dist.match.solvers.stable import deferred_acceptance, stable_match
    from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
    from medmatch_dist.match.study.misspecification import Study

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

_HOMES = {
    "Columns": "spec",
    "Estimate": "spec",
    "Moments": "spec",
    "Problem": "problem",
    "Spec": "spec",
    "Study": "study.misspecification",
    "competitive_equilibrium": "solvers.competitive",
    "deferred_acceptance": "solvers.stable",
    "illustrative_equilibrium": "solvers.illustrative",
    "interval_regression": "analyses.interval_regression",
    "stable_match": "solvers.stable",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
