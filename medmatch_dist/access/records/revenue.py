"""What each patient, and each panel, would pay under every payment model (A.5 and appendix B)."""

import re
from collections.abc import Iterable
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.step import Records, RecordsStep
from medmatch_dist.access.warning_kinds import data as kinds
from medmatch_dist.arrays import Flags, Labels
from medmatch_dist.data.table import as_code, as_label
from medmatch_dist.errors import listing
from medmatch_dist.settings import Finite, MarketNames, Settings

Amount = Annotated[Finite, Field(ge=0)]


class Rates(Settings):
    """The rates of one payment model. With no keys, the model is fee for service."""

    section = "prepare.models"

    basket: MarketNames | Literal["all"] = Field(
        default=(),
        description='The fee codes that the model pays at `basket_share`, or `"all"` for every '
        "code.",
    )
    basket_share: Amount = Field(
        default=1.0,
        description="The share of the basket's fees that a physician is paid for her own patients. "
        "It can be above 1.",
    )
    per_patient: Amount = Field(
        default=0.0,
        description="A yearly payment for each of her own patients, which does not count towards "
        "the access bonus.",
    )
    capitation: Amount = Field(
        default=0.0,
        description="A yearly payment for each of her own patients, on which the access bonus is "
        "based.",
    )
    access_bonus: Amount = Field(
        default=0.0,
        description="The bonus for a patient, as a share of `capitation`. The fees for that "
        "patient's visits outside the practice are taken off it. A physician's total bonus is "
        "never below 0.",
    )
    unrostered_cap: Amount | None = Field(
        default=None,
        description="The most that she is paid in a year in basket fees for patients who are not "
        "her own. If you leave it out, there is no cap.",
    )


class Revenue(RecordsStep):
    """Works out what each patient, and each physician's whole practice, would pay under each model.

    For each payment model `m`, it adds `revenue_m` to the people who have a physician, and
    `income_m` to the physicians. The step must come after `matches`. It follows the paper's
    appendices A.5 and B.
    """

    kind: Literal["revenue"] = "revenue"
    models: dict[str, Rates] = Field(description="The rates of each payment model, by its name.")
    fee: str = Field(default="fee", description="The claims' column that holds the fee.")
    code: str = Field(default="code", description="The claims' column that holds the fee code.")
    adjustment: str | None = Field(
        default=None,
        description="A people's column that multiplies `per_patient` and `capitation`, as an "
        "adjustment for age and sex does. If you leave it out, everyone brings the same "
        "payments.",
    )
    group: str | None = Field(
        default=None,
        description="The physicians' column that names her practice, for the access bonus. If you "
        "leave it out, each physician is a practice of her own.",
    )

    def apply(self, records: Records) -> None:
        people, visits, physicians = records["people"], records["visits"], records["physicians"]
        physician_row, person = records.physicians_of_people(), records.claimants(visits)
        doctor = records.rows_of("physicians", records.columns.physician, visits)
        fees, matched = visits.numbers(self.fee), physician_row >= 0
        is_own = (doctor >= 0) & (doctor == physician_row[person])
        is_inside = is_own  # whether a visit is to the practice of the person's own physician
        if self.group is not None:
            groups = pd.Series(physicians.text(self.group)).mask(physicians.missing(self.group))
            codes = np.append(pd.factorize(groups)[0], -1)
            visited, own = codes[doctor], codes[physician_row[person]]
            is_inside = is_own | ((visited >= 0) & (visited == own))
        factor = np.ones(len(people))
        if self.adjustment is not None:
            factor[matched] = people.take(matched).numbers(self.adjustment)

        def by_physician(rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            return np.bincount(rows[rows >= 0], amounts[rows >= 0], len(physicians))

        weights = records.weights
        from_others = fees * ~is_own * weights[person]
        elsewhere = np.bincount(person, fees * ~is_inside, len(people))
        for name, rates in self.models.items():
            basket = self._basket(records, name, rates)
            paid = fees * np.where(basket, rates.basket_share, 1.0) * is_own
            fixed = factor * (rates.per_patient + rates.capitation)
            direct = np.bincount(person, paid, len(people)) + fixed
            full_bonus = rates.access_bonus * rates.capitation * factor
            bonus = (full_bonus - elsewhere) * (rates.access_bonus > 0)
            revenue = np.where(matched, direct + bonus, np.nan)
            records.add("people", f"revenue_{name}", revenue.round(6))
            cap = np.inf if rates.unrostered_cap is None else rates.unrostered_cap
            income = by_physician(physician_row, weights * direct)
            income += np.maximum(by_physician(physician_row, weights * bonus), 0)
            income += by_physician(doctor, from_others * ~basket)
            income += np.minimum(by_physician(doctor, from_others * basket), cap)
            records.add("physicians", f"income_{name}", income.round(6))
            records.count_people(f"claims in the basket of {name}", person[basket])

    def _basket(self, records: Records, model: str, rates: Rates) -> Flags:
        """Whether each claim's fee code is in the basket, allowing for zeros lost from numbers."""
        visits = records["visits"]
        if rates.basket == "all" or not rates.basket:
            return np.full(len(visits), rates.basket == "all")
        labels = visits.labels(self.code)
        rows, written, is_number = visits.codes(self.code)
        labels, bare = labels[np.unique(rows, return_index=True)[1]], _without_zeros(written)
        found, is_alike = np.zeros((2, len(written)), dtype=bool)
        guessed, absent = [], 0
        codes = list(dict.fromkeys(map(as_code, rates.basket)))
        for code, bare_code in zip(codes, _without_zeros(codes), strict=True):
            alike, same = bare == bare_code, written == code
            if not same.any():  # a program may have written every 12 as 12.0
                same = labels == as_label(code)
            if (lost := alike & is_number & (written != code)).any():
                guessed.append(code)
            found |= same | lost
            is_alike |= alike
            absent += not (same | lost).any()
        if not found.any():
            problem = f"no claim has a code of the basket, such as {rates.basket[0]!r}. Check it."
            raise visits.error(self.code, ~found[rows], problem)
        source = f"{visits.source}, column {self.code!r}"
        if absent:
            records.count(f"codes in the basket of {model} that no claim has", absent)
        if guessed:
            records.warnings.append(
                kinds.FEE_CODE_LOST_ZEROS(
                    column=source, codes=listing(map(repr, guessed)), payment_model=model
                )
            )
        if (apart := is_alike & ~found).any():
            records.warnings.append(
                kinds.FEE_CODE_NEAR_BASKET(
                    column=source,
                    codes=listing(map(repr, sorted(written[apart]))),
                    payment_model=model,
                )
            )
        return found[rows]


def _without_zeros(codes: Iterable[str]) -> Labels:
    """Codes as numbers would hold them, so 007 and 7.0 agree. Codes with letters are unchanged."""
    plain = re.compile(r"0*(\d+?)(?:[.,](\d*?)0*)?")
    matches = [(code, plain.fullmatch(code)) for code in codes]
    bare = [f"{found[1]}.{found[2] or ''}" if found else code for code, found in matches]
    return np.array(bare, dtype=object)
