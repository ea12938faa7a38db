"""The design matrix of a formula that reads one table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.expression import BoundFactor, products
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
    names, columns, reads = [], [], []
    with ErrorCollector() as problems:
        for term, omits in coded_terms(formula, key):
            with problems.noted():
                expansions = [
                    _bind(factor, table, key).expand(omit).items()
                    for factor, omit in zip(term, omits, strict=True)
                ]
                for pieces in products(expansions, len(table), key):
                    names.append(":".join(name for name, _ in pieces) or INTERCEPT)
                    columns.append(np.prod([np.ones(len(table)), *(v for _, v in pieces)], axis=0))
                    reads.append({name for factor in term for name in factor.columns})
    limits.check_terms(len(names), len(table), key)
    return DesignMatrix(names, np.column_stack(columns), reads)


def coded_terms(formula: str, key: str) -> Iterator[tuple[Term, list[bool]]]:
    """Yield each term, and for each of its factors whether a category omits its reference level.

    The rule is R's. The level is omitted if the formula also has the term without that factor, or
    if an earlier category's indicators already add up to that shorter term.
    """
    terms = parse(formula, key, intercept=True)
    if not terms:
        raise InputError(f"{key} has no terms. Name at least one column.")
    spanned = set(map(frozenset, terms))
    for term in terms:
        remainders = [frozenset(term) - {factor} for factor in term]
        yield term, [remainder in spanned for remainder in remainders]
        spanned |= {
            remainder for remainder, f in zip(remainders, term, strict=True) if f.kind == "category"
        }


def _bind(factor: Factor, table: Table, key: str) -> BoundFactor:
    if factor.kind == "same":
        raise InputError(f"{key}: same() compares two tables, and only one is read here.")
    return BoundFactor(factor, table, {name: name for name in factor.columns})
