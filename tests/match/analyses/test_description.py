"""The descriptive tables and regressions, against statsmodels and pandas."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from medmatch_dist import InputError
from tests.match import economy


@pytest.fixture(scope="module")
def data():
    residents, programs = economy.tables()
    return residents.assign(mcat=residents.score.where(residents.degree == "md")), programs


@pytest.fixture(scope="module")
def problem(data):
    return economy.problem(data, {"salary": "salary"})


@pytest.fixture(scope="module")
def matches(data):
    joined = data[0].merge(data[1])
    return joined.assign(
        cell=joined.groupby(["market", "program"]).ngroup(),
        home=1 * (joined.state == joined.birth_state),
        md=1 * (joined.degree == "md"),
    )


def agrees(table, formula, frame, terms, cluster=None):
    frame = frame.dropna(subset=formula.split(" ~ ")[0].removeprefix("np.log(").removesuffix(")"))
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": frame[cluster].factorize()[0]}}
        if cluster
        else {}
    )
    other = smf.ols(formula, frame).fit(**options)
    np.testing.assert_allclose(table.estimate, other.params[terms])
    np.testing.assert_allclose(table.std_error, other.bse[terms])
    np.testing.assert_allclose(table.r_squared, other.rsquared)
    return (table.observations == other.nobs).all()


def with_peers(frame, column):
    cells = frame.groupby("cell")[column]
    others = cells.transform("count") - frame[column].notna()
    return frame.assign(
        peers=(cells.transform("sum") - frame[column].fillna(0)) / others[others > 0]
    )


def test_tables_1_to_6(problem, data, matches):
    tables = problem.analyze("describe").tables
    summary = tables["describe_summary"].set_index("trait")
    last = data[0].score[data[0].market == "m1"]
    assert summary.loc["score", ["mean", "sd", "last_count", "last_sd"]].tolist() == pytest.approx(
        [data[0].score.mean(), data[0].score.std(), len(last), last.std()]
    )
    assert summary["mean"]["(matches)"] == pytest.approx(len(matches) / len(data[1]))
    bandwidth = 2.6 * matches.score.std(ddof=0) * len(matches) ** (-1 / 6)
    assert tables["describe_density"].resident.max() == pytest.approx(
        matches.score.max() + bandwidth
    )
    within = 1 - smf.ols("score ~ C(cell)", matches).fit().rsquared_adj
    assert tables["describe_within"].within_share[0] == pytest.approx(within)

    z, x = ["salary", "np.log(beds)", "rural"], ["score", "md", "rural_born"]
    sorting = tables["describe_sorting"].query("outcome == 'score'")
    assert agrees(sorting, f"score ~ {'+'.join(z)}", matches, [*z, "Intercept"])
    geography = tables["describe_geography"].query("outcome == 'rural'")
    assert agrees(geography, f"rural ~ {'+'.join(x)} + home", matches, [*x, "home", "Intercept"])
    peers, frame = tables["describe_peers"].iloc[:4], with_peers(matches, "score")
    assert agrees(peers, f"peers ~ {'+'.join(x)}", frame, [*x, "Intercept"], "cell")
    wages = "np.log(salary) ~ np.log(beds) + rural"
    assert agrees(tables["describe_wages"], wages, data[1], [*z[1:], "Intercept"], "program")


def test_figure_1_is_a_quartic_kernel_density(problem, matches):
    table = problem.analyze("describe", programs="log(beds)", bandwidth=0.6).tables[
        "describe_density"
    ]
    for row in table.iloc[[500, 900, 1100]].itertuples():
        u = np.array([np.log(matches.beds) - row.program, matches.score - row.resident]) / 0.6
        kernel = np.where(np.abs(u) < 1, 15 / 16 * (1 - u**2) ** 2, 0) / 0.6
        assert row.density == pytest.approx(kernel.prod(axis=0).mean())
    cell = np.diff(table.program.unique())[0] * np.diff(table.resident.unique())[0]
    assert table.density.sum() * cell == pytest.approx(1, abs=0.01)


def test_missing_values_are_refused_unless_dropped_and_then_reported(problem, data, matches):
    with pytest.raises(InputError, match=r"column 'mcat', rows .* missing value"):
        problem.analyze("describe", residents="mcat + degree")
    result = problem.analyze("describe", residents="mcat + rural_born", missing="drop")
    row = result.tables["describe_summary"].set_index("trait").loc["mcat"]
    assert (row["count"], row["mean"]) == (data[0].mcat.count(), pytest.approx(data[0].mcat.mean()))
    assert f"leaves out {matches.mcat.isna().sum()} rows" in result.analyses["describe"]["notes"][0]
    options = {"outcomes": "mcat", "terms": "score", "peers": True, "missing": "drop"}
    table = problem.analyze("regression", cluster=["market", "program"], **options).tables[
        "regression"
    ]
    assert agrees(
        table, "peers ~ score", with_peers(matches, "mcat"), ["score", "Intercept"], "cell"
    )


def test_table_d3_has_a_sample_effects_and_clusters(problem, matches):
    result = problem.analyze(
        "regression",
        outcomes="log(mcat)",
        terms="rural_born + same(state, birth_state)",
        where="rural == 0 and degree == 'md'",
        effects=["market", "program"],
        cluster=["birth_state"],
        residuals_by="birth_state",
    )
    frame, formula = (
        matches.query("rural == 0 and md == 1"),
        "np.log(mcat) ~ rural_born + home + C(cell)",
    )
    assert agrees(
        result.tables["regression"], formula, frame, ["rural_born", "home"], "birth_state"
    )
    residuals = smf.ols(formula, frame).fit().resid.groupby(frame.birth_state).mean()
    np.testing.assert_allclose(result.tables["regression_residuals"].residual, residuals)


def test_a_regression_on_programs_codes_interactions_as_r_does(problem, data):
    options = {
        "rows": "programs",
        "outcomes": "salary",
        "terms": "beds:C(state)",
        "markets": ["m0"],
    }
    table = problem.analyze("regression", **options).tables["regression"]
    terms = [f"beds:C(state)[{state}]" for state in "ABC"]
    frame = data[1].query("market == 'm0'")
    assert agrees(table, "salary ~ beds:C(state)", frame, [*terms, "Intercept"])


def test_table_6_with_a_control_that_some_programs_lack(data):
    programs = data[1].assign(lagged=(data[1].beds + 100 * data[1].salary).mask(data[1].index < 30))
    problem = economy.problem((data[0], programs), {"salary": "salary"})
    wages = problem.analyze("describe", wage_controls="lagged").tables["describe_wages"]
    assert wages.model.unique().tolist() == ["no instruments", "no instruments, with controls"]
    terms = ["np.log(beds)", "rural", "lagged"]
    table, formula = wages[wages.model.str.endswith("controls")], " + ".join(terms)
    known = programs.dropna()
    assert agrees(table, f"np.log(salary) ~ {formula}", known, [*terms, "Intercept"], "program")


def test_the_density_counts_the_matches_behind_each_point(problem, matches):
    table = problem.analyze("describe", bandwidth=0.6).tables["describe_density"]
    near = (np.abs(table.program.to_numpy()[:, None] - matches.salary.to_numpy()) < 0.6 - 1e-9) & (
        np.abs(table.resident.to_numpy()[:, None] - matches.score.to_numpy()) < 0.6 - 1e-9
    )
    np.testing.assert_array_equal(table.matches, near.sum(axis=1))


def test_residuals_are_mapped_at_the_centre_of_each_group(data):
    """Each state's programs lie on both sides of the date line."""
    programs = data[1].assign(lat=data[1].beds / data[1].beds.max())
    programs["lon"] = np.where(programs.groupby("state").cumcount() % 2, 179.0, -179.0)
    keys = {"rows": "programs", "outcomes": "salary", "terms": "rural", "residuals_by": "state"}
    found = economy.problem((data[0], programs)).analyze("regression", **keys).tables
    by_state = programs.assign(e=smf.ols("salary ~ rural", programs).fit().resid).groupby("state")
    points = found["regression_map"]
    np.testing.assert_allclose(points[["residual", "latitude"]], by_state[["e", "lat"]].mean())
    assert (points.longitude.abs() > 179.9).all()
