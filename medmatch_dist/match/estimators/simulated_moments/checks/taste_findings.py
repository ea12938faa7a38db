"""What a result says about idiosyncratic tastes, whether or not the model has them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtr

from medmatch_dist.errors import listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import LEVEL, TasteTest
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.model.parameters import IDIOSYNCRATIC
from medmatch_dist.stats.normal import NORMAL_95
from medmatch_dist.stats.p_values import p_value_phrase

_REMEDY = "spec.idiosyncratic_tastes = true"


@dataclass(eq=False)
class TasteFindings:
    """Parts of a `Result`."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    diagnostics: dict[str, str] = field(default_factory=dict)


def findings_without_tastes(design: Design, test: TasteTest) -> TasteFindings:
    """The test, its warning, and what the values of resident-by-program terms assume."""
    found = TasteFindings({"idiosyncratic_test": pd.DataFrame([test])})
    terms = [
        name
        for name, common in zip(design.utility, design.layout.is_common, strict=True)
        if not common
    ]
    terms += [f"outside:{name}" for name in design.outside if name != "Intercept"]
    values = "ratios" if design.salary is None else "dollar values"
    if terms:
        assumption = (
            f"The {values} of {listing(terms, 8)} assume that residents have no random "
            "taste for each program. If they have, these are too close to zero. To allow for such "
            f"tastes, set {_REMEDY}."
        )
        found.notes.append(assumption)
        found.diagnostics["assumes_no_idiosyncratic_tastes"] = assumption
    if np.isnan(test.p_value):
        found.notes.append(
            "There is no test for idiosyncratic tastes, as none of its moments vary."
        )
    elif test.p_value < LEVEL:
        found.warnings.append(_rejection(design, test, terms, values))
    return found


def _rejection(design: Design, test: TasteTest, terms: list[str], values: str) -> str:
    effects = [
        f"The {values} of traits of programs alone are much less affected. Human-capital "
        "coefficients are too close to zero, and welfare and tuition leave these tastes out."
    ]
    if terms:
        effects.insert(
            0,
            f"The {values} of {listing(terms, 8)} are then too close to zero, often by a factor of "
            "several, and their intervals do not show it.",
        )
    if len(design.layout.random_terms):
        effects.append("The spreads of random coefficients can be wrong in either direction.")
    return (
        "The matches show idiosyncratic tastes, which this model leaves out (the test's statistic "
        f"is {test.statistic:.1f}, {p_value_phrase(test.p_value)}). {' '.join(effects)} "
        f"Set {_REMEDY}. A random coefficient that the model lacks can also cause this warning."
    )


def findings_with_tastes(design: Design, fitted: SandwichDistribution) -> TasteFindings:
    """The profile of the tastes' spread, and a warning if the data do not bound it."""
    ridge = None if fitted.inference is None else fitted.inference.ridge
    if ridge is None:
        return TasteFindings()
    is_idiosyncratic = np.array(design.parameters) == IDIOSYNCRATIC
    rest = [fitted.space.utility_scale(values * ~is_idiosyncratic) for values in ridge.parameters]
    profile = {
        "sd": ridge.parameters[:, is_idiosyncratic][:, 0] / rest,
        "statistic": ridge.z,
        "p_value": 2 * ndtr(-np.abs(ridge.z)),
    }
    found = TasteFindings({"idiosyncratic_profile": pd.DataFrame(profile)})
    if ridge.z[-1] < NORMAL_95 and not ridge.ends[1]:
        found.warnings.append(
            f"The data do not bound {IDIOSYNCRATIC} from above, nor the resident-by-program terms "
            "that grow with it. The upper ends of their intervals are extrapolated, and their "
            "standard errors are too small. Add markets, or traits of programs that matter to all."
        )
    return found
