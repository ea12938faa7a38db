"""Deciding, for all the tables together, which rows and columns to hide."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from medmatch_dist.arrays import Flags
from medmatch_dist.report.disclosure.counts import is_few
from medmatch_dist.report.disclosure.groups import Population, Statement
from medmatch_dist.report.disclosure.hidden import Hidden, Row
from medmatch_dist.report.disclosure.protection import Protection
from medmatch_dist.report.disclosure.unlisted import small_differences, small_remainders


def decide(
    populations: Sequence[Population],
    min_cell: int,
    blank: Iterable[Row],
    few: Mapping[str, set[Row]],
) -> Hidden:
    """Hide each row of few people, and whatever else would give one away.

    Args:
        blank: The rows that other rules hide.
        few: For each kind of people, those of the rows that rest on few of them. Their groups must
            stay unknown even if they look large, as many years of a few physicians do.
    """
    hidden = Hidden(populations)
    hidden.add((row, ()) for row in blank)
    secrets = [_hide_small_groups(each, min_cell, hidden, few) for each in populations]
    for population, is_secret in zip(populations, secrets, strict=True):
        if not (is_secret.any() or is_few(population.cells, min_cell).any()):
            continue
        unlisted = small_differences(population, min_cell)
        Protection(population, is_secret, unlisted, min_cell, hidden).hide_what_is_needed()
        while (unlisted := small_remainders(population, min_cell, hidden)).nnz:
            before, no_others = len(hidden.blanks), np.zeros_like(is_secret)
            Protection(population, no_others, unlisted, min_cell, hidden).hide_what_is_needed()
            if len(hidden.blanks) == before:
                break
    spreads = [each for population in populations for each in _spreads(population, hidden)]
    hidden.blanks |= {(each[:2], tuple(each.options["spreads"])) for each in spreads}
    return hidden


def _hide_small_groups(
    population: Population, min_cell: int, hidden: Hidden, few: Mapping[str, set[Row]]
) -> Flags:
    """Hide the rows that state a small group, and flag the groups that must stay unknown."""
    is_small = is_few(population.sizes, min_cell)
    is_secret = np.zeros(len(is_small), dtype=bool)
    for statement in population.statements:
        if statement.options.get("is_public"):
            continue
        small = [group for group in statement.groups if is_small[group]]
        if not small and statement[:2] in few.get(statement.options["kind"], ()):
            is_secret[statement.group] = True
        is_secret[small] = True
        if small:
            is_whole = is_small[statement.group] and statement.options.get("hides_small_rows")
            hidden.add([(statement[:2], () if is_whole else statement.columns)])
    return is_secret & (population.sizes > 0)


def _spreads(population: Population, hidden: Hidden) -> list[Statement]:
    """The rows whose spreads count people who are also in a hidden row on the same topic."""
    by_topic = defaultdict(set)
    for statement in filter(hidden.has, population.statements):
        for topic in statement.options.get("topics", ()):
            by_topic[topic].add(statement.group)
    groups = population.groups
    overlaps = {t: groups @ groups[sorted(own)].sum(axis=0) > 0 for t, own in by_topic.items()}
    return [
        statement
        for statement in population.statements
        if "spreads" in statement.options
        and any(overlaps[t][statement.group] for t in statement.options["topics"] if t in overlaps)
    ]
