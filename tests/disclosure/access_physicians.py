"""An access job's figures about physicians, and those of the steps that read claims."""


class Physicians:
    def __init__(self, ledger):
        self.ledger, self.years = ledger, ledger.where(what="physician-year")

    def persons(self, years):
        """The cells that count these physician-years' physicians once each."""
        cells = self.ledger.cells
        if cells["year"][years].nunique() <= 1:
            return years
        ids = cells["doctor_physician"]
        return self.ledger.where(what="physician") & ids.isin(ids[years]).to_numpy()

    def described(self, row, years):
        row.about(self.persons(years), "physicians").count("count", years)

    def density(self, name):
        for row in self.ledger.rows(f"{name}_density"):
            row.window("physicians", "density")

    def physician_summary(self, name, keys, markets):
        ledger = self.ledger
        for row in ledger.rows(name):
            group = markets & ledger.named(row["group"], "doctor_")
            years = self.years & group
            if level := row["level"]:
                value = {"no": 0, "yes": 1}.get(level, level)
                some = years & ledger.where(**{f"doctor_{row['variable']}": value})
                self.described(row, some)
                row.share("mean", some, years)
                continue
            self.described(row, years)
            if row["variable"] == "panel size":
                row.tally("mean", group & ledger.where(what="matched"), per=years)
                ledger.figures[-1].group = row.group
            elif row["variable"] != "physician-years":
                row.mean("mean", row["variable"], years)
        self.density(name)

    def tastes(self, name, keys, markets):
        for row in self.ledger.rows(name):
            years = self.years & markets & self.ledger.named(row["group"], "doctor_")
            self.described(row, years)
            row.mean("mean", "taste", years)
        self.density(name)

    def panel_regressions(self, name, keys, markets):
        ledger = self.ledger
        is_empty = self.years & (ledger.cells["panel"] == 0).to_numpy()
        fails = self.years & ledger.where(doctor_woman=0) & ("where" in keys)
        for row in ledger.rows(name):
            row.about(self.years & ~is_empty & ~fails, "observations")
        ledger.sentence("# physician-years have no patients", is_empty)
        ledger.sentence("# physician-years fail the condition", fails)

    def payment(self):
        ledger = self.ledger
        for row in ledger.rows("payment_tastes"):
            years = self.years & ledger.where(doctor_payment_model=row["payment_model"])
            row.about(years, "count").mean("mean", "taste", years)
        ledger.no_people("payment_choice", "payment_penalties")


def read_claims(ledger):
    matched, crossing, lost, unmatched = (
        ledger.where(what=what) for what in ("matched", "crossing", "lost", "unmatched")
    )
    seen = matched | crossing
    steps = {
        "person-years with a claim": seen | lost,
        "person-years with no usable location, left out": lost,
        "people added": unmatched,
        "person-years matched": seen,
        "person-years in the regression": seen,
        "people matched in another market, left out": crossing,
    }
    for row in ledger.rows("preparation"):
        if row["what"] in steps:
            row.about(steps[row["what"]], "count")
        elif row["what"] == "claims of those person-years, left out":
            row.about(lost)
        else:
            counts_people = row["what"].startswith(("people", "person-years", "physician-years"))
            assert not (counts_people and row["count"]), f"The audit has no cells for {row.label}."
    for row in ledger.rows("connections"):
        ends = ledger.where(region=row["region"]) | ledger.where(doctor_region=row["region"])
        row.about(seen & ends, "matches").neutral("locations", "in_sample")
        row.share("in_market", matched & ends, seen & ends)
    for row in ledger.rows("payment_rules"):
        years = ledger.where(what="physician-year", doctor_payment_model=row["payment_model"])
        row.about(years, "count").neutral("known")
    for row in ledger.rows("expected"):
        row.about(seen, "observations")
    for row in ledger.rows("expected_sample"):
        row.about(seen, "count").extreme("min", "max")
        if row["variable"] == "female":
            women = seen & ledger.where(female=1)
            row.share("mean", women, seen)
            row.share_sd("sd", women, seen)
        else:
            row.mean("mean", row["variable"], seen)
