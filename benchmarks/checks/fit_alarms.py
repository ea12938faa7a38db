"""How often the match model's `fit` warns, when the model is right and when it is wrong.

Each design of `tests/match/analyses/fit_markets.py` is estimated on one synthetic data set for each
seed. `fit` then judges the two markets of the estimation and the one that is held out.
"""

import argparse

import pandas as pd

from tests.match.analyses.fit_markets import problem, warned_samples

RIGHT = {
    "moments, two steps": {"two_step": True},
    "moments": {},
    "moments, long tails": {"tails": True},
    "moments, no standard errors": {"errors": False},
    "order": {"priority": True},
    "order, long tails, few unmatched": {"priority": True, "tails": True, "outside": True},
}
WRONG = {
    "moments, closed programs": {"wrong": "closed"},
    "moments, other tastes held out": {"wrong": "shifted"},
    "order, closed programs": {"priority": True, "wrong": "closed"},
    "order, other tastes held out": {"priority": True, "wrong": "shifted"},
}
KEYS = {"default": {}, "10 draws": {"draws": 10}, "100 bins": {"bins": 100}}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--right", type=int, default=40, help="data sets for each true model")
    parser.add_argument("--wrong", type=int, default=8, help="data sets for each false one")
    parser.add_argument("--only", nargs="+", choices=[*RIGHT, *WRONG], help="the designs to run")
    arguments = parser.parse_args()
    for designs, count in (RIGHT, arguments.right), (WRONG, arguments.wrong):
        for name, design in designs.items():
            if arguments.only and name not in arguments.only:
                continue
            rows = []
            for seed in range(count):
                estimated = problem(seed, **design)
                result = estimated.fit(serial=True)
                for label, keys in KEYS.items():
                    warned = warned_samples(estimated.analyze("fit", result, serial=True, **keys))
                    rows += [(label, s, s in warned) for s in ("in sample", "held out")]
            table = pd.DataFrame(rows, columns=["keys", "sample", "warned"])
            counts = table.pivot_table("warned", "keys", "sample", aggfunc="sum", sort=False)
            print(f"\n{name}: warnings in {count} data sets\n{counts}", flush=True)


if __name__ == "__main__":
    main()
