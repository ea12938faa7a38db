"""A multinomial logit in which each chooser has a slope of her own, under a penalty (section 6.2).

A chooser c gives option o the utility ``terms[o] @ b + gains[o] * e[c]``. The `coefficients` b are
common to all, and the `effects` e are personal. They maximise

    the log likelihood - penalty * sum(e ** 2) / 2.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.stats.clusters import cluster_covariance, group_sums
from medmatch_dist.stats.few_clusters import student_factor

_STEPS = 200
_LEAST_CURVATURE = 1e-9  # relative to a term's sum of squares; less means no finite estimate
_RULED_OUT = 10.0  # a log loss: the fit gives the choice a chance below 1 in 20,000


class PaymentChoices(NamedTuple):
    """Observed choices. Option 0 is the base, with a utility of 0, and the arrays hold the others.

    Attributes:
        terms: (choices, options, terms), which the common coefficients multiply.
        gains: (choices, options), which the chooser's own effect multiplies.
        chosen: The option that was taken.
        chooser: Who chose, as a number below `choosers`.
    """

    terms: Floats
    gains: Floats
    chosen: Ints
    chooser: Ints
    choosers: int

    def take(self, rows: Flags) -> "PaymentChoices":
        parts = self.terms[rows], self.gains[rows], self.chosen[rows], self.chooser[rows]
        return PaymentChoices(*parts, self.choosers)

    def log_shares(self, coefficients: Floats, effects: Floats) -> Floats:
        utility = self.terms @ coefficients + self.gains * effects[self.chooser, None]
        return log_softmax(np.column_stack([np.zeros(len(utility)), utility]), axis=1)

    def losses(self, coefficients: Floats, effects: Floats) -> Floats:
        """Minus the log probability of each choice that was made."""
        return -self.log_shares(coefficients, effects)[np.arange(len(self.chosen)), self.chosen]


class LogitFit(NamedTuple):
    """The penalised maximum.

    `curvature` is the negative Hessian in the coefficients, with the effects profiled out.
    """

    coefficients: Floats
    effects: Floats
    curvature: Floats
    converged: bool


def fit_choices(choices: PaymentChoices, penalty: float, start: LogitFit | None = None) -> LogitFit:
    """Maximise the penalised likelihood by Newton's method, halving any step that loses."""
    point = np.zeros(choices.terms.shape[2] + choices.choosers)
    if start is not None:
        point = np.concatenate([start.coefficients, start.effects])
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
    return LogitFit(coefficients, effects, curvature, bool(np.isfinite(value) and gain < 1e-6))


def standard_errors(choices: PaymentChoices, fit: LogitFit) -> Floats:
    """The coefficients' errors, or NaN for an infinite estimate.

    They come from the penalised curvature, or are clustered by chooser where that makes them
    larger. One who chooses every year may favour an option for reasons that last.
    """
    size = np.sqrt(np.maximum((choices.terms**2).sum(axis=(0, 1)), 1e-300))
    values, axes = np.linalg.eigh(fit.curvature / np.outer(size, size))
    is_flat = values < _LEAST_CURVATURE
    inverse = axes[:, ~is_flat] / values[~is_flat] @ axes[:, ~is_flat].T
    variances, chooser = np.diag(inverse), np.unique(choices.chooser, return_inverse=True)[1]
    if 0 < chooser.max() < len(chooser) - 1:
        surprises = -np.exp(choices.log_shares(fit.coefficients, fit.effects))
        surprises[np.arange(len(chooser)), choices.chosen] += 1.0
        influence = np.einsum("no,nok->nk", surprises[:, 1:], choices.terms) / size @ inverse
        clustered = student_factor(chooser.max()) * np.diag(cluster_covariance(influence, chooser))
        variances = np.maximum(variances, clustered)
    return np.where((axes[:, is_flat] ** 2).sum(axis=1) > 1e-4, np.nan, np.sqrt(variances) / size)


