"""What an analysis needs from a saved result, which an earlier release may have written."""

from dataclasses import replace

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.result import Result
from medmatch_dist.shortage.data.sample import Sample
from medmatch_dist.shortage.data.wages import first_stage_names
from medmatch_dist.shortage.estimation.estimator import FittedModel
from medmatch_dist.shortage.estimation.uncertainty import Uncertainty
from medmatch_dist.shortage.model import Model
from medmatch_dist.shortage.warning_kinds import results as kinds

_FIRST_STAGE_KINDS = {False: "none", True: "control", "fitted": "fitted"}


def conventions(model: Model) -> dict[str, str | float | None]:
    """Diagnostics that say what a result's parameters mean."""
    spec = model.setup.sample.spec
    return {
        "first_stage": _FIRST_STAGE_KINDS[spec.first_stage],
        "reference_wage": spec.reference_wage,
    }


def first_stage_of(result: Result) -> str:
    """The result's kind of first stage: ``none``, ``control`` or ``fitted``.

    Earlier releases did not record it, and in them ``first_stage = true`` meant ``fitted``.
    """
    earlier = "fitted" if result.job.get("spec", {}).get("first_stage") else "none"
    return str(result.diagnostics.get("first_stage", earlier))


def with_corrections(model: Model, result: Result) -> Result:
    """A result of this model's job, with a warning for each figure that is now known to be wrong.

    The very same object is returned if there is nothing to add. A result whose parameters no
    longer have a meaning is refused.
    """
    if "first_stage" in result.diagnostics:  # only earlier releases lack this
        return result
    sample, warnings = model.setup.sample, []
    is_level = np.allclose(sample.scale.slope, sample.quantity, rtol=1e-9, atol=0)
    if sample.elasticity is not None and not is_level and (result.is_estimated or result.analyses):
        raise InputError(
            f"That result is from a release that applied spec.supply_elasticity to "
            f"{sample.spec.quantity} as if it were a level, so its estimates are wrong. "
            "Estimate again, into another folder or with --overwrite."
        )
    if result.job.get("spec", {}).get("first_stage") is True:
        warnings.append(kinds.SAVED_FITTED_WAGES())
    if sample.spec.quantity not in model.table:
        warnings.append(kinds.SAVED_TOTALS())
    added = [warning for warning in warnings if warning not in result.warnings]
    return replace(result, warnings=[*result.warnings, *added]) if added else result


def first_stage_error_tables(
    sample: Sample, fit: FittedModel, method: str
) -> dict[str, pd.DataFrame]:
    """The first stage's coefficients, and how they vary together with the parameters."""
    names, count = first_stage_names(sample), len(fit.names)
    table = pd.DataFrame(fit.covariances[method][count:], columns=[*fit.names, *names])
    table.insert(0, "estimate", fit.first_stage)
    table.insert(0, "name", names)
    tables = {"first_stage_covariance": table}
    if fit.bootstrap is not None:
        replicates = fit.bootstrap.replicates[:, count:]
        tables["first_stage_replicates"] = pd.DataFrame(replicates, columns=names)
    return tables


def saved_sample(model: Model, result: Result) -> Sample:
    """The model's sample, at the reference wage that the result was estimated with.

    The default reference is a mean over markets, so it differs if the result is of other markets.
    """
    reference, sample = result.diagnostics.get("reference_wage"), model.setup.sample
    if sample.elasticity is None or reference in (None, sample.spec.reference_wage):
        return sample
    return model.variant({"reference_wage": reference}, {}).sample


def saved_covariance(result: Result) -> Floats:
    """The covariance that analyses use. The table has no entries for a parameter at its bound.

    That parameter is held there, unless a bootstrap's replicates say how it varies.
    """
    covariance = result.covariance.to_numpy()
    at_bound = (result.parameters["status"] == "at bound").to_numpy()
    replicates = result.tables.get("replicates", pd.DataFrame())
    rest = np.cov(replicates, rowvar=False) if len(replicates) > 1 else 0.0
    return np.where(at_bound | at_bound[:, None], rest, covariance)


def saved_uncertainty(
    sample: Sample, result: Result, values: Floats, is_estimate: bool
) -> Uncertainty:
    """`values` and the result's first stage, with their sampling error if they are its estimate.

    The saved first stage is used so that it is not estimated again, perhaps on other markets.
    """
    first_stage = result.tables.get("first_stage_covariance")
    if first_stage is not None:
        if first_stage["name"].tolist() != first_stage_names(sample):
            raise InputError("That result has another first stage than this problem. Pass its own.")
        values = np.append(values, first_stage["estimate"])
    if not is_estimate:
        return Uncertainty(values)
    covariance = saved_covariance(result)
    if first_stage is not None:
        rows = first_stage.iloc[:, 2:].to_numpy()  # after the name and the estimate
        covariance = np.vstack([np.hstack([covariance, rows[:, : len(covariance)].T]), rows])
    draws = [result.tables.get(name) for name in ("replicates", "first_stage_replicates")]
    parts = [table.to_numpy() for table in draws if table is not None]
    return Uncertainty(values, covariance, np.hstack(parts) if parts else None)
