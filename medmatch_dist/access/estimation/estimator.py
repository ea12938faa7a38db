"""Maximum likelihood estimation of the access model, from the starting values to the result."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from medmatch_dist.access.estimation.inference import Inference
from medmatch_dist.access.estimation.rivals import rival_maxima
from medmatch_dist.access.estimation.search import Maximiser
from medmatch_dist.access.model import Model
from medmatch_dist.access.warning_kinds import estimation as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.optimize.ascent import LocalMaximum, quasi_newton, scoring
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.parameters import estimate_tables
from medmatch_dist.workflow.references import REFERENCE_LEVELS, reference_levels

_ROUGH, _FINE, _EXACT = 1e-2, 1e-6, 1e-9  # gains in log likelihood that are not worth a step
_MOST_BATCHES = 4
_AGREEMENT = 1.0  # two starts agree if their log likelihoods differ by less than this
# How much the first starts raise the patients' and the physicians' utilities.
_SHIFTS = (0.5, 0.5), (1.5, 0.0), (0.0, 1.5)


def estimate(model: Model, pool: Pool, listener: Listener) -> Result:
    """Search from several starts, refine the best maximum, and compute its standard errors."""
    maximiser = Maximiser(model.estimated, model.metric, pool, listener)
    labels, maxima = _search_from_starts(model, maximiser)
    number = max(range(len(maxima)), key=lambda n: maxima[n].at.value)
    if not maxima[number].at.is_finite:
        raise InputError(
            "The likelihood could not be computed at any start. Remove estimate.start if it is "
            "set, and look for extreme values in the counts and in the formulas' columns."
        )
    # At a kink, scoring would close in on the nearest point of it, from which BFGS
    # often finds no way up. So it hands over early.
    (best,) = maximiser.maximise(
        "last steps", [scoring(maxima[number].point, _EXACT, 30, setbacks=2)]
    )
    (best,) = maximiser.maximise(
        "last steps", [quasi_newton(best.point, best.at.curvature, _FINE, 400)]
    )
    maxima[number] = best
    inference = Inference(model, maximiser, best)
    values = np.array([maximiser.log_likelihood(maximum) for maximum in maxima])
    agreeing = int(np.sum(values > values.max() - _AGREEMENT))

    warnings = []
    if not best.converged:
        warnings.append(kinds.NOT_CONVERGED())
    if agreeing == 1 and len(maxima) > 1:
        warnings.append(kinds.ONE_START(starts=len(maxima)))
    point = maximiser.basis @ best.point
    tables = estimate_tables(model.parameter_names, point, inference.covariance)
    tables["search"] = pd.DataFrame(
        {
            "start": labels,
            "log_likelihood": values,
            "below_best": values.max() - values,
            "outcome": [_outcome(maximum) for maximum in maxima],
            "adjusted_below_best": (values.max() - values) / inference.rival_criteria.scale,
        }
    )
    points = np.array([maximiser.basis @ maximum.point for maximum in maxima])
    rivals = rival_maxima(model.parameter_names, tables["search"], points, inference.rival_criteria)
    return Result(
        model="access",
        objective=np.nan,
        log_likelihood=float(values.max()),
        warnings=[*warnings, *inference.warnings, *rivals.warnings],
        notes=inference.notes,
        tables=tables | inference.tables | rivals.tables,
        work={
            "evaluations": maximiser.evaluations,
            "equilibria": maximiser.evaluations * len(model.estimated),
        },
        diagnostics={
            "starts_at_best": agreeing,
            REFERENCE_LEVELS: _reference_levels(model),
            **inference.diagnostics,
        },
        job={},
    )


def _reference_levels(model: Model) -> dict[str, str]:
    spec = model.sections.spec
    formulas = {"patient": spec.patient_utility, "physician": spec.physician_utility}
    tables = {str(role): table for role, table in model.variables.tables.items()}
    return reference_levels(model.parameter_names, formulas, tables)


def _outcome(maximum: LocalMaximum) -> str:
    if not maximum.at.is_finite:
        return "no finite likelihood"
    return "converged" if maximum.converged else "still improving"


def _search_from_starts(model: Model, maximiser: Maximiser) -> tuple[list[str], list[LocalMaximum]]:
    """Each start's label, and the local maximum that it leads to.

    Unless the user sets their number, starts come in batches until two of them agree on the best
    log likelihood. Smaller problems get larger batches.
    """
    starts_asked, markets = model.sections.estimate.starts, model.estimated
    work = sum(market.available.size + 5000 for market in markets)
    batch_size = starts_asked or int(np.clip(1e6 // work, 4, 64))
    starts = _starts(model, maximiser)
    labels: list[str] = []
    maxima: list[LocalMaximum] = []
    for _ in range(1 if starts_asked else _MOST_BATCHES):
        batch_starts = dict(itertools.islice(starts, batch_size))
        rough = maximiser.maximise(
            "scoring", [scoring(start, _ROUGH, 60) for start in batch_starts.values()]
        )
        # Scoring can stall on a kink, the more so the worse the model fits.
        refinements = [
            quasi_newton(maximum.point, maximum.at.curvature, _ROUGH, 200) for maximum in rough
        ]
        labels += batch_starts
        maxima += maximiser.maximise("BFGS", refinements)
        values = sorted(maximum.at.value for maximum in maxima)
        if len(values) > 1 and values[-2] > values[-1] - _AGREEMENT:
            break
    return labels, maxima


def _starts(model: Model, maximiser: Maximiser) -> Iterator[tuple[str, Floats]]:
    """An endless supply of labelled starts: the user's, three from the data, then random ones.

    All begin from the fit in which neither side waits. Waiting can only lower matches, so that fit
    understates the utilities, and each start raises them by some amount.
    """
    names = model.parameter_names
    is_physician = np.array([name.startswith("physician:") for name in names])
    (simple_fit,) = maximiser.maximise(
        "starts", [scoring(np.zeros(len(names)), 1.0, 60)], without_waiting=True
    )
    # This step raises every utility by 1, as nearly as the terms allow.
    unit_rise = maximiser.basis.T @ model.mean_terms
    if model.sections.estimate.start:
        usual = maximiser.basis @ (simple_fit.point + unit_rise / 2)
        yield "given", maximiser.coordinates(np.where(np.isnan(model.start), usual, model.start))
    for number, (patient, physician) in enumerate(_SHIFTS, 1):
        yield (
            f"data {number}",
            simple_fit.point + unit_rise * np.where(is_physician, physician, patient),
        )
    for number in itertools.count(1):
        rng = stream(model.seed, "starts", block=number)
        patient, physician, spread = rng.uniform(0, 3, 3)
        noise = spread * rng.normal(size=len(names)) * np.sqrt(2 / len(names))
        shift = unit_rise * np.where(is_physician, physician, patient)
        yield f"random {number}", simple_fit.point + shift + noise
