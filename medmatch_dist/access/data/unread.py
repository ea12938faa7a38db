"""Pointing to a column of the pairs or the distances that seems to be availability, unread."""

from contextlib import suppress

import numpy as np

from medmatch_dist.access.data.sample import Sample
from medmatch_dist.access.spec import Spec
from medmatch_dist.data.checks.collector import collected_warnings, is_collecting
from medmatch_dist.data.formulas.design import coded_terms
from medmatch_dist.data.table.pairs import warn_of_unread_availability
from medmatch_dist.errors import InputError


def warn_of_unread_columns(sample: Sample, spec: Spec) -> None:
    """Warn of each such column that has no role, and is in neither formula."""
    if not is_collecting():
        return
    pairs, distances, read = sample.tables.pair, sample.tables.distance, _names_in(spec)
    is_open = np.zeros(len(pairs) + 1, dtype=bool)  # the last is for a pair that is not listed
    is_used, has_match = np.zeros((2, 0 if distances is None else len(distances)), dtype=bool)
    for layout in sample.layouts:
        is_open[layout.pair_rows[layout.available]] = True
        if layout.distance_rows is not None:
            rows = layout.distance_rows[np.ix_(layout.home, layout.destination)]
            is_used[rows[layout.available]] = True
            has_match[rows[(layout.pair_rows >= 0) & (sample.matches[layout.pair_rows] > 0)]] = True
    checked = [(pairs, is_open[:-1], sample.matches > 0), (distances, is_used, has_match)]
    is_restricted = any(sample.available_columns)
    for table, in_play, is_matched in checked:
        if table is not None:
            columns = [*read, *table.reading.spellings]
            warn_of_unread_availability(table, columns, in_play, is_matched, is_restricted)


def _names_in(spec: Spec) -> list[str]:
    """The columns that the two formulas name. Their own faults are reported when they are read."""
    names: list[str] = []
    for formula in spec.patient_utility, spec.physician_utility:
        with collected_warnings(), suppress(InputError):
            terms = [term for term, _, _ in coded_terms(formula, "spec")]
            names += [name for term in terms for factor in term for name in factor.columns]
    return [name.removeprefix("pair.").removeprefix("distance.") for name in names]
