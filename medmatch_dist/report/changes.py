"""Words for the change that a coefficient measures: one more unit, or one level against another."""

from collections.abc import Iterable
from typing import NamedTuple

from medmatch_dist.report.labels import Labels
from medmatch_dist.result import Result
from medmatch_dist.workflow.references import REFERENCE_LEVELS, contrasts


class Change(NamedTuple):
    """The words before and after a term's label, as in "one more unit of" beds."""

    before: str = ""
    after: str = ""


def change_of(name: str, result: Result, labels: Labels) -> Change:
    """Say what change a utility coefficient values.

    A run that did not record which terms are indicators gets only what the name shows.
    """
    indicators = result.diagnostics.get("indicators")
    is_amount = indicators is not None and name not in indicators
    if any(contrasts(name)):
        references = _references([name], result, labels)
        if len(references) < len(list(contrasts(name))):
            references = ["the reference level"]
        against = f"against {' and '.join(references)}"
        return Change(after=f" (for each unit, {against})" if is_amount else f" ({against})")
    if indicators is None:
        return Change()
    return Change(before="one more unit of ") if is_amount else Change(after=" (yes against no)")


def reference_note(names: Iterable[str], result: Result, labels: Labels) -> str:
    """Name the reference levels of the categories among these parameters, for a table's note."""
    references = _references(names, result, labels)
    return f"Categories are measured against {'; '.join(references)}." if references else ""


def _references(names: Iterable[str], result: Result, labels: Labels) -> list[str]:
    known = result.diagnostics.get(REFERENCE_LEVELS, {})
    categories = (category for name in names for category, _ in contrasts(name))
    levels = (f"{each.partition(':')[2]}[{known[each]}]" for each in categories if each in known)
    return list(dict.fromkeys(map(labels.phrase, levels)))
