"""The first stage for wages, and the equilibrium estimators (section 3.1)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.shortage.data.sample import COLLINEAR, SIDES, Sample, Side
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.regression import regress


def wage_terms(sample: Sample) -> dict[str, Floats]:
    return {
        side.names[k]: side.terms[:, k]
        for side in sample.sides
        for k in np.flatnonzero(side.is_wage)
    }


def first_stage_outcomes(sample: Sample) -> dict[str, Floats]:
    """What is regressed on the instruments: the wage for a control, or else each wage term."""
    control = sample.control
    return wage_terms(sample) if control is None else {control.name: control.values}


def first_stage_names(sample: Sample) -> list[str]:
    terms = sample.instruments[0]
    return [f"first_stage:{wage}:{term}" for wage in first_stage_outcomes(sample) for term in terms]


def first_stage_coefficients(sample: Sample, on: np.ndarray | None = None) -> Floats:
    """In the order of `first_stage_names`, estimated on the rows `on`."""
    instruments, rows = sample.instruments[1], slice(None) if on is None else on
    norms = np.linalg.norm(instruments, axis=0)
    outcomes = np.column_stack(list(first_stage_outcomes(sample).values()))
    found = np.linalg.lstsq(instruments[rows] / norms, outcomes[rows], rcond=1e-11)[0]
    return (found.T / norms).ravel()


def second_stage(sample: Sample, coefficients: Floats | None = None) -> Sample:
    """What the likelihood is of. The first stage is estimated unless it is given."""
    return _after_first_stage(sample, coefficients) if sample.spec.first_stage else sample


def _after_first_stage(sample: Sample, coefficients: Floats | None = None) -> Sample:
    """With a control, each side gains the wage's residual. Otherwise its wages are predicted."""
    if coefficients is None:
        coefficients = first_stage_coefficients(sample)
    outcomes, control = first_stage_outcomes(sample), sample.control
    predictions = coefficients.reshape(len(outcomes), -1) @ sample.instruments[1].T
    fitted = dict(zip(outcomes, predictions, strict=True))

    def changed(side: Side) -> Side:
        if control is None:
            columns = [fitted.get(name, side.terms[:, k]) for k, name in enumerate(side.names)]
            return side._replace(terms=np.column_stack(columns))
        return side._replace(
            names=[*side.names, control.term],
            terms=np.column_stack([side.terms, control.values - fitted[control.name]]),
            slopes=np.column_stack([side.slopes, np.zeros(len(sample))]),
            is_wage=np.append(side.is_wage, False),
        )

    return replace(sample, sides=(changed(sample.sides[0]), changed(sample.sides[1])))


def check_instruments(sample: Sample) -> None:
    if not wage_terms(sample):
        raise InputError("No term reads the wage, so there is none to instrument. Set spec.wage.")
    instruments, control = sample.instruments[1], sample.control
    if control and dependent_columns(np.column_stack([instruments, control.values]), COLLINEAR):
        raise InputError(
            f"The other terms give {control.name} exactly, so it has no residual. Remove the term "
            "that repeats the wage, or unset spec.first_stage."
        )
    sides = zip(SIDES, SIDES[::-1], sample.sides, _after_first_stage(sample).sides, strict=True)
    for name, other, before, after in sides:
        # Powers and interactions of the wage would otherwise do in place of an instrument.
        excludes_none = before.is_wage.any() and (~before.is_wage).sum() >= instruments.shape[1]
        if excludes_none or dependent_columns(after.terms, 1e3 * COLLINEAR):
            raise InputError(
                f"The wage in spec.{name} has no instrument. Give spec.{other} a term that "
                f"spec.{name} lacks."
            )


def first_stage_tables(sample: Sample, clusters: Ints | None) -> dict[str, pd.DataFrame]:
    """The coefficients, and for each side the F of the terms that it excludes."""
    names, values = sample.instruments
    terms, parts, tests = dict(zip(names[1:], values.T[1:], strict=True)), [], []
    for wage, outcome in first_stage_outcomes(sample).items():
        parts.append(regress(outcome, terms, clusters=clusters, where="The first stage").table())
        parts[-1].insert(0, "outcome", wage)
        for part, side in zip(SIDES, sample.sides, strict=True):
            if wage in side.names or (sample.control is not None and side.is_wage.any()):
                own = {side.names[k]: side.terms[:, k] for k in np.flatnonzero(~side.is_wage)}
                scaled = {name: x / np.linalg.norm(x) for name, x in (own | terms).items()}
                scaled.pop(names[0], None)
                fit = regress(outcome, scaled, clusters=clusters)
                if excluded := [name for name in fit.names[:-1] if name not in own]:
                    tests.append((part, wage, *fit.joint_test(excluded)))
    columns = ["equation", "outcome", "f_statistic", "instruments", "p_value"]
    return {
        "first_stage": pd.concat(parts, ignore_index=True),
        "first_stage_tests": pd.DataFrame(tests, columns=columns),
    }


class Linear(NamedTuple):
    """`influence` is each market's part in the error of the estimate: (markets, coefficients)."""

    coefficients: Floats
    covariance: Floats
    influence: Floats


def least_squares(sample: Sample, method: str) -> Linear:
    """Two or three stages, with variances divided by the number of markets."""
    count, fitted = len(sample), _after_first_stage(sample).sides
    bases, roots = zip(*(np.linalg.qr(side.terms) for side in fitted), strict=True)
    outcomes = np.array([(sample.quantity - side.offset) * side.divisor for side in sample.sides])
    back, cut = np.linalg.inv(block_diag(*roots)), [len(roots[0])]
    basis = np.hstack(bases)
    side = np.repeat([0, 1], [len(root) for root in roots])

    def solve(weight: Floats) -> tuple[Floats, Floats, Floats]:
        bread = back @ np.linalg.inv(basis.T @ basis * weight[np.ix_(side, side)])
        found = bread @ (basis * (weight @ outcomes)[side].T).sum(axis=0)
        fits = [s.terms @ b for s, b in zip(sample.sides, np.split(found, cut), strict=True)]
        return found, outcomes - fits, bread

    weight: Floats = np.eye(2)
    found, residuals, bread = solve(weight)
    errors = residuals @ residuals.T / count
    if method == "3sls":
        weight = np.linalg.inv(errors)
        found, residuals, bread = solve(weight)
    filling = basis.T @ basis * (weight @ errors @ weight)[np.ix_(side, side)]
    return Linear(found, bread @ filling @ bread.T, basis * (weight @ residuals)[side].T @ bread.T)
