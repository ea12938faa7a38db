"""Released folders of random jobs give nothing small away, and hide little else.

`benchmarks/checks/disclosure.py` runs more seeds, and prints every leak.
"""

from collections import Counter
from functools import cache

import pytest

from medmatch_dist.access.analyses import ANALYSES as ACCESS
from medmatch_dist.match.analyses import ANALYSES as MATCH
from medmatch_dist.shortage.analyses import ANALYSES as SHORTAGE
from tests.disclosure.audit import find_leaks, hidden_beyond, outside_densities, small_rows
from tests.disclosure.jobs import FAMILIES, drafted, released
from tests.disclosure.release import Release

released = cache(released)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# Between them these have logs, estimates, given parameters, and markets without the unmatched.
SEEDS = {"shortage": (0, 2), "access": (0, 2), "claims": (0,), "moments": (0,), "priority": (0, 3)}
JOBS = [(family, seed) for family, seeds in SEEDS.items() for seed in seeds]
JOBS[1:] = [slow(*job) for job in JOBS[1:]]


@cache
def leaks_of(family, seed):
    _, ledger, release, _ = released(family, seed)
    return find_leaks(ledger, release)


def listed(leaks):
    return "\n".join([f"{len(leaks)} leaks, such as:", *(leak.describe() for leak in leaks[:5])])


@pytest.mark.parametrize("family, seed", JOBS)
def test_the_audit_reads_every_table_and_has_small_cells_to_protect(family, seed):
    _, ledger, _, unread = released(family, seed)
    ledger.check()
    assert not unread, "Say what these hold, in the model's figures under tests/disclosure."
    assert small_rows(ledger)


@pytest.mark.parametrize("family, seed", JOBS)
def test_no_hidden_figure_can_be_worked_out(family, seed):
    leaks = [leak for leak in leaks_of(family, seed) if leak.kind != "difference"]
    assert not leaks, listed(leaks)


@pytest.mark.parametrize("family, seed", JOBS)
def test_no_small_count_is_the_difference_of_released_ones(family, seed):
    leaks = [leak for leak in leaks_of(family, seed) if leak.kind == "difference"]
    assert not leaks, listed(leaks)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_most_other_figures_are_released(family):
    others, hidden = Counter(), Counter()
    for seed in SEEDS[family]:
        _, ledger, release, _ = released(family, seed)
        for total, counts in zip((others, hidden), hidden_beyond(ledger, release), strict=True):
            total.update(counts)
    assert outside_densities(hidden) < outside_densities(others) / 4, hidden


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_audit_passes_an_empty_folder_and_fails_one_with_only_small_rows_blank(family):
    _, ledger, release, _ = released(family, 0)
    assert find_leaks(ledger, Release(ledger.tables, {})) == []
    tables = {name: table.reset_index(drop=True) for name, table in ledger.tables.items()}
    for name, row in small_rows(ledger):
        if name in tables:
            tables[name] = tables[name].drop(index=row)
    texts = {name: table.astype(str) for name, table in tables.items()}
    found = find_leaks(ledger, Release(ledger.tables, texts, release.prose))
    assert "pinned" in {leak.kind for leak in found}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["shortage", "access", "claims", "moments"])
def test_a_job_without_small_cells_hides_only_extremes_and_thin_parts(family):
    _, ledger, release, _ = released(family, 0, clean=True)
    assert not small_rows(ledger)
    # Each point of a density that is shown has its count blank, and nothing else.
    rows = (row for rows in ledger.read.values() for row in rows)
    points = Counter(r.table for r in rows if r.table.endswith("_density") and not r.is_thin)
    assert hidden_beyond(ledger, release)[1] == points
    leaks = find_leaks(ledger, release)
    assert not leaks, listed(leaks)


@pytest.mark.parametrize("model", ["shortage", "access", "match"])
def test_every_analysis_is_audited(model):
    jobs = (drafted(family, 0).job for family in FAMILIES)
    analyses = {"shortage": SHORTAGE, "access": ACCESS, "match": MATCH}[model]
    kinds = {keys["kind"] for job in jobs if job["model"] == model for keys in job["analysis"]}
    assert kinds == {analysis.model_fields["kind"].default for analysis in analyses}
