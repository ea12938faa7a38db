"""How often the access model's default intervals hold the truth when people and physicians recur.

The first designs are those of tests/access/panel.py. The others are from access_shocks.py, and show
how much of a miss is bias. Those "with indicators" follow the advice of the warning about that.
"""

import pandas as pd

from benchmarks.accuracy import access_shocks, studies
from medmatch_dist.access import Estimate, Problem, Spec
from tests.access import panel

PANELS = {
    "90% stay": {},
    "nobody stays": {"stay": 0.0},
    "half stay": {"stay": 0.5},
    "two years": {"years": 2},
    "a reform": {"reform": True},
    "open places last longer": {"stay": 0.5, "places_stay": 0.9},
}
SHOCKED = [*access_shocks.SHOCKS, "physicians, with indicators", "types, with indicators"]
WITH_INDICATORS = {
    "physicians": ("need + hours + C(physician)", "need + C(physician)"),
    "types": ("quality + hours + C(type)", "young + C(type)"),
}


def shocked(design, seed):
    shocks, _, advice = design.partition(", ")
    spec, truth = access_shocks.SPEC, access_shocks.TRUTH
    if advice:
        patient, physician = WITH_INDICATORS[shocks]
        spec = Spec(patient_utility=patient, physician_utility=physician)
        sides = {"patient": patient, "physician": physician}
        truth = {k: v for k, v in truth.items() if k.split(":")[1] in sides[k.split(":")[0]]}
    tables = access_shocks.shocked_tables(seed, shocks)
    return Problem(**tables, spec=spec, estimate=Estimate(starts=3)).fit(serial=True), truth


def one_data_set(design, seed):
    if design in PANELS:
        result = panel.fit(panel.tables(seed + 1000 * list(PANELS).index(design), **PANELS[design]))
        truth = panel.TRUTH | (panel.REFORM if "reform" in design else {})
    else:
        result, truth = shocked(design, seed)
    yield studies.intervals(
        "parameters" if design in PANELS else "shocked", result.parameters, truth
    )
    errors = result.tables["standard_errors"].set_index("name")
    rows = studies.intervals("", result.parameters.assign(std_error=errors.sandwich), truth)
    row = {
        "covered": rows.covered.mean(),
        "width": (errors.sandwich / result.parameters.std_error).mean(),
    }
    yield pd.DataFrame([row]).assign(kind="by the sandwich", name="parameters")
    yield studies.rates(
        "method", {m: result.diagnostics["standard_errors"] == m for m in ("panel", "two_way")}
    )
    yield studies.warnings(result)


if __name__ == "__main__":
    designs = [*PANELS, *SHOCKED]
    studies.main(
        __doc__, designs, one_data_set, ["parameters", "shocked"], "runs/access-panels.csv"
    )
