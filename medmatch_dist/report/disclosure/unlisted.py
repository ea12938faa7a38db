"""Groups of few people that no table lists, but whose size the tables could give together."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from medmatch_dist.report.disclosure.counts import ROUNDING, is_few
from medmatch_dist.report.disclosure.groups import Population, Statement, distinct, signatures
from medmatch_dist.report.disclosure.hidden import Hidden

_UNMOVED = 1e-4  # what is left of a random change to a cell that the shown groups determine


def _private(population: Population) -> list[Statement]:
    """Groups whose sizes are public play no part here."""
    return [each for each in population.statements if not each.options.get("is_public")]


def _stated(population: Population, statements: list[Statement]) -> sparse.csr_array:
    return population.groups[sorted({group for each in statements for group in each.groups})]


def small_differences(population: Population, min_cell: int) -> sparse.csr_array:
    """The few people who are in one large group, and not in another that lies inside it.

    Two analyses whose conditions differ by three residents give such a group. So do a total and a
    table that leaves a few people out, which is why each table's rows are also taken together.
    """
    by_table, statements = defaultdict(set), _private(population)
    for statement in statements:
        by_table[statement.table].add(statement.group)
    together = [population.groups[sorted(own)].sum(axis=0) > 0 for own in by_table.values()]
    tables = sparse.csr_array(np.reshape(together, (len(together), len(population.cells))))
    groups = sparse.csr_array(sparse.vstack([_stated(population, statements), tables]))
    groups = groups[np.flatnonzero(groups @ population.cells >= min_cell - ROUNDING)]
    sizes = groups @ population.cells
    shared = sparse.coo_array((groups * population.cells) @ groups.T)
    outer, inner = shared.coords
    is_inside = shared.data > sizes[inner] - ROUNDING
    chosen = is_inside & is_few(sizes[outer] - sizes[inner], min_cell)
    order = np.lexsort([inner[chosen], outer[chosen]])
    differences = groups[outer[chosen][order]] - groups[inner[chosen][order]]
    return differences[distinct(signatures(differences, 0))[0]]


def small_remainders(population: Population, min_cell: int, hidden: Hidden) -> sparse.csr_array:
    """The small groups that no shown row divides, and that follow from the shown rows together.

    Take a random change to such groups, and remove the least that leaves every shown row as it was.
    In a group that those rows determine, nothing is left of it.
    """
    groups = _stated(population, [each for each in _private(population) if not hidden.has(each)])
    first, number = distinct(signatures(groups.T, 0))
    undivided = sparse.csr_array((np.ones(len(number)), (number, np.arange(len(number)))))
    is_small = is_few(undivided @ population.cells, min_cell)
    change = np.random.default_rng(0).normal(size=len(first))
    if groups.nnz and is_small.any():
        groups = groups[:, first]
        groups = sparse.diags_array(np.maximum(groups.sum(axis=1), 1) ** -0.5) @ groups
        change -= lsmr(groups, groups @ change, atol=1e-11, btol=1e-11, conlim=0, maxiter=5000)[0]
    return undivided[np.flatnonzero(is_small & (np.abs(change) < _UNMOVED))]
