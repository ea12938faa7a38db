"""The columns of a formula with an intercept, on one table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.expression import BoundFactor, products
from medmatch_dist.data.formulas.parsing import Factor, Term, parse
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, Problems

INTERCEPT = "Intercept"


class Design(NamedTuple):
    """`values` is (rows, terms), and `reads` has the table's columns behind each term."""

    names: list[str]
    values: Floats
    reads: list[set[str]]

    def keep(self, terms: Sequence[int]) -> "Design":
        return Design(
            [self.names[k] for k in terms], self.values[:, terms], [self.reads[k] for k in terms]
        )


def table_design(table: Table, formula: str, key: str) -> Design:
    names, columns, reads = [], [], []
    with Problems() as problems:
        for term, omits in coded_terms(formula, key):
            with problems.noted():
                expansions = [
                    _bound(factor, table, key).expand(omit).items()
                    for factor, omit in zip(term, omits, strict=True)
                ]
                for pieces in products(expansions, len(table), key):
                    names.append(":".join(name for name, _ in pieces) or INTERCEPT)
                    columns.append(np.prod([np.ones(len(table)), *(v for _, v in pieces)], axis=0))
                    reads.append({name for factor in term for name in factor.columns})
    limits.check_terms(len(names), len(table), key)
    return Design(names, np.column_stack(columns), reads)


def coded_terms(formula: str, key: str) -> Iterator[tuple[Term, list[bool]]]:
    """Each term, and whether each of its factors loses a level if it is a category.

    As in R, it does when the model has the rest of the term, or an earlier category spans that.
    """
    terms = parse(formula, key, intercept=True)
    if not terms:
        raise InputError(f"{key} has no terms. Name at least one column.")
    spanned = set(map(frozenset, terms))
    for term in terms:
        rests = [frozenset(term) - {factor} for factor in term]
        yield term, [rest in spanned for rest in rests]
        spanned |= {rest for rest, f in zip(rests, term, strict=True) if f.kind == "category"}


def _bound(factor: Factor, table: Table, key: str) -> BoundFactor:
    if factor.kind == "same":
        raise InputError(f"{key}: same() compares two tables, and only one is read here.")
    return BoundFactor(factor, table, {name: name for name in factor.columns})
