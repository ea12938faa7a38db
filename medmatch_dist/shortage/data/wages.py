"""The first stage, which regresses the wage on all the terms that do not read it.

It is used in one of two ways. With a control function, both sides keep the wage and gain its
residual as one more term. Otherwise the predicted values replace each term that reads the wage.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.shortage.data.sample import COLLINEAR, SIDES, Sample, Side
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.regression import regress

_ALL = slice(None)


def _wage_terms(sample: Sample) -> dict[str, Floats]:
    demand, supply = sample.sides
    return demand.wage_terms | supply.wage_terms


def first_stage_outcomes(sample: Sample) -> dict[str, Floats]:
    """What is regressed on the instruments: the control's wage, or else each wage term."""
    control = sample.control
    return _wage_terms(sample) if control is None else {control.name: control.values}


def first_stage_names(sample: Sample) -> list[str]:
    terms = sample.instruments.names
    return [f"first_stage:{wage}:{term}" for wage in first_stage_outcomes(sample) for term in terms]


def first_stage_coefficients(sample: Sample, rows: np.ndarray | slice = _ALL) -> Floats:
    """The coefficients in the order of `first_stage_names`, estimated on these rows."""
    instruments = sample.instruments.values
    norms = np.linalg.norm(instruments, axis=0)
    outcomes = np.column_stack(list(first_stage_outcomes(sample).values()))
    found = np.linalg.lstsq(instruments[rows] / norms, outcomes[rows], rcond=1e-11)[0]
    return (found.T / norms).ravel()


def second_stage(sample: Sample, coefficients: Floats | None = None) -> Sample:
    """The sample that the likelihood uses. It is unchanged if the job has no first stage."""
    return apply_first_stage(sample, coefficients) if sample.spec.first_stage else sample


def apply_first_stage(sample: Sample, coefficients: Floats | None = None) -> Sample:
    """The sample with the control added to each side or, without one, with predicted wages.

    The first stage is estimated here, unless its `coefficients` are given.
    """
    if coefficients is None:
        coefficients = first_stage_coefficients(sample)
    outcomes, control = first_stage_outcomes(sample), sample.control
    predictions = coefficients.reshape(len(outcomes), -1) @ sample.instruments.values.T
    fitted = dict(zip(outcomes, predictions, strict=True))

    def changed(side: Side) -> Side:
        if control is None:
            columns = [fitted.get(name, side.terms[:, k]) for k, name in enumerate(side.names)]
            return side._replace(terms=np.column_stack(columns))
        return side._replace(
            names=[*side.names, control.term],
            terms=np.column_stack([side.terms, control.values - fitted[control.name]]),
            wage_slopes=np.column_stack([side.wage_slopes, np.zeros(len(sample))]),
            reads_wage=np.append(side.reads_wage, False),
        )

    return replace(sample, sides=(changed(sample.sides[0]), changed(sample.sides[1])))


def check_instruments(sample: Sample) -> None:
    """Refuse formulas in which the effect of an endogenous wage would not be identified."""
    if not _wage_terms(sample):
        raise InputError("No term reads the wage, so there is none to instrument. Set spec.wage.")
    instruments, control = sample.instruments.values, sample.control
    if control and dependent_columns(np.column_stack([instruments, control.values]), COLLINEAR):
        raise InputError(
            f"The other terms give {control.name} exactly, so it has no residual. Remove the term "
            "that repeats the wage, or unset spec.first_stage."
        )
    sides = zip(SIDES, SIDES[::-1], sample.sides, apply_first_stage(sample).sides, strict=True)
    for name, other, before, after in sides:
        # Powers and interactions of the wage would otherwise do in place of an instrument.
        excludes_none = (
            before.reads_wage.any() and (~before.reads_wage).sum() >= instruments.shape[1]
        )
        if excludes_none or dependent_columns(after.terms, 1e3 * COLLINEAR):
            raise InputError(
                f"The wage in spec.{name} has no instrument. Give spec.{other} a term that "
                f"spec.{name} lacks."
            )


def first_stage_tables(sample: Sample, clusters: Ints | None) -> dict[str, pd.DataFrame]:
    """The first stage's coefficients, and for each side the F test of the terms that it lacks."""
    names, values = sample.instruments
    intercept, instruments = names[0], dict(zip(names[1:], values.T[1:], strict=True))
    regressions, tests = [], []
    for wage, outcome in first_stage_outcomes(sample).items():
        table = regress(outcome, instruments, clusters=clusters, where="The first stage").table()
        table.insert(0, "outcome", wage)
        regressions.append(table)
        for equation, side in zip(SIDES, sample.sides, strict=True):
            if wage in side.names or (sample.control is not None and side.reads_wage.any()):
                # The side's own terms come first, so that of any collinear terms they are kept.
                own = side.exogenous_terms
                scaled = {name: x / np.linalg.norm(x) for name, x in (own | instruments).items()}
                scaled.pop(intercept, None)  # the regression adds its own, as its last term
                fit = regress(outcome, scaled, clusters=clusters)
                if excluded := [name for name in fit.names[:-1] if name not in own]:
                    tests.append((equation, wage, *fit.joint_test(excluded)))
    columns = ["equation", "outcome", "f_statistic", "instruments", "p_value"]
    return {
        "first_stage": pd.concat(regressions, ignore_index=True),
        "first_stage_tests": pd.DataFrame(tests, columns=columns),
    }
