"""A parameter at its bound has no standard error, in any table."""

import pytest

from medmatch_dist.match import Estimate, Problem, Spec
from tests.match.analyses.fit_markets import tables


@pytest.mark.parametrize("name", ["utility:size", "utility:salary", "program_sd:unobserved"])
def test_no_table_gives_an_error_for_a_parameter_at_its_bound(name):
    residents, programs = (table.query("market == 0") for table in tables(0, priority=True))
    spec = Spec(priority="rank", utility="salary + size + rural:born", salary="salary")
    problem = Problem(residents, programs, spec, estimate=Estimate(bounds={name: (0.01, 0.2)}))
    result = problem.analyze("bootstrap", problem.fit(serial=True), replicates=4, serial=True)
    assert result.parameters.status[name] == "at bound" and result.covariance[name].isna().all()
    free = result.parameters.query("status != 'fixed'")
    assert free.index[free.std_error.isna()].tolist() == [name]
    for table in result.tables["ratios"], result.tables["willingness_to_pay"]:
        involved = (table["name"] == name) | (table.relative_to == name)
        assert table[["std_error", "lower", "upper"]].isna().eq(involved, axis=0).all(axis=None)
    assert result.tables["bootstrap"].query("name == @name").std_error.isna().all()
