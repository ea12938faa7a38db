"""A market that Stata stores as a date is shown as one, and keeps its random draws."""

import pandas as pd

import medmatch_dist as mm
from tests.match import economy


def test_dates_are_shown_and_change_no_number(job):
    residents, programs = economy.tables()
    days = dict(zip(sorted(set(programs.market)), [18263, 18628], strict=True))
    found = {}
    for dates in None, {"market": "td"}:
        for role, table in ("residents", residents), ("programs", programs):
            market = table.market.map(days)
            if dates:
                market = pd.to_datetime(market, unit="D", origin="1960-01-01")
            table.assign(market=market).to_stata(job.parent / f"{role}.dta", convert_dates=dates)
        keys = {f"data.{role}": f"{role}.dta" for role in ("residents", "programs")}
        problem = mm.load_job(job, keys).problem
        result = problem.analyze("fit", economy.TRUTH, draws=2, serial=True)
        found[bool(dates)] = problem.objective(economy.TRUTH, draws=2)
    assert found[True] == found[False]
    shown = [table.market for table in result.tables.values() if "market" in table]
    assert len(shown) > 1
    for names in problem.markets.index, *shown:
        assert set(names) == {"2010-01-01", "2011-01-01"}
