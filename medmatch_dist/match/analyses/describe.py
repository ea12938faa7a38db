"""The data before any model: Tables 1 to 6 and Figure 1."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.missing import Missing
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses.base import OnMarkets
from medmatch_dist.match.analyses.regression import behind_regressions, peer_means, regressions
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.data.terms import Side
from medmatch_dist.match.people import PLACEMENT, TRAITS, of_rows
from medmatch_dist.settings import Positive
from medmatch_dist.stats.regression import regress
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.people import RowGroups, nobody
from medmatch_dist.workflow.small_cells import SmallCells, people_by_term

_GRID = 40  # points on each axis of the density
Columns = dict[str, Floats]


class _Traits(NamedTuple):
    """The traits of one side, evaluated on `rows` in two codings.

    Attributes:
        levels: With a column for every level of a category. These are summaries and outcomes.
        terms: Without each category's reference level. These are regressors.
    """

    rows: Rows
    side: Side
    levels: Columns
    terms: Columns

    def cover(self, matches: Rows) -> Flags:
        """Flag the matches whose member of this side is among the `rows`."""
        return np.isin(matches.positions[self.side], self.rows.positions[self.side])

    def in_matches(self, matches: Rows) -> "_Traits":
        """Return the same traits with a row for each match."""
        at = pd.Index(self.rows.positions[self.side]).get_indexer(matches.positions[self.side])
        levels, terms = ({k: v[at] for k, v in part.items()} for part in (self.levels, self.terms))
        return _Traits(matches, self.side, levels, terms)


class Describe(OnMarkets):
    """Summarises the observed match, as in the paper's Tables 1 to 6 and Figure 1.

    It needs no estimate. It pools the raw values of all markets, so differences between markets
    count. It writes these tables:

    - `describe_summary`: each trait's count, mean and standard deviation, in all markets and in the
      last in sorted order. With an outside option it also has the share `(unmatched)`.
    - `describe_sorting`: each trait of residents regressed on the traits of their programs.
    - `describe_geography`: each trait of programs regressed on the traits of their residents, the
      `same()` terms and the pair covariates.
    - `describe_within`: the share of each resident trait's variation that lies within programs,
      which is 1 less the adjusted R-squared of an effect for each program in each market.
    - `describe_peers`: the mean trait of a resident's peers regressed on her own traits.
    - `describe_wages`, with `spec.salary`: log salary regressed on the programs' traits, without
      and with the instruments.
    - `describe_density`: the joint density of the first trait of each side, and the number of
      `matches` within a bandwidth of each point.
    """

    title = "Description"
    captions: ClassVar = {
        "summary": Caption("Programs and residents, in all markets and in the last."),
        "within": Caption("The share of each trait's variation that lies within programs."),
        "sorting": Caption("Residents' traits regressed on their programs'.", True),
        "geography": Caption("Programs' traits regressed on their residents', and on place.", True),
        "peers": Caption(
            "Peers' traits regressed on a resident's own, clustered by program.", True
        ),
        "wages": Caption("Salary regressed on programs' traits, clustered by program id.", True),
        "density": Caption(
            "The joint density of two traits over matches.",
            True,
            small_cells=SmallCells(counts=("matches",), smooth=True),
        ),
    }

    kind: Literal["describe"] = "describe"
    residents: str | None = Field(
        default=None,
        description=(
            "A formula for the traits of residents to describe. If you leave it out, they are "
            "those that `[spec]` uses."
        ),
    )
    programs: str | None = Field(
        default=None,
        description=(
            "A formula for the traits of programs to describe. If you leave it out, they are those "
            "that `[spec]` uses."
        ),
    )
    residents_where: str | None = Field(
        default=None,
        description=(
            "A condition that picks the residents to describe. A match counts if its resident "
            "meets this and its program meets `programs_where`. If you leave it out, all residents "
            "count."
        ),
    )
    programs_where: str | None = Field(
        default=None,
        description=(
            "A condition that picks the programs to describe. If you leave it out, all programs "
            "count."
        ),
    )
    missing: Missing = Field(
        default="error",
        description=(
            "What to do if a trait has missing values. `error` stops. With `drop`, each figure "
            "uses the rows that have its values, and a note counts the rest."
        ),
    )
    bandwidth: Positive | None = Field(
        default=None,
        description=(
            "The bandwidth of the density's quartic kernel, on both axes. The paper uses 0.6. If "
            "you leave it out, each axis gets 2.6 times its trait's standard deviation, divided by "
            "the sixth root of the number of matches."
        ),
    )
    wage_controls: str | None = Field(
        default=None,
        description=(
            "A formula of further controls for the regressions of salary, such as "
            '`"log(competitor_salary)"`. Each regression is repeated with them, on the programs '
            "that have their values. If you leave it out, none is repeated."
        ),
    )

    def plan(self, model: Model) -> Findings:
        residents = self._traits(model, "resident", self.residents, self.residents_where)
        programs = self._traits(model, "program", self.programs, self.programs_where)
        all_matches = Rows.of(model.tables, self.rosters(model), "matches")
        chosen = residents.cover(all_matches) & programs.cover(all_matches)
        matches = all_matches.keep(chosen)
        if not len(matches):
            raise InputError("No match meets both residents_where and programs_where. Loosen one.")
        x, z = residents.in_matches(matches), programs.in_matches(matches)
        resident, program = matches.positions["resident"], matches.positions["program"]
        places = [term.place for term in model.design.terms if term.place]
        same = {
            place.name: 1.0 * (place.resident_keys[resident] == place.program_keys[program])
            for place in places
        }
        same |= {k: v[chosen] for k, v in self._pair_covariates(model).items()}

        found = Findings(
            people_by_term=people_by_term(x.levels | x.terms | z.levels | z.terms | same)
        )
        peers = peer_means(x.levels, program)
        people = of_rows(model.design, matches)
        found.tables["summary"], found.people["summary"] = _summary(
            model, residents, programs, all_matches
        )
        found.tables["within"] = within = _within(x.levels, program)
        found.people["within"] = behind_regressions(
            people, within.assign(outcome=within["trait"]), pd.DataFrame(x.levels)
        )
        for suffix, outcomes, terms, clusters in [
            ("sorting", x.levels, z.terms, None),
            ("geography", z.levels, x.terms | same, None),
            ("peers", peers, x.terms, program),
        ]:
            found.tables[suffix], used = regressions(
                outcomes, terms, found.notes, clusters=clusters
            )
            found.people[suffix] = behind_regressions(people, found.tables[suffix], used)
        if model.design.salary is not None:
            found.tables["wages"] = _wages(model, programs, self.wage_controls, found.notes)
            found.add_people("wages", nobody(len(found.tables["wages"])))
        elif self.wage_controls is not None:
            raise InputError(
                "analysis.wage_controls is for regressions of salary. Set spec.salary."
            )
        if len(set(matches.market)) > 1:
            found.notes.append(
                "These tables pool the markets' raw values, as the paper's do, so differences "
                "between markets count. The model compares only within a market. To do the same, "
                "use a regression analysis with the market column among its effects."
            )
        if model.design.outside:
            found.notes.append(
                "The summary counts all residents. The other tables count only those who matched."
            )
        (x_name, x_values), (z_name, z_values) = (next(iter(t.levels.items())) for t in (x, z))
        found.tables["density"] = _density(z_values, x_values, self.bandwidth)
        found.figures.append(
            {"kind": "density", "table": "density", "x": "program", "y": "resident"}
            | {"x_label": f"Program's {z_name}", "y_label": f"Resident's {x_name}"}
            | {"caption": "Who matches where. Darker is denser."}
        )
        return found

    def _pair_covariates(self, model: Model) -> Columns:
        """Return the pair covariates of utility at every observed match."""
        matched = [(market, np.flatnonzero(market.observed >= 0)) for market in self.chosen(model)]
        return {
            term.pair.name: np.concatenate([m.pairs[t].at(i, m.observed[i]) for m, i in matched])
            for t, term in enumerate(model.design.terms)
            if term.pair
        }

    def _traits(self, model: Model, side: Side, formula: str | None, where: str | None) -> _Traits:
        unit: Literal["residents", "programs"] = "residents" if side == "resident" else "programs"
        key = f"analysis.{unit}"
        rows = Rows.of(model.tables, self.rosters(model), unit).where(where, f"{key}_where")
        if formula is None:
            own = {k: v[rows.positions[side]] for k, v in model.design.columns[side].items()}
            if not own:
                raise InputError(
                    f"spec.utility has no trait of programs alone to describe. Name some in {key}."
                )
            return _Traits(rows, side, own, own)
        levels, terms = (rows.values(formula, key, self.missing, every) for every in (True, False))
        return _Traits(rows, side, levels, terms)


def _summary(
    model: Model, residents: _Traits, programs: _Traits, matches: Rows
) -> tuple[pd.DataFrame, list[RowGroups]]:
    """Tabulate each trait, overall and in the last market, and say who is behind each row."""
    seats = np.zeros(len(model.tables.programs))
    for roster in model.design.rosters.values():
        seats[roster.program_rows] = roster.capacity
    filled = np.bincount(matches.positions["program"], minlength=len(seats))
    program_rows = programs.rows.positions["program"]
    sizes = {"(seats)": seats[program_rows], "(matches)": filled[program_rows]}
    unmatched = ~np.isin(residents.rows.positions["resident"], matches.positions["resident"])
    stays_out = {"(unmatched)": 1.0 * unmatched} if model.design.outside else {}
    last, parts, people = matches.market[-1], list[pd.DataFrame](), []
    # The mean of a program's matches gives their number, and so may that of its seats.
    placed = programs.cover(matches)
    rows = range(len(programs.levels), len(programs.levels) + len(sizes))
    for prefix, group in ("", placed), ("last_", placed & (matches.market == last)):
        options = _summary_columns(prefix, PLACEMENT)
        options["columns"] = options["columns"][1:]  # the count is of programs
        people.append(
            RowGroups(of_rows(model.design, matches), [group] * len(rows), None, rows, **options)
        )
    for traits, extra in (programs, sizes), (residents, stays_out):
        frame = pd.DataFrame(traits.levels | extra)
        recent = frame[traits.rows.market == last]
        columns = {
            "side": f"{traits.side}s",
            "trait": frame.columns,
            "count": frame.count(),
            "mean": frame.mean(),
            "sd": frame.std(),
            "last_market": last,
            "last_count": recent.count(),
            "last_mean": recent.mean(),
            "last_sd": recent.std(),
        }
        people += _behind_traits(model, traits.rows, frame, last, sum(map(len, parts)))
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True), people


def _behind_traits(
    model: Model, rows: Rows, traits: pd.DataFrame, last: str, first_row: int
) -> list[RowGroups]:
    """Those who have a value of each trait and, for an indicator, those for whom it is 1."""
    found, people = [], of_rows(model.design, rows)
    is_share = ((traits == 0) | (traits == 1) | traits.isna()).all().to_numpy()
    shares, amounts = np.flatnonzero(is_share), np.flatnonzero(~is_share)
    for prefix, counted in ("", np.ones(len(rows), dtype=bool)), ("last_", rows.market == last):
        known, ones = (flags.to_numpy().T & counted for flags in (traits.notna(), traits == 1))
        options = _summary_columns(prefix, TRAITS)
        found += [
            RowGroups(people, list(known[amounts]), None, first_row + amounts, **options),
            RowGroups(
                people,
                list(known[shares]),
                list(ones[shares]),
                first_row + shares,
                options["columns"],
            ),
        ]
    return found


def _summary_columns(prefix: str, topic: str) -> dict[str, Any]:
    columns = tuple(prefix + name for name in ("count", "mean", "sd"))
    return {"columns": columns, "spreads": columns[2:], "topics": (topic,)}


def _within(traits: Mapping[str, Floats], program: Ints) -> pd.DataFrame:
    """Tabulate 1 less the adjusted R-squared of each trait on an effect for each program."""
    rows = []
    for name, values in traits.items():
        known = ~np.isnan(values)
        fit = regress(values[known], {}, groups=program[known], where=f"The regression of {name}")
        rows.append((name, 1 - fit.adjusted_r_squared, int(known.sum())))
    return pd.DataFrame(rows, columns=["trait", "within_share", "observations"])


def _wages(model: Model, programs: _Traits, controls: str | None, notes: list[str]) -> pd.DataFrame:
    """Regress salary on the programs' other traits, without the instruments and with them.

    Salary is in logs if it is always positive. With a formula of `controls`, such as the lagged
    salary of competitors, each regression is repeated with those on the rows that have them.
    """
    design, rows = model.design, programs.rows
    assert design.salary is not None
    pay, program_rows = design.terms[design.salary], rows.positions["program"]
    salary = pay.program.values[program_rows]
    outcome = {f"log({pay.name})": np.log(salary)} if salary.min() > 0 else {pay.name: salary}
    made_from_pay = {
        pay.name,
        *outcome,
        *(t.program.name for t in design.terms if t.columns & pay.reads),
    }
    others = {name: values for name, values in programs.terms.items() if name not in made_from_pay}
    models = {"no instruments": others} if others else {}
    if first_stage := design.first_stage:
        names, regressors = first_stage.fit.names, first_stage.regressors[program_rows]
        instruments = {name: regressors[:, names.index(name)] for name in first_stage.instruments}
        models["instruments"] = others | instruments
    models = models or {"no instruments": {}}
    if controls is not None:
        added = rows.values(controls, "analysis.wage_controls", "drop")
        models |= {f"{label}, with controls": terms | added for label, terms in models.items()}
    ids = model.tables.programs.text(model.tables.program_column)[program_rows]
    tables = [
        regressions(outcome, terms, notes, clusters=ids)[0].assign(model=label)
        for label, terms in models.items()
    ]
    return pd.concat(tables, ignore_index=True)


def _density(program: Floats, resident: Floats, bandwidth: float | None) -> pd.DataFrame:
    """Estimate the joint density of two traits on a grid, with a product of quartic kernels.

    The default bandwidth is the normal reference rule, 2.6 * sd * n^(-1/6), on each axis. The
    column ``matches`` counts those that are near enough to a point to add to its density.
    """
    pairs = np.array([program, resident])
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    grids, kernels = [], []
    for values in pairs:
        width = bandwidth or 2.6 * values.std() * len(values) ** (-1 / 6) or 1.0
        grids.append(np.linspace(values.min() - width, values.max() + width, _GRID))
        distance = (grids[-1][:, None] - values) / width
        kernels.append(15 / 16 * np.maximum(1 - distance**2, 0) ** 2 / width)
    near = [1.0 * (kernel > 1e-9 * kernel.max()) for kernel in kernels]  # ignoring rounding error
    return pd.DataFrame(
        {
            "program": np.repeat(grids[0], _GRID),
            "resident": np.tile(grids[1], _GRID),
            "density": (kernels[0] @ kernels[1].T).ravel() / pairs.shape[1],
            "matches": (near[0] @ near[1].T).ravel().astype(np.int64),
        }
    )
