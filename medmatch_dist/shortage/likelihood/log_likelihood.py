"""The likelihood in coordinates that no rescaling of the data changes.

Each side's terms are orthonormal, and the quantity and the indicators are standardised. Indicators
enter as ``loadings @ [1, indicators] = slopes * excess / population + independent normal errors``.
The loadings are lower triangular, and estimated weights are their last row alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from medmatch_dist.arrays import Floats
from medmatch_dist.shortage.data.sample import Sample
from medmatch_dist.shortage.likelihood.density import (
    LOG_ROOT_TWO_PI,
    Regimes,
    exact,
    published,
    regimes,
)
from medmatch_dist.shortage.likelihood.parameters import Parameters

_TINY_STEP = 1e-30


class Parts(NamedTuple):
    """Slices of a point."""

    demand: slice
    supply: slice
    log_sd: slice
    slopes: slice
    loadings: slice


class Likelihood:
    """Attributes: `unit` is the quantity's scale: the lesser residual spread of the two sides."""

    def __init__(self, sample: Sample) -> None:
        self.sample, count = sample, len(sample)
        bases, self._roots, self._fits, spreads, leads = [], [], [], [], []
        for side in sample.sides:
            basis, root = np.linalg.qr(side.terms / side.divisor[:, None])
            signs = np.sign(np.diag(root)) * np.sqrt(count)
            bases.append(basis * signs)
            self._roots.append(root / signs[:, None])
            self._fits.append(bases[-1].T @ (sample.quantity - side.offset) / count)
            leads.append(bases[-1] @ self._fits[-1] + side.offset - sample.quantity)
            spreads.append(np.sqrt(np.sum((leads[-1] * side.divisor) ** 2) / count))
        self.unit = float(min(spreads))
        self.bases, self.leads = bases, np.array(leads) / self.unit
        self.spreads = np.array(spreads) / self.unit
        self._divisors = np.array([side.divisor for side in sample.sides])
        self._typical = float(np.exp(np.log(sample.population).mean()))
        self._per_head = self._typical / sample.population
        self._lay_out_indicators()

    def _lay_out_indicators(self) -> None:
        sample = self.sample
        values = sample.indicators
        if sample.is_weighted:  # contrasts with the last, and then the last
            values = np.column_stack([values[:, :-1] - values[:, -1:], values[:, -1]])
        self._centre, self._scale = values.mean(axis=0), values.std(axis=0)
        self._signals = np.vstack([np.ones(len(sample)), ((values - self._centre) / self._scale).T])
        kinds = values.shape[1]
        own = np.arange(kinds)[-1:] if sample.is_weighted else np.arange(kinds)
        self._own, self._free = own, np.arange(kinds + 1) <= own[:, None] + 1
        self._is_log = (np.arange(kinds + 1) == own[:, None] + 1)[self._free]
        sizes = [*(basis.shape[1] for basis in self.bases), 2, len(own), int(self._free.sum())]
        ends = np.cumsum([0, *sizes]).tolist()
        self.parts, self.size = Parts(*map(slice, ends[:-1], ends[1:])), ends[-1]
        self.log_precisions = self.parts.loadings.start + np.flatnonzero(self._is_log)
        scales = np.log(self.unit) + np.log(self._scale[own]).sum() + len(own) * LOG_ROOT_TWO_PI
        self._constant = -float(scales)

    def _loadings(self, point: Floats) -> Floats:
        loadings, values = np.zeros(self._free.shape), point[self.parts.loadings].copy()
        values[self._is_log] = np.exp(values[self._is_log])
        loadings[self._free] = values
        return loadings

    def _local(self, point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each side's lead and spread, the indicators' errors at no excess, and their slopes."""
        parts = self.parts
        moves = self.bases[0] @ point[parts.demand], self.bases[1] @ point[parts.supply]
        lead = self.leads + np.array(moves)
        sd = np.exp(point[parts.log_sd])[:, None] / self._divisors
        return lead, sd, self._loadings(point) @ self._signals, point[parts.slopes]

    def _tilts(self, errors: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        return slopes @ errors * self._per_head, slopes @ slopes * self._per_head**2

    def regimes(self, point: Floats) -> Regimes:
        """Gaps are in units of `unit`."""
        lead, sd, errors, slopes = self._local(point)
        return regimes(lead, sd, *self._tilts(errors, slopes))

    def _derivatives(self, point: Floats) -> tuple[Floats, ...]:
        """By market: the log likelihood, and its slopes in what `_local` returns."""
        value, *rest = self._at(*self._local(point))
        return value + self._constant + point[self.log_precisions].sum(), *rest

    def _at(self, lead: Floats, sd: Floats, errors: Floats, slopes: Floats) -> tuple[Floats, ...]:
        if self.sample.is_published and len(slopes):
            return tuple(self._published(lead, sd, errors, slopes))
        value, by_lead, by_sd, by_tilt, by_precision = exact(lead, sd, *self._tilts(errors, slopes))
        by_tilt, by_precision = by_tilt * self._per_head, 2 * by_precision * self._per_head**2
        by_slopes = errors * by_tilt + slopes[:, None] * by_precision
        value = value - (errors * errors).sum(axis=0) / 2
        return value, by_lead, by_sd, slopes[:, None] * by_tilt - errors, by_slopes

    def _published(self, lead: Floats, sd: Floats, errors: Floats, slopes: Floats) -> list[Floats]:
        """By the complex step, which is exact."""
        local = np.vstack([lead, np.log(sd), errors, np.full(len(self.sample), slopes[0])])
        moved = local[:, None, :] + 1j * _TINY_STEP * np.eye(6)[:, :, None]
        x, size = moved.reshape(6, -1), np.tile(self.sample.population, 6)
        slope = x[5] * self._typical / size
        values = published(x[:2], np.exp(x[2:4]), x[4], slope, size).reshape(6, -1)
        return [values[0].real, *np.split(values.imag / _TINY_STEP, [2, 4, 5])]

    def _chain(self, point: Floats, by_errors: Floats) -> Floats:
        """From (equations, 1 + indicators, ...) to the free loadings, some of them logs."""
        by_loadings, logs = by_errors[self._free], point[self.log_precisions]
        by_loadings[self._is_log] = (by_loadings[self._is_log].T * np.exp(logs)).T
        return by_loadings

    def value(self, point: Floats) -> float:
        if self.sample.is_published:
            return self.value_and_gradient(point)[0]
        lead, sd, errors, slopes = self._local(point)
        each = regimes(lead, sd, *self._tilts(errors, slopes)).log_likelihood
        constant = self._constant + point[self.log_precisions].sum()
        return float(each.sum() + len(each) * constant - (errors * errors).sum() / 2)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        value, by_lead, by_sd, by_errors, by_slopes = self._derivatives(point)
        by_loadings = self._chain(point, by_errors @ self._signals.T) + len(value) * self._is_log
        sides = by_lead[0] @ self.bases[0], by_lead[1] @ self.bases[1]
        return value.sum(), np.concatenate([*sides, by_sd.sum(1), by_slopes.sum(1), by_loadings])

    def scores(self, point: Floats) -> Floats:
        """(markets, coordinates)."""
        _, by_lead, by_sd, by_errors, by_slopes = self._derivatives(point)
        by_loadings = self._chain(point, by_errors[:, None] * self._signals) + self._is_log[:, None]
        sides = [slope * basis.T for slope, basis in zip(by_lead, self.bases, strict=True)]
        return np.vstack([*sides, by_sd, by_slopes, by_loadings]).T

    def side_scores(self, point: Floats) -> tuple[Floats, ...]:
        """Slopes of each market's log likelihood in each side's mean and log sd: (2, markets)."""
        return self._derivatives(point)[1:3]

    def error_products(self, point: Floats) -> Floats:
        """Each market's expected product of the two standardised errors, given what is seen.

        It is the slope of the log likelihood in their correlation, at zero.
        """
        (lead, sd, *_), found = self._local(point), self.regimes(point)
        hidden, seen = (found.gap - lead) / sd, (-lead / sd)[::-1]
        return (found.probability * hidden * seen).sum(axis=0)

    def curvature(self, point: Floats) -> Floats:
        """The negative Hessian.

        A coordinate moves just one of a market's few local values, so central differences in
        those do for any number of terms.
        """
        lead, sd, errors, slopes = self._local(point)
        local, kinds = np.vstack([lead, np.log(sd), errors]), len(slopes)

        def gradient(step: Floats) -> Floats:
            at, tilted = local + step[: 4 + kinds, None], slopes + step[4 + kinds :]
            return np.vstack(self._at(at[:2], np.exp(at[2:4]), at[4:], tilted)[1:])

        signals = self._chain(point, np.tile(self._signals, (kinds, 1, 1)))
        moves = np.vstack([*(b.T for b in self.bases), np.ones((2 + kinds, len(sd.T))), signals])
        sides = np.repeat([0, 1], [basis.shape[1] for basis in self.bases])
        owner = np.r_[sides, 2, 3, 4 + kinds + np.arange(kinds), 4 + np.nonzero(self._free)[0]]
        curvature = np.zeros((self.size, self.size))
        for value, step in enumerate(1e-5 * np.eye(4 + 2 * kinds)):
            bend = (gradient(-step) - gradient(step)) / 2e-5
            curvature[owner == value] = moves[owner == value] @ (moves * bend[owner]).T
        logs = self.log_precisions
        curvature[logs, logs] -= self.value_and_gradient(point)[1][logs] - len(self.sample)
        return (curvature + curvature.T) / 2

    def standardised_axes(self) -> Floats:
        """Columns that each move one standardised term's coefficient, or one other coordinate."""
        blocks, count = [], len(self.sample)
        for side, basis in zip(self.sample.sides, self.bases, strict=True):
            varies = np.ptp(side.terms, axis=0) > 0
            terms = side.terms - side.terms.mean(axis=0) * (varies & (not varies.all()))
            terms = terms / np.sqrt(np.mean(terms**2, axis=0)) / side.divisor[:, None]
            blocks.append(basis.T @ terms / count * self.sample.quantity.std() / self.unit)
        return block_diag(*blocks, np.eye(self.size - self.parts.log_sd.start))

    def independent_indicators(self) -> tuple[Floats, float]:
        """Their best loadings if they say nothing of shortage, and their log density then."""
        signals, count = self._signals, len(self.sample)
        whole = solve_triangular(
            np.linalg.cholesky(signals @ signals.T / count), np.eye(len(signals)), lower=True
        )
        values = whole[self._own + 1][self._free]
        values[self._is_log] = np.log(values[self._is_log])
        each = self._constant + np.log(self.unit) + values[self._is_log].sum() - len(self._own) / 2
        return values, count * float(each)

    def parameters(self, point: Floats) -> Parameters:
        """In the data's own units."""
        parts = self.parts
        coefficients = [
            solve_triangular(root, fit + self.unit * point[part])
            for root, fit, part in zip(self._roots, self._fits, parts, strict=False)
        ]
        loadings = self._loadings(point)
        raw = loadings[:, 1:] / self._scale
        own, weights = raw[:, self._own], np.zeros(0)
        if self.sample.is_weighted:
            weights = raw[0, :-1] / own[0, 0]
        factor = np.linalg.inv(own)
        return Parameters(
            (coefficients[0], coefficients[1]),
            self.unit * np.exp(point[parts.log_sd]),
            factor @ (raw @ self._centre - loadings[:, 0]),
            factor @ point[parts.slopes] * self._typical / self.unit,
            factor @ factor.T,
            weights,
            self.sample.control is not None,
        )

    def point(self, parameters: Parameters) -> Floats:
        """The inverse of `parameters`."""
        sides: Sequence[Floats] = [
            (root @ values - fit) / self.unit
            for root, values, fit in zip(
                self._roots, parameters.coefficients, self._fits, strict=True
            )
        ]
        own = np.linalg.inv(np.linalg.cholesky(parameters.covariance))
        raw = own * np.append(parameters.weights, 1.0) if self.sample.is_weighted else own
        constants = raw @ self._centre - own @ parameters.intercepts
        loadings = np.column_stack([constants, raw * self._scale])[self._free]
        loadings[self._is_log] = np.log(loadings[self._is_log])
        slopes = own @ parameters.slopes * self.unit / self._typical
        return np.concatenate([*sides, np.log(parameters.sds / self.unit), slopes, loadings])
