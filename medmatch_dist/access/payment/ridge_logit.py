"""A multinomial logit with a penalised slope for each chooser (section 6.2)."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.stats.clusters import group_sums

_STEPS = 200
_LEAST_CURVATURE = 1e-9  # for each unit of a term's sum of squares
_RULED_OUT = 10.0  # a log loss: the fit gives the choice a chance below 1 in 20,000


class Choices(NamedTuple):
    """Option 0 is the base, with a utility of 0, and the arrays hold the others.

    Attributes:
        terms: (choices, options, terms).
        gains: (choices, options): what a chooser's own slope multiplies.
        chooser: Codes below `choosers`.
    """

    terms: Floats
    gains: Floats
    chosen: Ints
    chooser: Ints
    choosers: int

    def take(self, rows: Flags) -> "Choices":
        parts = self.terms[rows], self.gains[rows], self.chosen[rows], self.chooser[rows]
        return Choices(*parts, self.choosers)

    def log_shares(self, coefficients: Floats, effects: Floats) -> Floats:
        utility = self.terms @ coefficients + self.gains * effects[self.chooser, None]
        return log_softmax(np.column_stack([np.zeros(len(utility)), utility]), axis=1)

    def losses(self, coefficients: Floats, effects: Floats) -> Floats:
        return -self.log_shares(coefficients, effects)[np.arange(len(self.chosen)), self.chosen]


class Fit(NamedTuple):
    """`curvature` is that of the penalised likelihood in the coefficients, slopes profiled out."""

    coefficients: Floats
    effects: Floats
    curvature: Floats
    converged: bool


def fit_choices(choices: Choices, penalty: float, start: Fit | None = None) -> Fit:
    """Newton's method. The slopes' block is diagonal, so they are eliminated from each step."""
    point = np.zeros(choices.terms.shape[2] + choices.choosers)
    if start is not None:
        point = np.concatenate(start[:2])
    cut = [choices.terms.shape[2]]

    def loss(at: Floats) -> float:
        coefficients, effects = np.split(at, cut)
        return choices.losses(coefficients, effects).sum() + penalty * effects @ effects / 2

    value = loss(point)
    for _ in range(_STEPS):
        step, gain, curvature = _newton_step(choices, penalty, *np.split(point, cut))
        if gain < 1e-10:
            break
        length = 1.0
        while not (trial := loss(point + length * step)) <= value and length > 1e-9:
            length /= 2
        if not trial <= value:
            break
        point, value = point + length * step, trial
    coefficients, effects = np.split(point, cut)
    # Rounding in a long sum of losses can hide the last gains, which are far below this.
    return Fit(coefficients, effects, curvature, bool(np.isfinite(value) and gain < 1e-6))


def standard_errors(choices: Choices, fit: Fit) -> Floats:
    """From the penalised curvature, and NaN for a coefficient that has no finite estimate."""
    size = np.sqrt(np.maximum((choices.terms**2).sum(axis=(0, 1)), 1e-300))
    values, axes = np.linalg.eigh(fit.curvature / np.outer(size, size))
    is_flat = values < _LEAST_CURVATURE
    errors = np.sqrt((axes[:, ~is_flat] ** 2 / values[~is_flat]).sum(axis=1)) / size
    return np.where((axes[:, is_flat] ** 2).sum(axis=1) > 1e-4, np.nan, errors)


def _newton_step(
    choices: Choices, penalty: float, coefficients: Floats, effects: Floats
) -> tuple[Floats, float, Floats]:
    shares = np.exp(choices.log_shares(coefficients, effects))
    every = np.concatenate([choices.terms, choices.gains[:, :, None]], axis=2)
    every = np.concatenate([np.zeros_like(every[:, :1]), every], axis=1)
    centred = every - np.einsum("no,nok->nk", shares, every)[:, None]
    scores = centred[np.arange(len(shares)), choices.chosen]
    weighted, flat = centred * shares[:, :, None], (-1, every.shape[2])
    direct = (weighted.reshape(flat).T @ centred.reshape(flat))[:-1, :-1]
    rows = np.column_stack([np.einsum("no,nok->nk", centred[:, :, -1], weighted), scores[:, -1]])
    sums = np.zeros((choices.choosers, rows.shape[1]))
    sums[: choices.chooser.max() + 1] = group_sums(rows, choices.chooser)
    cross, own, pull = sums[:, :-2], sums[:, -2] + penalty, sums[:, -1] - penalty * effects
    curvature, gradient = direct - cross.T / own @ cross, scores[:, :-1].sum(axis=0)
    # Scaled, and by least squares, as a move that nobody makes has no finite coefficient.
    size = np.sqrt(np.maximum(np.einsum("nok,nok->k", choices.terms, choices.terms), 1e-300))
    right = (gradient - cross.T @ (pull / own)) / size
    common = np.linalg.lstsq(curvature / np.outer(size, size), right, rcond=1e-13)[0] / size
    each = (pull - cross @ common) / own
    return np.concatenate([common, each]), float(gradient @ common + pull @ each) / 2, curvature


def panel_folds(chooser: Ints, folds: int, rng: np.random.Generator) -> Ints:
    """A chooser's choices go to different folds, as far as there are enough."""
    assigned = np.empty(len(chooser), dtype=np.int64)
    order = np.argsort(chooser, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(chooser[order])) + 1):
        assigned[rng.permutation(rows)] = np.resize(rng.permutation(folds), len(rows))
    return assigned


class Fold(NamedTuple):
    """`losses` has a mean for each penalty. It is NaN if every held-out choice is left out."""

    losses: Floats
    choices_left_out: int
    unconverged_fits: int


def held_out_fold(choices: Choices, is_held: Flags, penalties: Floats) -> Fold:
    """A move that the other choices never make is left out of the mean.

    Its loss is infinite at every penalty, or as large as the search happened to make it. That
    would swamp the standard error over folds, and so decide the penalty.
    """
    training, held, fit, fits = choices.take(~is_held), choices.take(is_held), None, []
    for penalty in penalties:
        fit = fit_choices(training, penalty, fit)
        fits.append(fit)
    losses = np.array([held.losses(*fit[:2]) for fit in fits])
    is_infinite = np.isnan(standard_errors(training, fits[0]))
    is_out = held.terms[:, :, is_infinite].any(axis=(1, 2)) & (losses.min(axis=0) > _RULED_OUT)
    means = [np.nan if is_out.all() else row[~is_out].mean() for row in losses]
    return Fold(np.array(means), int(is_out.sum()), sum(not fit.converged for fit in fits))


def one_standard_error(penalties: Floats, losses: Floats) -> tuple[float, Floats, Floats]:
    """The largest penalty within one standard error of the best, and each one's mean and error."""
    means, errors = losses.mean(axis=0), losses.std(axis=0, ddof=1) / np.sqrt(len(losses))
    best = means.argmin()
    return float(penalties[means <= means[best] + errors[best]].max()), means, errors
