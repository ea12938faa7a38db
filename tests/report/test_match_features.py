"""What the views say of each kind of match model, and of the tables that only some runs have."""

from dataclasses import replace

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.job.views import write_comparison, write_views
from medmatch_dist.storage import locate
from tests.match.analyses.featured import Economy
from tests.run_folders import FIXTURES, report_text

pytestmark = pytest.mark.usefixtures("blank_figures")
ASSUMES = "The dollar values of a_b & <c> assume no idiosyncratic taste."


@pytest.fixture(scope="module")
def ordered():
    return Economy(priority=True, outside=True).problem.fit(serial=True)


@pytest.fixture(scope="module")
def assuming():
    old = mm.load(FIXTURES / "match-format-1")
    caption = {"text": "In dollars.", "detail": False}
    record = {"title": "Dollars", "settings": {"kind": "dollars"}, "figures": [], "notes": []}
    # The page opens with its figures only if they have intervals, which this old run lacks.
    paid = old.tables["willingness_to_pay"].assign(lower=0.0, upper=1e5)
    return replace(
        old,
        diagnostics=old.diagnostics | {"assumes_no_idiosyncratic_tastes": ASSUMES},
        tables=old.tables | {"willingness_to_pay": paid, "prices": paid},
        analyses={"prices": record | {"tables": {"prices": caption}}},
    )


def page(result, folder, **keys):
    write_views(result, locate(folder), **keys)
    return " ".join(report_text(folder).split())


def test_an_observed_order_has_a_likelihood_and_no_moments(ordered, tmp_path):
    text = page(ordered, tmp_path)
    best = ordered.tables["desirability"].nlargest(1, "estimate").iloc[0]
    for true in (
        f"The log likelihood is {ordered.log_likelihood:,.2f}",
        "prefers her outside option",
        "units of a logit",
        f"<tbody> <tr><td>{best.market}</td><td>{best.program}</td>",
    ):
        assert true in text
    for false in (
        "What programs value",
        "Fit of the moments",
        "have no idiosyncratic",
        "any program",
    ):
        assert false not in text


def test_a_table_that_prices_a_term_says_what_it_assumes(assuming, ordered, tmp_path):
    text = page(assuming, tmp_path)
    assert (
        "have no idiosyncratic tastes" in text
        and "<c>" not in (tmp_path / "report.html").read_text()
    )
    priced = {"ratios", "willingness_to_pay", "prices"}
    assert text.count(ASSUMES) == len(priced) + 1  # the opening figures have it too
    for suffix, escaped in ("tex", r"a\_b \& \textless{}c"), ("md", r"a\_b \& \<c"):
        noted = {p.stem for p in tmp_path.glob(f"tables/*.{suffix}") if escaped in p.read_text()}
        assert noted == priced

    write_comparison({"paper": assuming, "ranks": ordered}, locate(tmp_path))
    for suffix in "html", "tex", "md":
        text = (tmp_path / f"comparison.{suffix}").read_text()
        assert "no idiosyncratic tastes: paper." in text and "order of choice: ranks." in text
    tidy = pd.read_csv(tmp_path / "comparison.csv").set_index(["run", "name"]).estimate
    assert tidy["ranks", "log likelihood"] == pytest.approx(ordered.log_likelihood)
    assert "objective" not in tidy["ranks"]


def test_an_analysis_that_took_the_name_desirability_is_not_shown_as_ours(ordered, tmp_path):
    record = {"title": "Mine", "settings": {"kind": "regression"}, "figures": [], "notes": []}
    record["tables"] = {"desirability": {"text": "My own.", "detail": False}}
    tables = ordered.tables | {"desirability": pd.DataFrame({"mine": [1]})}
    text = page(replace(ordered, tables=tables, analyses={"desirability": record}), tmp_path)
    assert "My own." in text and "Programs' desirability" not in text
