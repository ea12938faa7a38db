"""Comorbidities from the previous year's diagnoses (appendix A.2, Table 7)."""

from typing import Literal

import numpy as np
from pydantic import Field

from medmatch_dist.access.records.diagnoses import read_diagnoses
from medmatch_dist.access.records.step import Records, RecordsStep
from medmatch_dist.access.warning_kinds import data as kinds

# Brusselaers and Lagergren's (2017) ICD-9 codes, and then Ontario's. A code with a letter is
# followed by the ICD-9-CM code for the same condition.
_CODES = {
    "mi": ("410 412", "410 412"),
    "chf": ("402 425 428 429", "402 428 429"),
    "pvd": ("440-447 785E 7854 V43D V434", "440 441 443 446 447"),
    "cd": ("362C 36234 430-438", "432 435-437"),
    "dem": ("290 294", "290"),
    "cpd": ("416 490-496 500-505 506D 5064", "491-494 496 501 502"),
    "rhe": ("710-714 725", "710-712 714"),
    "ld": ("070 456A 456B 456C 4560-4562 571-573", "070 571 573"),
    "dm": ("250", "250"),
    "ren": ("403 404 580-586 588 V420 V451", "403 580 581 584 585"),
    "mt": ("196-199", "196-199"),
    "mal": ("140-172 174-195 200-208", "140-172 174-195 200-208"),
}


def _prefixes(codes: str) -> tuple[str, ...]:
    """The codes in a list such as "410 440-447", with each range written out."""
    found = []
    for code in codes.split():
        first, _, last = code.partition("-")
        found += [str(k) for k in range(int(first), int(last) + 1)] if last else [code]
    return tuple(found)


class Charlson(RecordsStep):
    """Flags the people who had one of Charlson's comorbidities in the previous year's claims.

    It adds a column of zeros and ones to `people` for each condition: `mi`, `chf`, `pvd`, `cd`,
    `dem`, `cpd`, `rhe`, `ld`, `dm`, `ren`, `mt` and `mal`. The column `comorbid` is 1 for a person
    who has any. The flags are missing in a year that follows a year with no claims at all, such as
    the first. The lists of codes are the paper's Table 7.
    """

    kind: Literal["charlson"] = "charlson"
    diagnosis: str = Field(
        default="diagnosis",
        description="The claims' column that holds one diagnosis code, with or without its dot.",
    )
    codes: Literal["icd9", "ohip"] = Field(
        default="icd9",
        description='The list of codes to use: `"icd9"` for ICD-9, or `"ohip"` for the three-digit '
        "codes of Ontario's health insurance plan.",
    )

    def apply(self, records: Records) -> None:
        people, visits = records["people"], records["visits"]
        rows = records.rows_of("people", records.columns.person, visits, lag=1)
        codes = read_diagnoses(visits, self.diagnosis)
        is_doubtful = np.zeros(len(codes.readings), dtype=bool)
        is_known = np.isin(records.years(people) - 1, records.years(visits))
        flags = np.zeros((len(_CODES), len(people)))
        for row, (icd9, ohip) in zip(flags, _CODES.values(), strict=True):
            prefixes = _prefixes(ohip if self.codes == "ohip" else icd9)
            verdicts = [[code.startswith(prefixes) for code in each] for each in codes.readings]
            is_doubtful |= [len(set(each)) > 1 for each in verdicts]
            has = np.array([any(each[:1]) for each in verdicts])[codes.rows]
            row[rows[has & (rows >= 0)]] = 1
        if not flags.any():
            problem = "no Charlson code in any year before another. Give ICD-9 codes such as 250.0."
            raise visits.error(self.diagnosis, np.ones(len(visits), dtype=bool), problem)
        for name, row in zip([*_CODES, "comorbid"], [*flags, flags.max(axis=0)], strict=True):
            records.add("people", name, np.where(is_known, row, np.nan))
        records.count_people("person-years with a comorbidity", flags.max(axis=0) > 0)
        records.count_people("person-years after a year without claims, left missing", ~is_known)
        place = f"{visits.source}, column {self.diagnosis!r}"
        if doubtful := int((is_doubtful[codes.rows] & (rows >= 0)).sum()):
            records.count("claims whose diagnosis may have lost a zero that matters", doubtful)
            records.warnings.append(kinds.DIAGNOSIS_LOST_ZERO(column=place, count=doubtful))
        if foreign := int(codes.is_foreign[codes.rows].sum()):
            records.count("claims whose diagnosis is no ICD-9 code", foreign)
            records.warnings.append(kinds.NOT_ICD9(column=place, count=foreign))
