"""Which saved runs hold results that a later version has corrected, and the warning that they get.

The warning is added whenever such a run is read, and is never saved with it.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from medmatch_dist.job import warning_kinds as kinds
from medmatch_dist.result import Result
from medmatch_dist.version import __version__

Affects = Callable[[Result], bool]


class Correction(NamedTuple):
    """A correction that the changelog lists.

    Attributes:
        version: The first version that gives the right result.
        topic: What to look for in that version's part of the changelog.
        affects: Takes a saved result, whose settings may lack the keys of later versions.
    """

    version: str
    topic: str
    affects: Affects


def _has_key(section: str, key: str) -> Affects:
    return lambda result: bool((result.job.get(section) or {}).get(key))


def _has_step(kind: str) -> Affects:
    return lambda result: any(step.get("kind") == kind for step in result.job.get("prepare") or ())


def _may_recur(result: Result) -> bool:
    """Whether the same units may be in several markets of an estimate.

    Only a shortage run is sure to say so, and a match run if it has the table ``desirability``.
    """
    if not result.is_estimated or "markets" not in result.tables:
        return False
    markets, programs = result.tables["markets"], result.tables.get("desirability", ())
    if result.model == "shortage":
        is_clustered = result.diagnostics.get("standard_errors") == "cluster"
        return is_clustered or bool(markets["market"].duplicated().any())
    if result.model == "match" and "program" in programs:
        return bool(result.tables["desirability"]["program"].duplicated().any())
    return len(markets) > 1


CORRECTIONS = (
    Correction("0.2.0", "every model", lambda result: True),
    Correction("0.6.0", "spec.priority", _has_key("spec", "priority")),
    # A run does not record whether its table of people had weights.
    Correction("0.6.0", "the step expected with weights", _has_step("expected")),
    Correction("0.6.0", "the step adjacent_years", _has_step("adjacent_years")),
    Correction("0.6.0", "the step census", _has_step("census")),
    Correction("0.8.0", "programs, patients or regions that recur", _may_recur),
)


def with_correction_notice(result: Result) -> Result:
    """Return a saved result, with a first warning if this version would give other numbers."""
    saved_by = result.versions.get("medmatch_dist")
    if saved_by is None:
        return result
    saved, running = _numbers(saved_by), _numbers(__version__)
    topics = [
        f"{each.version} on {each.topic}"
        for each in CORRECTIONS
        if saved < _numbers(each.version) <= running and each.affects(result)
    ]
    if not topics:
        return result
    warning = kinds.CORRECTED_SINCE(version=saved_by, corrections=", and ".join(topics))
    return replace(result, warnings=[warning, *result.warnings])


def is_saved_before(result: Result, version: str) -> bool:
    """Whether an earlier version than this one made the estimate."""
    return _numbers(result.versions.get("medmatch_dist") or "0") < _numbers(version)


def without_correction_notice(result: Result) -> Result:
    """Return the result as it is to be saved."""
    kept = [each for each in result.warnings if each.code != kinds.CORRECTED_SINCE.code]
    return replace(result, warnings=kept)


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))
