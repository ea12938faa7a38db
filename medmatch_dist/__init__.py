"""Structural estimation of medical labour markets.

The public names are those in ``__all__``, here and in each model's package. They load on first
use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from medmatch_dist.version import __version__ as __version__

if TYPE_CHECKING:
    from medmatch_dist import access, match, shortage
    from medmatch_dist.errors import InputError
    from medmatch_dist.job.example import write_example_job
    from medmatch_dist.job.file import load_job
    from medmatch_dist.job.folder import load
    from medmatch_dist.job.register import register_analysis
    from medmatch_dist.job.runner import run
    from medmatch_dist.job.views import write_report
    from medmatch_dist.result import Result
    from medmatch_dist.workflow.user_analysis import AnalysisInputs

__all__ = [
    "AnalysisInputs",
    "InputError",
    "Result",
    "access",
    "load",
    "load_job",
    "match",
    "register_analysis",
    "run",
    "shortage",
    "write_example_job",
    "write_report",
]

_HOMES = {
    "AnalysisInputs": "workflow.user_analysis",
    "InputError": "errors",
    "Result": "result",
    "load": "job.folder",
    "load_job": "job.file",
    "register_analysis": "job.register",
    "run": "job.runner",
    "write_example_job": "job.example",
    "write_report": "job.views",
}


def __getattr__(name: str) -> Any:
    if name in ("match", "access", "shortage"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
