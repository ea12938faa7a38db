"""The payment stage, which estimates physicians' tastes for revenue before the matching stage."""

import numpy as np
import pandas as pd

from medmatch_dist.access.model import Model
from medmatch_dist.access.payment.ridge_logit import (
    PaymentChoices,
    choose_penalty,
    fit_choices,
    panel_folds,
    score_fold,
    standard_errors,
)
from medmatch_dist.access.warning_kinds import estimation as kinds
from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, begin_batch
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.analysis import Findings

_CHOICES_NAME = "(payment choices)"  # the workers hold the choices as if they were a market


def _fold_task(
    choices: PaymentChoices, cache: Cache, is_held_out: Flags, penalties: Floats
) -> Floats:
    return np.hstack(score_fold(choices, is_held_out, penalties))


def cross_validation(model: Model, pool: Pool, listener: Listener) -> Findings:
    """Cross-validate the ridge penalty, with the folds on the workers.

    The findings hold the table ``payment_penalties``, in which one row is marked as ``chosen``.
    """
    data, settings = model.payment, model.sections.payment
    assert data is not None and settings is not None
    folds = panel_folds(data.choices.chooser, settings.folds, stream(model.seed, "folds"))
    pool.add_markets({_CHOICES_NAME: data.choices})
    tasks = [
        Task(_fold_task, _CHOICES_NAME, int(k), (folds == k, data.penalties))
        for k in np.unique(folds)
    ]
    report = begin_batch(listener, "payment choices", len(tasks), "folds")
    results = np.array(pool.collect(("payment",), tasks, report))
    losses, (left_out, unconverged) = results[:, :-2], results[:, -2:].sum(axis=0).astype(int)
    losses = losses[np.isfinite(losses).all(axis=1)]
    if len(losses) < 2:
        raise InputError(
            "[payment] has too few choices to cross-validate the penalty. Give more years, or "
            "remove terms from payment.costs."
        )
    penalty, means, errors = choose_penalty(data.penalties, losses)
    chosen = (data.penalties == penalty).astype(np.int64)
    table = {"penalty": data.penalties, "log_loss": means, "std_error": errors, "chosen": chosen}
    validation = Findings({"payment_penalties": pd.DataFrame(table)})
    if left_out:
        validation.notes.append(
            f"The cross-validation of the penalty does not score {left_out} physician-years, whose "
            "move between payment models no other fold has, so that no penalty could predict it."
        )
    if unconverged:
        validation.warnings.append(kinds.PENALTY_NOT_CONVERGED(count=unconverged))
    return validation


def estimate_tastes(model: Model, validation: pd.DataFrame) -> Findings:
    """Fit at the penalty that `validation` chose, and put the tastes into the model's markets.

    The findings hold all the tables of the payment stage.
    """
    data = model.payment
    assert data is not None
    penalty = float(validation.penalty[validation.chosen == 1].iloc[0])
    fit = fit_choices(data.choices, penalty)
    tastes = data.tastes(fit)
    model.set_tastes(tastes)

    errors = standard_errors(data.choices, fit)
    is_infinite = np.isnan(errors)
    by_model = pd.Series(tastes).groupby(data.paid_by).agg(["count", "mean", "std", "median"])
    findings = Findings(
        {
            "payment_choice": pd.DataFrame(
                {
                    "name": data.names,
                    "estimate": np.where(is_infinite, np.nan, fit.coefficients),
                    "std_error": errors,
                }
            ),
            "payment_penalties": validation,
            "payment_tastes": by_model.rename_axis("payment_model").reset_index(),
        },
        notes=[
            f"Tastes for revenue come from a penalty of {penalty:.3g}, and are scaled to a mean of "
            "0 and a standard deviation of 1. The matching stage takes them as known."
        ],
    )
    if not fit.converged:
        findings.warnings.append(kinds.PAYMENT_NOT_CONVERGED())
    if is_infinite.any():
        moves_tastes = bool(is_infinite[: data.taste_terms.shape[1]].any())
        names = listing(np.array(data.names)[is_infinite])
        findings.warnings.append(
            kinds.PAYMENT_INFINITE(parameters=names, moves_tastes=moves_tastes)
        )
    if len(data.penalties) > 1 and penalty == data.penalties.max():
        findings.warnings.append(kinds.LARGEST_PENALTY())
    elif len(data.penalties) > 1 and validation.log_loss.idxmin() == validation.penalty.idxmin():
        findings.warnings.append(kinds.SMALLEST_PENALTY())
    return findings
