"""The first stage for wages, and the equilibrium estimators (section 3.1)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.shortage.sample import COLLINEAR, SIDES, Sample, Side
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.regression import regress


def wage_terms(sample: Sample) -> dict[str, Floats]:
    return {
        side.names[k]: side.terms[:, k]
        for side in sample.sides
        for k in np.flatnonzero(side.is_wage)
    }


def fitted_wages(sample: Sample, on: np.ndarray | None = None) -> dict[str, Floats]:
    """Each wage term's projection on the instruments, estimated on the rows `on`."""
    instruments = sample.instruments[1]
    instruments = instruments / np.linalg.norm(instruments, axis=0)
    rows = slice(None) if on is None else on
    return {
        name: instruments @ np.linalg.lstsq(instruments[rows], values[rows], rcond=1e-11)[0]
        for name, values in wage_terms(sample).items()
    }


def with_wages(sample: Sample, wages: dict[str, Floats]) -> Sample:
    def replaced(side: Side) -> Side:
        columns = [wages.get(name, side.terms[:, k]) for k, name in enumerate(side.names)]
        return side._replace(terms=np.column_stack(columns))

    return replace(sample, sides=(replaced(sample.sides[0]), replaced(sample.sides[1])))


def second_stage(sample: Sample) -> Sample:
    """What the likelihood is of."""
    return with_wages(sample, fitted_wages(sample)) if sample.spec.first_stage else sample


def check_instruments(sample: Sample) -> None:
    if not wage_terms(sample):
        raise InputError("No term reads the wage, so there is none to instrument. Set spec.wage.")
    for name, other, side in zip(
        SIDES, SIDES[::-1], with_wages(sample, fitted_wages(sample)).sides, strict=True
    ):
        if dependent_columns(side.terms, 1e3 * COLLINEAR):
            raise InputError(
                f"The wage in spec.{name} has no instrument. Give spec.{other} a term that "
                f"spec.{name} lacks."
            )


def first_stage_tables(sample: Sample, clusters: Ints | None) -> dict[str, pd.DataFrame]:
    """The coefficients, and for each side the F of the terms that it excludes."""
    names, values = sample.instruments
    terms, parts, tests = dict(zip(names[1:], values.T[1:], strict=True)), [], []
    for wage, outcome in wage_terms(sample).items():
        parts.append(regress(outcome, terms, clusters=clusters, where="The first stage").table())
        parts[-1].insert(0, "outcome", wage)
        for part, side in zip(SIDES, sample.sides, strict=True):
            if wage in side.names:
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
    count, fitted = len(sample), with_wages(sample, fitted_wages(sample)).sides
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
