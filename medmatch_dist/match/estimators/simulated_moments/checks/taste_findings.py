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
from medmatch_dist.match.estimators.simulated_moments.warning_kinds import tastes as kinds
from medmatch_dist.stats.normal import NORMAL_95
from medmatch_dist.stats.p_values import p_value_phrase
from medmatch_dist.warning import CodedWarning


@dataclass(eq=False)
class TasteFindings:
    """Parts of a `Result`."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[CodedWarning] = field(default_factory=list)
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
            "tastes, set spec.idiosyncratic_tastes = true."
        )
        found.notes.append(assumption)
        found.diagnostics["assumes_no_idiosyncratic_tastes"] = assumption
    if np.isnan(test.p_value):
        found.notes.append(
            "There is no test for idiosyncratic tastes, as none of its moments vary."
        )
    elif test.p_value < LEVEL:
        warning = kinds.OMITTED_TASTES(
            statistic=test.statistic,
            p_value=p_value_phrase(test.p_value),
            terms=listing(terms, 8),
            has_terms=bool(terms),
            has_salary=design.salary is not None,
            has_spreads=len(design.layout.random_terms) > 0,
        )
        found.warnings.append(warning)
    return found


def findings_with_tastes(design: Design, fitted: SandwichDistribution) -> TasteFindings:
    """The profile of the tastes' spread, and a warning if the data do not bound it."""
    ridge = None if fitted.inference is None else fitted.inference.ridge
    if ridge is None:
        return TasteFindings()
    is_idiosyncratic = design.layout.blocks.flags("idiosyncratic_sd")
    rest = [fitted.space.utility_scale(values * ~is_idiosyncratic) for values in ridge.parameters]
    profile = {
        "sd": ridge.parameters[:, is_idiosyncratic][:, 0] / rest,
        "statistic": ridge.z,
        "p_value": 2 * ndtr(-np.abs(ridge.z)),
    }
    found = TasteFindings({"idiosyncratic_profile": pd.DataFrame(profile)})
    if ridge.z[-1] < NORMAL_95 and not ridge.ends[1]:
        found.warnings.append(kinds.UNBOUNDED_TASTES())
    return found
