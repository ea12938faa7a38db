"""The design matrix of a formula that reads one table."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.expression import BoundFactor, products
from medmatch_dist.data.formulas.interactions import cell_filter
from medmatch_dist.data.formulas.parsing import Factor, Term, parse
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError

INTERCEPT = "Intercept"


class DesignMatrix(NamedTuple):
    """A design matrix with named columns.

    Attributes:
        values: The matrix, of shape (rows, terms).
        reads: For each term, the columns of the table that it is computed from.
    """

    names: list[str]
    values: Floats
    reads: list[set[str]]

    def keep(self, terms: Sequence[int]) -> "DesignMatrix":
        """Return the design with only the terms at these positions."""
        return DesignMatrix(
            [self.names[k] for k in terms], self.values[:, terms], [self.reads[k] for k in terms]
        )


def table_design(table: Table, formula: str, key: str) -> DesignMatrix:
    """Evaluate a formula on a table. It has an intercept unless it says ``0 +``.

    `key` is the formula's place in the job, for messages.
    """
    names: list[str] = []
    columns, reads = [], []
    with ErrorCollector() as problems:
        for term, omits, spanned in coded_terms(formula, key):
            with problems.noted():
                bound = {factor: _bind(factor, table, key) for factor in term}
                expansions = [bound[f].expand(f in omits).items() for f in term]
                is_kept = cell_filter(term, {f: bound[f] for f in term if f not in omits}, spanned)
                kept = [
                    pieces
                    for pieces in products(expansions, len(table), key)
                    if is_kept(name for name, _ in pieces)
                ]
                limits.check_terms(len(names) + len(kept), len(table), key, copies=2)
                for pieces in kept:
                    names.append(":".join(name for name, _ in pieces) or INTERCEPT)
                    columns.append(np.prod([np.ones(len(table)), *(v for _, v in pieces)], axis=0))
                    reads.append({name for factor in term for name in factor.columns})
    return DesignMatrix(names, np.column_stack(columns), reads)


class CodedTerm(NamedTuple):
    """A term of a formula, with what decides how its categories are coded.

    Attributes:
        omits: The factors that, if they are categories, omit their reference level.
        spanned: The formula's terms, and those that the indicators of earlier terms add up to.
    """

    term: Term
    omits: set[Factor]
    spanned: set[frozenset[Factor]]


def coded_terms(formula: str, key: str) -> Iterator[CodedTerm]:
    """Yield each term, with the factors that omit their reference level.

    The rule is R's. The level is omitted if the formula also has the term without that factor, or
    if an earlier category's indicators already add up to that shorter term.
    """
    terms = parse(formula, key, intercept=True)
    if not terms:
        raise InputError(f"{key} has no terms. Name at least one column.")
    spanned = set(map(frozenset, terms))
    for term in terms:
        factors = frozenset(term)
        yield CodedTerm(term, {f for f in term if factors - {f} in spanned}, spanned)
        categories = [factor for factor in term if factor.kind == "category"]
        # A term with a column for every cell adds up to itself less any of its categories.
        has_every_cell = not any(other < factors for other in spanned)
        is_expandable = 2 ** len(categories) <= limits.TERMS
        for size in range(1, len(categories) + 1) if has_every_cell and is_expandable else [1]:
            spanned |= {factors - set(some) for some in itertools.combinations(categories, size)}


def _bind(factor: Factor, table: Table, key: str) -> BoundFactor:
    if factor.kind == "same":
        raise InputError(f"{key}: same() compares two tables, and only one is read here.")
    return BoundFactor(factor, table, {name: name for name in factor.columns})
