"""Dropping incomplete rows equals taking them out by hand."""

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.access import example as access
from medmatch_dist.shortage import example as shortage
from tests.codes import the
from tests.match import economy


def blanked(table, column, rows):
    return table.assign(**{column: table[column].mask(table.index.isin(rows))})


def test_match():
    residents, programs = economy.tables(shapes=[(90, 0.85)])
    site = programs.index[programs.program == residents.program[20]]
    holed = blanked(residents, "score", [3, 8]), blanked(programs, "salary", site)
    spec = mm.match.Spec(**economy.SPEC)
    with pytest.raises(mm.InputError, match=r'rows 4, 9: missing value \(2 of .* missing = "drop"'):
        mm.match.Problem(*holed, spec)
    problem = mm.match.Problem(holed[0].assign(unused=np.nan), holed[1], spec, missing="drop")

    seats = programs.program.map(residents.program[[3, 8]].value_counts()).fillna(0)
    people = residents.drop([3, 8]).query("program != @residents.program[20]")
    places = programs.assign(capacity=programs.capacity - seats).drop(site)
    by_hand = mm.match.Problem(people, places, spec)
    assert problem.objective(economy.TRUTH) == by_hand.objective(economy.TRUTH)
    dropped = problem.analyze("describe").tables["dropped"]
    assert dropped.groupby("table").rows.sum().to_dict() == {
        "programs": 1,
        "residents": len(residents) - len(people),
    }
    lost = programs.capacity.sum() - places.capacity.sum()
    assert dropped.capacity_removed.sum() == lost
    assert f" {lost:g} " in the("input-rows-dropped", problem.warnings)


def test_no_error_advises_removing_a_resident_without_her_seat():
    residents, programs = economy.tables(shapes=[(90, 0.85)])
    with pytest.raises(mm.InputError, match="remove the row and lower the capacity of her program"):
        economy.problem((blanked(residents, "resident", [3]), programs))
    with pytest.raises(mm.InputError, match=r'rows\)\. Fill it in, or set missing = "drop"'):
        economy.problem((blanked(residents, "score", [3]), programs))


def test_a_column_with_no_values_drops_nothing(job):
    residents, _ = economy.tables()
    residents.assign(score=None).to_csv(job.parent / "residents.csv", index=False)
    with pytest.raises(mm.InputError, match="would lose its last rows, because score is missing"):
        mm.load_job(job, {"data.missing": "drop"})


def test_access():
    tables, sections, truth = access.make_example("small", 0)[:3]

    def problem(tables, **options):
        spec, columns = mm.access.Spec(**sections["spec"]), sections.get("columns", {})
        return mm.access.Problem(
            **tables, spec=spec, columns=mm.access.Columns(**columns), **options
        )

    patients, physicians, pairs = (tables[name] for name in ("patients", "physicians", "pairs"))
    dropping = problem(
        tables | {"physicians": blanked(physicians, "capacity", [2])}, missing="drop"
    )
    gone = physicians.loc[2]
    theirs = (pairs.market == gone.market) & (pairs.physician == gone.physician)
    lost = patients.merge(pairs[theirs][["market", "type", "matches"]], how="left").matches
    assert lost.sum() > 0
    by_hand = {
        "patients": patients.assign(count=patients["count"] - lost.fillna(0)),
        "physicians": physicians.drop(2),
        "pairs": pairs[~theirs],
    }
    assert dropping.log_likelihood(truth) == problem(tables | by_hand).log_likelihood(truth)


def test_shortage():
    tables, sections, truth = shortage.make_example("paper", 0)[:3]

    def problem(markets, respondents, **options):
        return mm.shortage.Problem(
            markets,
            mm.shortage.Spec(**sections["spec"]),
            respondents=respondents,
            survey=mm.shortage.Survey(**sections["survey"]),
            **options,
        )

    markets, people = tables["markets"], tables["respondents"]
    holed = blanked(markets, "population", [5]), blanked(people, "weight", [0, 1])
    theirs = (people.market == markets.market[5]) & (people.year == markets.year[5])
    by_hand = problem(markets.drop(5), people[~theirs].drop([0, 1]))
    assert problem(*holed, missing="drop").log_likelihood(truth) == by_hand.log_likelihood(truth)
