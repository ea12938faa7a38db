"""The reference level of each category, which a coefficient's name leaves out.

``utility:C(degree)[T.do]`` compares one level with another that only the data name. So an estimate
records it, as the diagnostic ``reference_levels``. Runs of earlier versions lack that record.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from medmatch_dist.data.formulas.parsing import Factor, parse
from medmatch_dist.data.table import Table
from medmatch_dist.workflow.term_names import factors

REFERENCE_LEVELS = "reference_levels"


def contrasts(name: str) -> Iterator[tuple[str, str]]:
    """Yield each category that a parameter compares with a reference, and the parameter's level.

    The category starts with the part of the model, as in ``utility:C(degree)``. The spread of a
    random coefficient shares its coefficient's categories.
    """
    part, _, term = name.partition(":")
    for factor in factors(term):
        category, is_contrast, level = factor.partition("[T.")
        if is_contrast:
            yield f"{'utility' if part == 'taste_sd' else part}:{category}", level[:-1]


def reference_levels(
    names: Sequence[str], formulas: Mapping[str, str | None], tables: Mapping[str, Table]
) -> dict[str, str]:
    """Return the reference level of each category among these parameters.

    Args:
        names: The parameters' names.
        formulas: The formula of each part of the model, such as ``utility``.
        tables: Those that the formulas read, by role. The first that fits a category is taken.
    """
    named: dict[str, set[str]] = defaultdict(set)
    for name in names:
        for category, level in contrasts(name):
            named[category].add(level)
    found = {}
    for part, formula in formulas.items():
        terms = parse(formula, part, intercept=True, has_years=True) if formula else []
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            category = f"{part}:{factor.text}"
            if category in named and (base := _left_out(factor, named[category], tables)):
                found[category] = base
    return found


def _left_out(factor: Factor, named: set[str], tables: Mapping[str, Table]) -> str | None:
    """Return the one level of a category that no parameter names."""
    if factor.reference is not None:
        return factor.reference
    name = factor.columns[0]
    for role, table in tables.items():
        column = name if name in table else name.removeprefix(f"{role}.")
        if column in table:
            levels = set(table.text(column)[~table.missing(column)])
            if named < levels and len(levels) == len(named) + 1:
                return str((levels - named).pop())
    return None
