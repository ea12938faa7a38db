"""What each patient, and each panel, would pay under every payment model (A.5 and appendix B)."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.step import Records, Step
from medmatch_dist.arrays import Flags
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.settings import Finite, MarketNames, Settings

Amount = Annotated[Finite, Field(ge=0)]


class Rates(Settings):
    """One payment model. The defaults are fee for service."""

    section = "prepare.models"

    basket: MarketNames | Literal["all"] = ()
    basket_share: Amount = 1.0
    per_patient: Amount = 0.0
    capitation: Amount = 0.0
    access_bonus: Amount = 0.0
    unrostered_cap: Amount | None = None


class Revenue(Step):
    kind: Literal["revenue"] = "revenue"
    models: dict[str, Rates]
    fee: str = "fee"
    code: str = "code"
    adjustment: str | None = None
    group: str | None = None

    def apply(self, records: Records) -> None:
        people, visits, physicians = records["people"], records["visits"], records["physicians"]
        own, person = records.physicians_of_people(), records.claimants(visits)
        doctor = records.rows_of("physicians", records.columns.physician, visits)
        fees, matched = visits.numbers(self.fee), own >= 0
        is_own = (doctor >= 0) & (doctor == own[person])
        is_inside = is_own
        if self.group is not None:
            groups = pd.Series(physicians.text(self.group)).mask(physicians.missing(self.group))
            codes = np.append(pd.factorize(groups)[0], -1)
            is_inside = is_own | ((codes[doctor] >= 0) & (codes[doctor] == codes[own[person]]))
        factor = np.ones(len(people))
        if self.adjustment is not None:
            factor[matched] = people.take(matched).numbers(self.adjustment)

        def by_physician(rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            return np.bincount(rows[rows >= 0], amounts[rows >= 0], len(physicians))

        elsewhere = np.bincount(person, fees * ~is_inside, len(people))
        for name, rates in self.models.items():
            basket = self._basket(visits, rates)
            paid = fees * np.where(basket, rates.basket_share, 1.0) * is_own
            fixed = factor * (rates.per_patient + rates.capitation)
            direct = np.bincount(person, paid, len(people)) + fixed
            bonus = (rates.access_bonus * rates.capitation * factor - elsewhere) * (
                rates.access_bonus > 0
            )
            records.add(
                "people", f"revenue_{name}", np.where(matched, direct + bonus, np.nan).round(6)
            )
            cap = np.inf if rates.unrostered_cap is None else rates.unrostered_cap
            income = by_physician(own, direct) + np.maximum(by_physician(own, bonus), 0)
            income += by_physician(doctor, fees * ~is_own * ~basket)
            income += np.minimum(by_physician(doctor, fees * ~is_own * basket), cap)
            records.add("physicians", f"income_{name}", income.round(6))
            records.count(f"claims in the basket of {name}", basket.sum())

    def _basket(self, visits: Table, rates: Rates) -> Flags:
        if rates.basket == "all" or not rates.basket:
            return np.full(len(visits), rates.basket == "all")
        found = np.isin(visits.labels(self.code), [as_label(code) for code in rates.basket])
        if not found.any():
            problem = f"no claim has a code of the basket, such as {rates.basket[0]!r}. Check it."
            raise visits.error(self.code, ~found, problem)
        return found
