"""Predicted against observed shares without care (section 7.4, Figure 9)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import Groups, PatientGroups, by_group
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.misses import miss_warnings
from medmatch_dist.access.analyses.shared.smoothing import equal_bins
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import physicians
from medmatch_dist.access.solver.equilibrium import solve
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation
from medmatch_dist.workflow.people import RowGroups, members_by_code


def _unmatched(market: Market, cache: Cache, point: Floats, draw: int) -> Floats:
    odds = Sides.of(market, cache).odds(point)
    return np.concatenate(solve(*odds, market.patients, market.capacity))[None]


class Fit(AtParameters):
    """Compares the predicted share of patients without a physician with the observed share.

    It reports the markets of the estimation and any held-out markets separately. It writes the
    tables `fit` (both shares, by group), `fit_accuracy` (the errors over patient types and over
    physicians) and `fit_bins` (both shares, in bins of the prediction). It follows the paper's
    section 7.4 and Figure 9, and warns if a share misses by more than chance explains.
    """

    title = "Fit"
    captions: ClassVar = {
        "": Caption("The share of patients without a physician."),
        "accuracy": Caption(
            "Errors in each type's share without care and each physician's share of open places, "
            "weighted by size."
        ),
        "bins": Caption("Types in bins of their predicted share without care.", True),
    }

    kind: Literal["fit"] = "fit"
    by: PatientGroups = ()
    bins: int = Field(
        default=20,
        ge=2,
        le=1000,
        description="The number of bins. Each has about as many patients, and types with the same "
        "prediction share a bin.",
    )
    draws: Literal[0] = Field(
        default=0,
        description="This analysis has no intervals, so it takes no draws of the parameters.",
    )

    def plan(self, model: Model) -> Simulation:
        samples = {
            "estimation": model.estimated,
            "held out": [model.markets[n] for n in model.held_out],
        }
        groups = {
            name: Groups(model, of_sample, self.by)
            for name, of_sample in samples.items()
            if of_sample
        }

        def compute(context: AccessContext) -> Findings:
            unmatched_by_market = context.simulate(
                _unmatched, dict.fromkeys(model.markets, ()), context.point[None]
            )
            parts: list[list[pd.DataFrame]] = []
            patients = {name: sum(m.patients.sum() for m in own) for name, own in samples.items()}
            for name, of_sample in groups.items():
                shares, accuracy, bins = self._tables(samples[name], of_sample, unmatched_by_market)
                parts.append([table.assign(sample=name) for table in (shares, accuracy, bins)])
                factor = max(context.result.diagnostics.get("dispersion") or 1.0, 1.0)
                if context.is_estimate and name == "held out":  # the estimate's own error adds this
                    factor *= 1 + patients[name] / patients["estimation"]
                context.warnings += miss_warnings(name, shares, bins, factor)
            tables = [pd.concat(same, ignore_index=True) for same in zip(*parts, strict=True)]
            figure = {
                "kind": "points",
                "table": "bins",
                "x": "predicted",
                "y": "observed",
                "group": "sample",
                "diagonal": True,
                "caption": "The share without care, in bins of patient types.",
            }
            ordered = [table[["sample", *table.columns[:-1]]] for table in tables]
            findings = Findings(dict(zip(self.captions, ordered, strict=True)), [figure])
            for name, of_sample in groups.items():
                codes = self._bins(samples[name], unmatched_by_market)
                _add_people(findings, name, of_sample, codes, model, samples[name])
            return findings

        return Simulation(compute)

    def _bins(self, markets: list[Market], unmatched_by_market: dict[str, Floats]) -> Ints:
        """Each type's bin, by its predicted share without a physician."""
        patients = np.concatenate([m.patients for m in markets])
        unmatched = [unmatched_by_market[m.name][0][: len(m.patients)] for m in markets]
        return equal_bins(np.concatenate(unmatched) / patients, patients, self.bins)

    def _tables(
        self, markets: list[Market], groups: Groups, unmatched_by_market: dict[str, Floats]
    ) -> list[pd.DataFrame]:
        """The tables of shares, of accuracy and of bins, for one sample of markets."""
        # Each array has three rows: the size, the observed unmatched, and the predicted unmatched.
        types, physicians = {}, []
        for m in markets:
            unmatched, unfilled = np.split(unmatched_by_market[m.name][0], [len(m.patients)])
            types[m.name] = np.array([m.patients, m.patients - m.matches.sum(axis=1), unmatched])
            physicians.append(np.array([m.capacity, m.capacity - m.matches.sum(axis=0), unfilled]))
        sums = groups.total({name: by_group(groups.codes[name], x) for name, x in types.items()})
        shares = groups.frame.assign(observed=sums[1] / sums[0], predicted=sums[2] / sums[0])
        all_types = np.hstack(list(types.values()))
        accuracy = pd.DataFrame(
            [
                _accuracy("patient types", *all_types),
                _accuracy("physicians", *np.hstack(physicians)),
            ]
        )
        size, observed, predicted = by_group(self._bins(markets, unmatched_by_market), all_types)
        bins = {"patients": size, "predicted": predicted / size, "observed": observed / size}
        return [shares, accuracy, pd.DataFrame(bins)]


def _add_people(
    findings: Findings, sample: str, groups: Groups, bins: Ints, model: Model, markets: list[Market]
) -> None:
    """Say who is behind one sample's rows of the three tables."""
    rows = {k: np.flatnonzero(table["sample"] == sample) for k, table in findings.tables.items()}
    patients, members = groups.patients, groups.members(findings.tables[""].iloc[rows[""]])
    doctors = model.sample.physician_rows_of([market.name for market in markets])
    people = {
        "": [patients.with_care(members, rows=rows[""])],
        "accuracy": [
            patients.with_care(
                [patients.everyone] * 2, rows=rows["accuracy"], spreads=("rmse", "r_squared")
            ),
            RowGroups(physicians(model, doctors), [doctors >= 0], rows=rows["accuracy"][1:]),
        ],
        "bins": [
            patients.with_care([k for k in members_by_code(bins) if len(k)], rows=rows["bins"])
        ],
    }
    for suffix, own in people.items():
        findings.add_people(suffix, *own)


def _accuracy(unit: str, size: Floats, observed: Floats, predicted: Floats) -> dict[str, object]:
    error = np.average(((predicted - observed) / size) ** 2, weights=size)
    spread = np.average((observed / size - observed.sum() / size.sum()) ** 2, weights=size)
    return {
        "unit": unit,
        "count": len(size),
        "bias": (predicted - observed).sum() / size.sum(),
        "rmse": np.sqrt(error),
        "r_squared": 1 - error / spread if spread > 0 else np.nan,
    }
