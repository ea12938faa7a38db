"""One location and one payment model for a physician who is in several groups (appendix A.4)."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.proximity import route_lengths, workplaces
from medmatch_dist.access.records.step import Records, RecordsStep
from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.table import as_label
from medmatch_dist.errors import InputError

_OTHER = ""  # stands for every contract that the user's list of models lacks
_RULES = "one model", "not the base model", "kept next year", "share of fees", "in no group"


class MainOffice(RecordsStep):
    """Gives each physician who has no location the office that is nearest to her patients.

    That is the office with the least sum of squared distances to them. An office to which some of
    them have no route ranks after any office to which fewer have none. She also gets that
    location's market from the table `locations`. The step must come after `matches`. It follows the
    paper's appendix A.4.
    """

    kind: Literal["main_office"] = "main_office"
    distance: str = Field(description="The column of the distances table that measures distance.")

    def apply(self, records: Records) -> None:
        physicians, location = records["physicians"], records.location
        records["offices"].ids(location)  # refuses a job that has no offices
        doctor, offices = records.physicians_of_people(), workplaces(records)
        people = {"doctor": doctor, "home": records["people"].ids(location)}
        patients = pd.DataFrame(people).assign(patients=records.weights)[doctor >= 0]
        trips = patients.groupby(["doctor", "home"], as_index=False).sum().merge(offices)
        lengths = route_lengths(
            records,
            records.all_routes or records["distances"],
            self.distance,
            trips["home"].to_numpy(),
            trips["office"].to_numpy(),
        )
        trips["cut_off"] = trips["patients"] * np.isinf(lengths)
        trips["squares"] = trips["patients"] * np.where(np.isinf(lengths), 0.0, lengths) ** 2
        order = ["cut_off", "squares"]
        sums = trips.groupby(["doctor", "office"], as_index=False)[order].sum()
        offices = offices.merge(sums, how="left").fillna(0.0)

        main = np.full(len(physicians), "", dtype=object)
        is_given = np.zeros(len(physicians), dtype=bool)
        if location in physicians:
            main, is_given = physicians.text(location), ~physicians.missing(location)
        offices = offices[~is_given[offices["doctor"]]].sort_values([*order, "office"])
        best = offices.drop_duplicates("doctor")
        main[best["doctor"]] = best["office"]
        tied = offices.merge(best[["doctor", *order]])
        for what, table in ("with several offices", offices), ("with a tie, settled by id", tied):
            records.count(f"physician-years {what}", (table["doctor"].value_counts() > 1).sum())
        records.tables["physicians"] = physicians.assign(location, main)
        records.add_location_columns("physicians", records.columns.market_columns or ("market",))


class PaymentModel(RecordsStep):
    """Gives each physician one payment model a year, from the contracts of her groups.

    It reads the table `offices`, and adds the column `payment_model` to the physicians. If her
    contracts have several models, she gets the only one that is not `base`, or else the only one of
    those that she still has next year. Failing that, her share of revenue from fees decides. The
    table `payment_rules` counts how often each rule decided. It follows the paper's appendix A.4
    and Table 9.
    """

    kind: Literal["payment_model"] = "payment_model"
    contract: str = Field(
        default="contract", description="The column of `offices` that names the group's contract."
    )
    models: dict[str, str] = Field(
        description='The payment model of each contract, as in `{ FFS = "ffs", FHO = "cap" }`.'
    )
    base: str = Field(
        default="ffs",
        description="The payment model of a physician who is in no group. It gives way to any "
        "other model that she has.",
    )
    fee_share: str | None = Field(
        default=None,
        description="The physicians' column that holds the share of her revenue that comes from "
        "fees. If you leave it out, a physician whose contracts do not settle her model is an "
        "error.",
    )
    mostly_fees: str = Field(
        default="effs",
        description="The model that she gets when `fee_share` decides and is at least 0.5.",
    )
    mostly_capitation: str = Field(
        default="cap",
        description="The model that she gets when `fee_share` decides and is below 0.5.",
    )

    def apply(self, records: Records) -> None:
        physicians, column = records["physicians"], records.columns.physician
        held, settled = self._models_held(records), []
        for physician, year in records.index("physicians", column):
            settled.append(
                self._settle(*(held.get((physician, y), set()) for y in (year, year + 1)))
            )
        rules, models = np.array(settled, dtype=object).T
        by_share = rules == "share of fees"
        shares = self._fee_shares(records, by_share)
        models[by_share] = np.where(
            shares[by_share] < 0.5, self.mostly_capitation, self.mostly_fees
        )
        if by_share.any():
            self._check_model("mostly_fees")
            self._check_model("mostly_capitation")
        records.add("physicians", records.columns.payment_model, models)
        if (rules == "in no group").all():
            problem = f"{records['offices'].source} has none of them. Write the ids alike."
            raise physicians.error(column, rules == "in no group", problem)

        outcomes = pd.DataFrame({"rule": pd.Categorical(rules, _RULES), "payment_model": models})
        outcomes["mostly_fees"] = np.where(np.isnan(shares), np.nan, shares >= 0.5)
        report = outcomes.groupby(["rule", "payment_model"], observed=True)["mostly_fees"]
        table = report.agg(count="size", known="count", share_mostly_fees="mean").reset_index()
        records.reports["payment_rules"] = table.astype({"rule": str, "payment_model": str})

    def _models_held(self, records: Records) -> dict[tuple[str, int], set[str]]:
        """The payment models of each physician's groups, by her id and the year."""
        offices = records["offices"]
        self._check_model("base")
        known = {as_label(contract): model for contract, model in self.models.items()}
        models = [known.get(contract, _OTHER) for contract in offices.labels(self.contract)]
        if set(models) == {_OTHER}:
            problem = "prepare.models has none of these contracts. List them there."
            raise offices.error(self.contract, np.ones(len(offices), dtype=bool), problem)
        records.count("offices with a contract that is not listed", models.count(_OTHER))
        held: dict[tuple[str, int], set[str]] = {}
        ids, years = offices.ids(records.columns.physician), records.years(offices)
        for physician, year, model in zip(ids, years, models, strict=True):
            held.setdefault((physician, year), set()).add(model)
        return held

    def _check_model(self, key: str) -> None:
        if (model := getattr(self, key)) not in self.models.values():
            raise InputError(
                f"prepare.{key} is {model!r}, which no contract in prepare.models has. Set it to "
                "one of your payment models."
            )

    def _settle(self, now: set[str], next_year: set[str]) -> tuple[str, str]:
        """The first rule that leaves one known model, and that model."""
        if not now:
            return "in no group", self.base
        alternatives = now - {self.base}
        for rule, left in zip(_RULES, [now, alternatives, alternatives & next_year], strict=False):
            if len(left) == 1 and left != {_OTHER}:
                return rule, min(left)
        return "share of fees", _OTHER

    def _fee_shares(self, records: Records, is_needed: Flags) -> Floats:
        """Each physician's share of revenue from fees, or NaN if unknown and not needed."""
        physicians = records["physicians"]
        shares = np.full(len(physicians), np.nan)
        if self.fee_share is None:
            if is_needed.any():
                problem = "her contracts leave her payment model open. Give prepare.fee_share."
                raise physicians.error(records.columns.physician, is_needed, problem)
            return shares
        if (read := is_needed | ~physicians.missing(self.fee_share)).any():
            shares[read] = physicians.take(read).numbers(self.fee_share)
        if (wrong := (shares < 0) | (shares > 1)).any():
            raise physicians.error(self.fee_share, wrong, "not a share. Give it from 0 to 1.")
        return shares