def _newton_step(
    choices: PaymentChoices, penalty: float, coefficients: Floats, effects: Floats
) -> tuple[Floats, float, Floats]:
    """Newton's step in (b, e), the gain that it is expected to bring, and the curvature in b.

    With g the gradient and H the negative Hessian, the block H_ee is diagonal. So e is eliminated,
    and only a system in b is solved.
    """
    shares = np.exp(choices.log_shares(coefficients, effects))
    # The gain is treated as one more term, the last, and the base option as a row of zeros.
    regressors = np.concatenate([choices.terms, choices.gains[:, :, None]], axis=2)
    regressors = np.concatenate([np.zeros_like(regressors[:, :1]), regressors], axis=1)
    centred = regressors - np.einsum("no,nok->nk", shares, regressors)[:, None]
    scores = centred[np.arange(len(shares)), choices.chosen]
    weighted, flat = centred * shares[:, :, None], (-1, regressors.shape[2])
    H_bb = (weighted.reshape(flat).T @ centred.reshape(flat))[:-1, :-1]
    rows = np.column_stack([np.einsum("no,nok->nk", centred[:, :, -1], weighted), scores[:, -1]])
    sums = np.zeros((choices.choosers, rows.shape[1]))
    sums[: choices.chooser.max() + 1] = group_sums(rows, choices.chooser)
    H_eb, H_ee = sums[:, :-2], sums[:, -2] + penalty
    g_e = sums[:, -1] - penalty * effects
    curvature, g_b = H_bb - H_eb.T / H_ee @ H_eb, scores[:, :-1].sum(axis=0)
    # Least squares copes with a singular curvature, as when some move is never made.
    size = np.sqrt(np.maximum(np.einsum("nok,nok->k", choices.terms, choices.terms), 1e-300))
    right = (g_b - H_eb.T @ (g_e / H_ee)) / size
    step_b = np.linalg.lstsq(curvature / np.outer(size, size), right, rcond=1e-13)[0] / size
    step_e = (g_e - H_eb @ step_b) / H_ee
    return np.concatenate([step_b, step_e]), float(g_b @ step_b + g_e @ step_e) / 2, curvature


def panel_folds(chooser: Ints, folds: int, rng: np.random.Generator) -> Ints:
    """Each choice's fold. One chooser's choices go to different folds, if there are enough."""
    assigned = np.empty(len(chooser), dtype=np.int64)
    order = np.argsort(chooser, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(chooser[order])) + 1):
        assigned[rng.permutation(rows)] = np.resize(rng.permutation(folds), len(rows))
    return assigned


class FoldScore(NamedTuple):
    """The mean held-out loss at each penalty, which is NaN if no choice could be scored."""

    losses: Floats
    choices_left_out: int
    unconverged_fits: int


def score_fold(choices: PaymentChoices, is_held_out: Flags, penalties: Floats) -> FoldScore:
    """Fit without one fold at each penalty, and score the predictions of that fold.

    A move between options that the other folds never make is left out of the mean. Its loss is
    infinite at every penalty, or as large as the search happened to make it. That would swamp the
    standard error over folds, and so decide the penalty.
    """
    training, held_out = choices.take(~is_held_out), choices.take(is_held_out)
    fit, fits = None, []
    for penalty in penalties:
        fit = fit_choices(training, penalty, fit)
        fits.append(fit)
    losses = np.array([held_out.losses(fit.coefficients, fit.effects) for fit in fits])
    is_infinite = np.isnan(standard_errors(training, fits[0]))
    is_left_out = held_out.terms[:, :, is_infinite].any(axis=(1, 2)) & (
        losses.min(axis=0) > _RULED_OUT
    )
    means = [np.nan if is_left_out.all() else row[~is_left_out].mean() for row in losses]
    return FoldScore(
        np.array(means), int(is_left_out.sum()), sum(not fit.converged for fit in fits)
    )


def choose_penalty(penalties: Floats, losses: Floats) -> tuple[float, Floats, Floats]:
    """The largest penalty within one standard error of the best, and each one's mean and error."""
    means, errors = losses.mean(axis=0), losses.std(axis=0, ddof=1) / np.sqrt(len(losses))
    best = means.argmin()
    return float(penalties[means <= means[best] + errors[best]].max()), means, errors
