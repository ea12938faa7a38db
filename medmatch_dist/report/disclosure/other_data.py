"""Linear programs that look for other data which would give the same published figures.

A hidden count cannot be worked out if the base cells could hold other numbers of people that leave
every shown group as it is, and change that count. The same change, applied to the sums of any
trait, shows that the group's sums and means cannot be worked out either. Where there is no such
change, the program finds the cheapest shown groups that would have to change, and those are hidden.

Gaussian elimination would find the same exact relations. But it misses those that follow from
bounds, as when two hidden counts of 1 to 10 add up to 20.

A program over all the cells of a large study would take minutes. So each starts with the group's
own cells, and takes in those that its dual prices favour. The others are left as they are, as if
the reader knew them. That can only hide more than is needed, and never less.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from medmatch_dist.arrays import Floats, Ints

_TOLERANCE = 1e-6
_ALL_AT_ONCE = 300  # cells, up to which the program takes them all
_FIRST_INTAKE = 16  # cells. Each later round takes twice as many.
_MOST_ROUNDS = 7
_PATIENCE = 3  # rounds in a row that find nothing cheaper


class Change(NamedTuple):
    """A change to the base cells.

    Attributes:
        groups, amounts: The groups whose sizes it alters, and by how much.
        multiples: The least and the greatest multiple of it that leave no cell negative.
        cost: That of the shown groups which it alters.
    """

    groups: Ints
    amounts: Floats
    multiples: tuple[float, float]
    cost: float

    def multiples_within(self, limits: Floats) -> tuple[float, float]:
        """The same range of multiples, if no group may rise or fall by more than its limits."""
        least, most = _multiples(self.amounts, limits[0, self.groups], limits[1, self.groups])
        return max(least, self.multiples[0]), min(most, self.multiples[1])


def _multiples(amounts: Floats, rises: Floats, falls: Floats) -> tuple[float, float]:
    ends = np.sort([rises / amounts, -falls / amounts], axis=0)
    return float(ends[0].max(initial=-np.inf)), float(ends[1].min(initial=np.inf))


class OtherData:
    """Finds changes to the base cells that leave none of them negative.

    Attributes:
        costs: What it costs to change each group by one person. It is 0 for a hidden group.
    """

    def __init__(self, cells: Floats, groups: sparse.csr_array) -> None:
        self._cells, self._groups, self._by_cell = cells, groups, sparse.csr_array(groups.T)
        self.costs = np.zeros(groups.shape[0])
        self._solver = highspy.Highs()
        for name, value in ("output_flag", False), ("presolve", "off"), ("parallel", "off"):
            self._solver.setOptionValue(name, value)

    def cheapest_change(
        self, group: int, amount: float, limits: Floats, is_thorough: bool
    ) -> Change | None:
        """The cheapest way found to move one group by this amount, or None if there is none.

        `limits` is (2, groups): the most that each may rise and fall, by what the reader knows.
        Only a thorough search, which takes every cell that these bind, can be sure of a None.
        """
        if abs(amount) > limits[int(amount < 0), group] + _TOLERANCE:
            return None
        pool = self._groups.indices[slice(*self._groups.indptr[group : group + 2])]
        if is_thorough:
            pool = np.union1d(pool, np.flatnonzero(self._by_cell @ np.isfinite(limits[0])))
        if len(self._cells) <= _ALL_AT_ONCE:
            pool = np.arange(len(self._cells))
        costs = []
        for number in range(_MOST_ROUNDS):
            change, prices, is_touched = self._solve(pool, group, amount, limits)
            costs.append(np.inf if change is None else change.cost)
            is_stuck = number >= _PATIENCE and costs[-1] > costs[-1 - _PATIENCE] - _TOLERANCE
            if not costs[-1] or is_stuck or len(pool) == len(self._cells):
                break
            # A cell gains what its groups' prices add up to, less the cost of its other groups.
            gains = np.abs(self._by_cell @ prices)
            gains[pool] = 0.0
            if not len(useful := np.flatnonzero(gains > _TOLERANCE)):
                break
            net = (gains - self._by_cell @ np.where(is_touched, 0.0, self.costs))[useful]
            count = min(_FIRST_INTAKE << number, len(useful))
            best = np.flatnonzero(net >= np.partition(net, -count)[-count])
            best = best[np.lexsort([-self._cells[useful[best]], -net[best]])[:count]]
            pool = np.append(pool, useful[best])
        return change

    def _solve(
        self, pool: Ints, group: int, amount: float, limits: Floats
    ) -> tuple[Change | None, Floats, np.ndarray]:
        """The cheapest change to these cells, each group's price, and which groups they are in.

        The variables are the change in each cell, and then the rise and the fall in each group.
        Where the limits allow no change, the prices favour the cells of the groups that have one.
        """
        own = self._by_cell[pool]
        touched, rows = np.unique(own.indices, return_inverse=True)
        count, target = len(touched), np.searchsorted(touched, group)
        lower, upper = np.zeros((2, count)), limits[:, touched]
        upper[:, target] = lower[:, target] = max(amount, 0), max(-amount, 0)
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = count, len(pool) + 2 * count
        program.col_cost_ = np.append(np.zeros(len(pool)), np.tile(self.costs[touched], 2))
        program.col_lower_ = np.append(-self._cells[pool], lower)
        program.col_upper_ = np.append(np.full(len(pool), np.inf), upper)
        program.row_lower_ = program.row_upper_ = np.zeros(count)
        matrix = program.a_matrix_
        matrix.start_ = np.append(own.indptr, len(rows) + 1 + np.arange(2 * count)).tolist()
        matrix.index_ = np.append(rows, np.tile(np.arange(count), 2)).tolist()
        matrix.value_ = np.repeat([1.0, -1.0, 1.0], [len(rows), count, count]).tolist()
        self._solver.passModel(program)
        self._solver.run()

        prices, is_touched = np.zeros(len(self.costs)), np.zeros(len(self.costs), dtype=bool)
        is_touched[touched], status = True, self._solver.getModelStatus()
        if status == highspy.HighsModelStatus.kInfeasible:
            prices[touched] = np.isfinite(upper[0]) * (1 + self.costs.max())
            return None, prices, is_touched
        if status != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(
                "It could not be decided what min_cell must hide, because HiGHS ended with "
                f"{self._solver.modelStatusToString(status)!r}. Use coarser groups."
            )
        solution = self._solver.getSolution()
        prices[touched] = solution.row_dual
        steps, rises, falls = np.split(np.array(solution.col_value), [len(pool), len(pool) + count])
        moves, alters = np.abs(steps) > _TOLERANCE, np.abs(rises - falls) > _TOLERANCE
        groups, amounts = touched[alters], (rises - falls)[alters]
        multiples = _multiples(steps[moves], np.full(moves.sum(), np.inf), self._cells[pool][moves])
        cost = float(self.costs[groups] @ np.abs(amounts))
        return Change(groups, amounts, multiples, cost), prices, is_touched
