"""The payment stage: cross-validation on the workers, and the tastes that it gives."""

import numpy as np
import pandas as pd

from medmatch_dist.access.model import Model
from medmatch_dist.access.ridge_logit import (
    Choices,
    fit_choices,
    held_out_losses,
    one_standard_error,
    panel_folds,
)
from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import listing
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.analysis import Findings

_HELD = "(payment choices)"
_LEAST_CURVATURE = 1e-9  # for each unit of a term's sum of squares


def _fold(choices: Choices, cache: Cache, is_held: Flags, penalties: Floats) -> Floats:
    return held_out_losses(choices, is_held, penalties)


def cross_validation(model: Model, pool: Pool, listener: Listener) -> pd.DataFrame:
    """A row for each penalty. One is ``chosen``."""
    data, settings = model.payment, model.sections.payment
    assert data is not None and settings is not None
    folds = panel_folds(data.choices.chooser, settings.folds, stream(model.seed, "folds"))
    pool.hold({_HELD: data.choices})
    tasks = [Task(_fold, _HELD, int(k), (folds == k, data.penalties)) for k in np.unique(folds)]

    def report(done: int) -> None:
        listener(Progress("payment choices", done, len(tasks) - done, unit="folds"))

    report(0)
    losses = np.array(pool.collect(("payment",), tasks, report))
    penalty, means, errors = one_standard_error(data.penalties, losses)
    chosen = (data.penalties == penalty).astype(np.int64)
    return pd.DataFrame(
        {"penalty": data.penalties, "log_loss": means, "std_error": errors, "chosen": chosen}
    )


def adopt_tastes(model: Model, validation: pd.DataFrame) -> Findings:
    """Fit at the chosen penalty, and give the markets its tastes. Returns the stage's tables."""
    data = model.payment
    assert data is not None
    penalty = float(validation.penalty[validation.chosen == 1].iloc[0])
    fit = fit_choices(data.choices, penalty)
    tastes = data.tastes(*fit[:2])
    model.set_tastes(data.standardised(tastes))

    size = np.sqrt((data.choices.terms**2).sum(axis=(0, 1)))
    values, axes = np.linalg.eigh(fit.curvature / np.outer(size, size))
    is_flat = values < _LEAST_CURVATURE
    is_lost = (axes[:, is_flat] ** 2).sum(axis=1) > 1e-4
    errors = np.sqrt((axes[:, ~is_flat] ** 2 / values[~is_flat]).sum(axis=1)) / size
    by_model = pd.Series(tastes).groupby(data.paid_by).agg(["count", "mean", "std", "median"])
    found = Findings(
        {
            "payment_choice": pd.DataFrame(
                {
                    "name": data.names,
                    "estimate": np.where(is_lost, np.nan, fit.coefficients),
                    "std_error": np.where(is_lost, np.nan, errors),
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
    if is_lost.any():
        found.warnings.append(
            f"In the choice of a payment model, {listing(np.array(data.names)[is_lost])} have no "
            "finite estimate, as some move is never made or always made. The tastes are unaffected."
        )
    if len(data.penalties) > 1 and penalty == data.penalties.max():
        found.warnings.append(
            "The largest penalty predicts payment choices about as well as any, so they show no "
            "personal taste for revenue. What taste_for_revenue holds beyond payment.taste is "
            "mostly noise: consider removing it from the formula."
        )
    elif len(data.penalties) > 1 and validation.log_loss.idxmin() == validation.penalty.idxmin():
        found.warnings.append("The smallest penalty predicts best. Extend payment.penalties down.")
    return found
