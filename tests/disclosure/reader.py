"""What a reader can work out from the figures that she has.

She knows which cells make up each figure, that no count is negative, and which of the tables'
counts are from 1 to 10. The unknowns are the cells' departures from their true values, so each
figure is an equation whose right side is zero.
"""

import math
from collections import defaultdict
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tests.disclosure.ledger import MIN_CELL

_ZERO = 1e-7
_FAR = 1e5  # no count needs to move further than this to show that it is free


def _basis(rows):
    """Orthonormal rows with the same span."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > _ZERO]


def _fewest(rows, sources, wanted):
    """The sources of a few rows that add up to the `wanted` one."""
    both = sparse.csr_array(np.vstack([rows, -rows]).T)
    found = linprog(np.ones(2 * len(rows)), A_eq=both, b_eq=wanted, method="highs")
    weights = np.ones(len(rows)) if found.x is None else found.x.reshape(2, -1).sum(axis=0)
    return _used(sources, weights)


def _used(sources, weights):
    used = (sources[k] for k in np.flatnonzero(np.abs(weights) > _ZERO))
    return list(dict.fromkeys(str(place) for places in used for place in places))


class Reader:
    """A reader who has the `known` figures, and knows that each set in `small` counts 1 to 10."""

    def __init__(self, ledger, known, small):
        sets = [s for f in ledger.figures for s in (f.top, f.bottom, *f.counted) if s is not None]
        sets += [cells for spread in ledger.spreads for _, cells, _ in spread.parts]
        sets.append(ledger.cells["is_people"].to_numpy(bool))
        # Cells that no figure tells apart are merged.
        flags = np.array(list({cells.tobytes(): cells for cells in sets}.values()))
        _, self._first, self.merged = np.unique(
            np.packbits(flags, axis=0).T, axis=0, return_index=True, return_inverse=True
        )
        self.merged = self.merged.ravel()
        self._ledger, self.n = ledger, np.bincount(self.merged, ledger.n)
        self._small = np.array([self.row(cells) for cells in small]).reshape(-1, len(self.n))
        self._rows, self._sources, self._amounts = [np.zeros(len(self.n))], [[]], {}
        self._witnesses = np.zeros((1, len(self.n)))

        by_variable = defaultdict(dict)
        for figure in known:
            key = figure.top.tobytes(), figure.bottom is not None and figure.bottom.tobytes()
            by_variable[figure.variable].setdefault(key, figure)
        counts = list(by_variable.pop(None, {}).values())
        self._empty = np.zeros(len(self.n), dtype=bool)
        for figure in counts:
            top, bottom = self._equation(figure)
            self._rows.append(top + bottom)
            self._sources.append([figure.place])
            if not ledger.size(figure.top):
                self._empty |= top > 0
        self._by_variable = {name: list(each.values()) for name, each in by_variable.items()}
        self._refresh()
        self._use_means()
        self._use_fractions([figure for figure in counts if figure.bottom is not None])

    def row(self, cells):
        return cells[self._first].astype(float)

    def _equation(self, figure):
        """The coefficients on the figure's variable, and those on the counts."""
        top = self.row(figure.top)
        if figure.bottom is None:
            return top, np.zeros(len(top))
        ledger = self._ledger
        sums = ledger.n if figure.variable is None else ledger.sums[figure.variable]
        unit = 1.0 if figure.variable is None else np.abs(sums).sum() / ledger.n.sum() or 1.0
        return top, -(sums @ figure.top) / unit / ledger.size(figure.bottom) * self.row(
            figure.bottom
        )

    def learn(self, rows, sources):
        """Add equations in the counts, each with the figures that it comes from."""
        if len(rows):
            self._rows += list(rows)
            self._sources += sources
            moves = np.abs(self._witnesses @ np.transpose(rows)).max(axis=1)
            self._witnesses = self._witnesses[moves < _ZERO]
            self._refresh()

    def _refresh(self):
        self._basis = _basis(np.array(self._rows) * ~self._empty)
        self._matrix, self._amounts = sparse.csr_array(np.array(self._rows)), {}

    def unknown(self, rows):
        """The part of each sum of counts that the equations leave open."""
        rows = rows * ~self._empty
        return rows - rows @ self._basis.T @ self._basis

    def follows(self, rows):
        """Whether each sum of counts follows from the equations alone."""
        return np.abs(self.unknown(rows)).max(axis=-1) < _ZERO

    def _use_means(self):
        """Groups' means, with that of their union, are an equation in the groups' sizes."""
        for figures in self._by_variable.values():
            tops, bottoms = map(np.array, zip(*map(self._equation, figures), strict=True))
            open_part = self.unknown(bottoms)
            if np.abs(open_part).max() > _ZERO:
                span = _basis((tops * ~self._empty).T)
                rows = _basis(open_part - span.T @ (span @ open_part))
                is_open = np.abs(open_part).max(axis=1) > _ZERO
                self.learn(rows, [[figures[k].place for k in np.flatnonzero(is_open)]] * len(rows))

    def _use_fractions(self, shares):
        """A share at full precision is a fraction, whose lowest denominator divides the count."""
        for figure in shares:
            row = self.row(figure.bottom)
            size, part = round(row @ self.n), round(self._ledger.size(figure.top))
            step = size // math.gcd(size, part)
            if step > 1 and not self.follows(row):
                up, down = (self._move(row, sign) for sign in (1, -1))
                if up[0] < step - 1e-6 and (step == size or down[0] < step - 1e-6):
                    self.learn([row], [[f"{figure.place}, as a fraction", *up[1]]])

    def _move(self, row, sign):
        """How far a sum of counts can move in one direction, and the figures that stop it."""
        sizes = self._small @ self.n
        found = linprog(
            -sign * row,
            A_ub=sparse.csr_array(np.vstack([self._small, -self._small])),
            b_ub=np.concatenate([MIN_CELL - 1 - sizes, sizes - 1]),
            A_eq=self._matrix,
            b_eq=np.zeros(len(self._rows)),
            bounds=np.column_stack([-self.n, np.full(len(self.n), _FAR)]),
            method="highs",
        )
        assert found.status == 0, found.message
        self._witnesses = np.vstack([self._witnesses, found.x])
        return -found.fun, _used(self._sources, found.eqlin.marginals)

    def pins(self, row):
        """If a count can have only one whole value, a function that lists the figures that say so.

        Any solution in which it has moved by 1 shows that it is free, so earlier ones are tried.
        """
        if self.follows(row):
            rows = np.array(self._rows) * ~self._empty
            return partial(_fewest, rows, list(self._sources), row * ~self._empty)
        if np.abs(self._witnesses @ row).max() > 1 - 1e-6:
            return None
        reasons = ["no count is negative, and a small one is from 1 to 10"]
        for sign in 1, -1:
            distance, sources = self._move(row, sign)
            if distance > 1 - 1e-6:
                return None
            reasons += sources
        return lambda: list(dict.fromkeys(reasons))

    def _open(self, variable, tops, bottoms):
        """The part of each equation in a variable and the counts that is left open."""
        if variable is None:
            return self.unknown(tops + bottoms)
        if variable not in self._amounts:
            known = [self._equation(f) for f in self._by_variable.get(variable, [])]
            known = np.reshape(known, (len(known), 2, len(self.n)))
            rows = np.hstack([known[:, 0] * ~self._empty, self.unknown(known[:, 1])])
            self._amounts[variable] = _basis(rows) if len(rows) else rows
        basis = self._amounts[variable]
        rows = np.hstack([tops * ~self._empty, self.unknown(bottoms)])
        return rows - rows @ basis.T @ basis

    def solves(self, figure):
        """If a figure, or the sum behind a mean, follows exactly, a function that lists whence."""
        top, bottom = self._equation(figure)
        for counts in (bottom, 0 * bottom) if figure.variable else (bottom,):
            if np.abs(self._open(figure.variable, top, counts)).max() < _ZERO:
                if figure.variable is None:
                    return self.pins(top + bottom)
                known = self._by_variable.get(figure.variable, [])
                rows = np.array([0 * top, *(self.row(f.top) for f in known)]) * ~self._empty
                return partial(_fewest, rows, [[], *([f.place] for f in known)], top * ~self._empty)
        return None

    def unknowns_in(self, parts):
        """How many unknowns are left among these (variable, cells), and which of them are open."""
        by_variable, count, is_open = defaultdict(list), 0, np.zeros(len(parts), dtype=bool)
        for k, (variable, _) in enumerate(parts):
            by_variable[variable].append(k)
        for variable, own in by_variable.items():
            tops = np.array([self.row(parts[k][1]) for k in own])
            rest = self._open(variable, tops, 0 * tops)
            is_open[own] = np.abs(rest).max(axis=1) > _ZERO
            count += len(_basis(rest))
        return count, is_open
