"""`fit` warns when the shares without care are not those that the model predicts."""

import pandas as pd

from medmatch_dist.access import Estimate, Problem, Spec
from medmatch_dist.access.analyses.shared.misses import miss_warnings
from medmatch_dist.access.example import make_example


def test_only_the_market_whose_capacities_are_wrong_is_warned_of():
    tables, sections, truth = make_example("small", 0)

    def warnings(factor):
        doctors = tables["physicians"]
        is_held_out = (doctors.market == doctors.market.iloc[-1]).to_numpy()
        wrong = doctors.assign(
            capacity=doctors.capacity.mask(is_held_out, doctors.capacity * factor)
        )
        problem = Problem(
            **tables | {"physicians": wrong},
            spec=Spec(**sections["spec"]),
            estimate=Estimate(holdout=[doctors.market.iloc[-1]]),
        )
        return problem.analyze("fit", truth, by=["area"], serial=True).analyses["fit"]["warnings"]

    assert warnings(1) == []
    (warning,) = warnings(2)
    assert warning.code == "access-poor-fit" and "(held out)" in warning and "the group " in warning


def test_a_gap_must_be_both_clear_and_large():
    def warns(patients, observed, predicted, factor=1.0):
        row = {"patients": [patients], "observed": observed, "predicted": predicted}
        table = pd.DataFrame(row | {"group": "all"})
        return any(miss_warnings("estimation", table, table, factor))

    assert warns(10_000, 0.33, 0.3) and not warns(10_000, 0.33, 0.3, factor=9)
    assert not warns(10**7, 0.31, 0.3)
    assert not warns(10, 0.1, 0.002)  # 7 standard deviations, but one case in 50
