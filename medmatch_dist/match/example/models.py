"""The examples' true models: a ``[spec]`` and its parameters, for each size and feature."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

DISTANCE = "log1p(distance(lat, lon, home_lat, home_lon))"
IDIOSYNCRATIC = "taste_sd:idiosyncratic"


class TrueModel(NamedTuple):
    """One size of example: the programs in each market, the number of states, and the model."""

    programs: tuple[int, ...]
    states: int
    spec: dict[str, Any]
    truth: dict[str, float]


_SHARED_SPEC = {
    "human_capital_sd_by": "degree",
    "human_capital_sd_reference": "md",
    "positive": "log_nih",
    "relative_to": "log(beds)",
    "salary": "salary",
    "salary_unit": 10000,
}
_SIZES = {
    "small": TrueModel(
        programs=(130, 150, 170, 190),
        states=12,
        spec={
            "human_capital": "log_nih + mcat + C(degree, ref='md')",
            "utility": "salary + log(beds) + rural + rural:rural_born + same(state, birth_state)",
            "random_coefficients": ["log(beds)"],
            **_SHARED_SPEC,
        },
        truth={
            "human_capital:log_nih": 0.5,
            "human_capital:mcat": 0.25,
            "human_capital:C(degree)[T.do]": -0.5,
            "human_capital:C(degree)[T.foreign]": -1.2,
            "human_capital_sd:do": 0.8,
            "human_capital_sd:foreign": 1.6,
            "utility:salary": 2.5,
            "utility:log(beds)": 1.5,
            "utility:rural": -0.8,
            "utility:rural:rural_born": 1.0,
            "utility:same(state, birth_state)": 1.0,
            "taste_sd:log(beds)": 1.0,
        },
    ),
    # Column 2 of the online appendix's Table D.1. It does not print the four marked values.
    "paper": TrueModel(
        programs=(436, 434, 431, 430, 428, 427, 427, 428),
        states=50,
        spec={
            "human_capital": "log_nih + mcat + us_born_foreign + C(degree, ref='md')",
            "utility": (
                "salary + log(beds) + log_nih_major + log_nih_minor + no_nih_major + no_nih_minor"
                " + case_mix + wage_index + rent + rural + university + community_university"
                " + rural:rural_born + same(state, school_state) + same(state, birth_state)"
            ),
            "random_coefficients": ["log(beds)", "log_nih_major", "case_mix"],
            **_SHARED_SPEC,
        },
        truth={
            "human_capital:log_nih": 0.1153,
            "human_capital:mcat": 0.0814,
            "human_capital:us_born_foreign": 0.1503,
            "human_capital:C(degree)[T.do]": -0.7,  # ours
            "human_capital:C(degree)[T.foreign]": -2.5,  # ours
            "human_capital_sd:do": 0.8845,
            "human_capital_sd:foreign": 3.6190,
            "utility:salary": 2.3099,
            "utility:log(beds)": 2.5652,
            "utility:log_nih_major": 0.0876,
            "utility:log_nih_minor": 1.0351,
            "utility:no_nih_major": -0.5,  # ours
            "utility:no_nih_minor": -1.0,  # ours
            "utility:case_mix": 4.9815,
            "utility:wage_index": -5.5213,
            "utility:rent": 5.9901,
            "utility:rural": 1.6925,
            "utility:university": 3.6464,
            "utility:community_university": -1.1552,
            "utility:rural:rural_born": 0.2746,
            "utility:same(state, school_state)": 2.2682,
            "utility:same(state, birth_state)": 1.4650,
            "taste_sd:log(beds)": 4.1294,
            "taste_sd:log_nih_major": 0.9814,
            "taste_sd:case_mix": 4.6807,
        },
    ),
}
# Column 4 of the long appendix's Table B.1, where it differs from the example above.
_PAPER_INSTRUMENTED = {
    "human_capital:log_nih": 0.1191,
    "human_capital:mcat": 0.0797,
    "human_capital:us_born_foreign": 0.2083,
    "human_capital_sd:do": 0.9321,
    "human_capital_sd:foreign": 3.5549,
    "utility:salary": 0.4983,
    "utility:log(beds)": 1.6392,
    "utility:log_nih_major": -0.0474,
    "utility:log_nih_minor": 1.3589,
    "utility:case_mix": 7.9283,
    "utility:wage_index": -5.1235,
    "utility:rent": 7.1745,
    "utility:rural": 1.2727,
    "utility:university": 3.6610,
    "utility:community_university": -1.7033,
    "utility:rural:rural_born": 0.2484,
    "utility:same(state, school_state)": 2.2592,
    "utility:same(state, birth_state)": 1.4643,
    "taste_sd:log(beds)": 3.8453,
    "taste_sd:log_nih_major": 1.1229,
    "taste_sd:case_mix": 3.2150,
    "utility:rate": -0.0966,
    "utility:control(salary)": 2.4889,
}
_INSTRUMENTED = {"small": {"utility:control(salary)": 2.5}, "paper": _PAPER_INSTRUMENTED}


def true_model(size: str, endogenous: bool, features: Collection[str]) -> TrueModel:
    """Return the model of one example. It lacks ``outside:Intercept``, which the tables decide."""
    chosen = _SIZES[size]
    spec, truth = dict(chosen.spec), dict(chosen.truth)

    def remove(start: str) -> None:
        for name in [name for name in truth if name.startswith(start)]:
            del truth[name]

    if "distance" in features:
        spec["utility"] += f" + {DISTANCE}"
        truth[f"utility:{DISTANCE}"] = -0.3
    if endogenous:
        truth |= _INSTRUMENTED[size]
        if "utility:rate" in truth:
            spec["utility"] += " + rate"
        spec["instruments"] = ["competitor_rate"]
    if "outside_option" in features or "priority" in features:
        # Against an outside option, a random taste for log(beds) would multiply that term's whole
        # level, and alone decide who stays out. The logit of an observed order has no such tastes.
        del spec["random_coefficients"]
        remove("taste_sd")
    if "priority" in features:
        for key in "human_capital", "human_capital_sd_by", "human_capital_sd_reference", "positive":
            del spec[key]
        spec["priority"] = "rank"
        truth |= {IDIOSYNCRATIC: float(np.pi / np.sqrt(6)), "program_sd:unobserved": 1.0}
    elif "idiosyncratic_tastes" in features:
        spec["idiosyncratic_tastes"] = True
        truth[IDIOSYNCRATIC] = 0.7
    if "outside_option" in features:
        spec["outside_option"] = "other_offer"
        truth["outside:other_offer"] = 1.5
    return chosen._replace(spec=spec, truth=truth)
