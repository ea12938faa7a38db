"""The control function's first stage (section 5.1): salary on program terms and instruments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.first_stage_errors import with_shared_residuals
from medmatch_dist.match.data.quality_columns import QualityColumns
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.terms import Column, SideFactor, Tables
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.normal import normal_draws
from medmatch_dist.stats.regression import RegressionFit, regress

KEY = "spec.instruments"


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of equation 4, with an effect for each market, over the programs with seats.

    Attributes:
        fit: The regression, with errors clustered by program id. Its observations are those of
            `rows`, market by market.
        instruments: The names of the regressors that are left out of utility.
        regressors: (programs, terms), for every row of the programs' table.
        salary: (programs,), for every row too.
        rows: For each market of the estimation, the rows of that table that were used.
        shared: The part of the coefficients' covariance that comes from residuals which different
            programs share, as in an area. The fit's `influence` leaves it out.
        shared_by: The columns by which they share them.
        instrument_means: Each instrument's mean over the years, by program, if it is subtracted.
    """

    fit: RegressionFit
    instruments: list[str]
    regressors: Floats
    salary: Floats
    rows: dict[str, Ints]
    shared: Floats
    shared_by: list[str]
    instrument_means: dict[str, "pd.Series[float]"]

    def control(self, salary: Column) -> Column:
        """Return the control, which is the residual of equation 8, as a utility term.

        The markets' effects are not subtracted, since a constant in a market changes no choice.
        """
        name = f"control({salary.name})"
        residual = self.salary - np.sum(self.regressors * self.fit.coefficients, axis=1)
        return Column(name, (), salary.resident, SideFactor(name, residual), None)

    def wild_errors(self, count: int, seed: int, purpose: str) -> Floats:
        """Return (count, terms): the change in the coefficients in each wild-bootstrap replicate.

        A replicate flips the sign of each program's residuals at random. Least squares is linear
        in salary, so the change is the sum over programs of that sign times the program's
        influence on the coefficients, and no regression has to be run again.
        """
        rng, influence = stream(seed, f"{purpose} first stage"), self.fit.influence
        own = [rng.choice([-1.0, 1.0], len(influence)) @ influence for _ in range(count)]
        return own + self.shared_errors(count, seed, purpose)

    def shared_errors(self, count: int, seed: int, purpose: str) -> Floats:
        """Return (count, terms): the part of that change which comes from the groups' effects."""
        rng = stream(seed, f"{purpose} first stage's groups")
        return normal_draws(self.shared, count, rng)

    def resampled_error(self, chosen: dict[str, Ints]) -> Floats:
        """Return (terms,): the change in the coefficients when the programs are resampled.

        `chosen` gives the resample of each market, as positions in that market's `rows`.
        """
        both = np.column_stack([self.regressors, self.salary])
        parts = [both[rows[chosen[market]]] for market, rows in self.rows.items()]
        within = np.concatenate([part - part.mean(axis=0) for part in parts])
        residuals = within[:, -1] - within[:, :-1] @ self.fit.coefficients
        return np.linalg.lstsq(within[:, :-1], residuals)[0]


def fit_first_stage(
    tables: Tables,
    rosters: Sequence[Roster],
    utility: Sequence[Column],
    salary: int,
    instruments: Sequence[str],
    columns: QualityColumns,
    fitted: FirstStage | None,
) -> FirstStage:
    """Regress salary on the instruments and on utility's program factors that do not read it.

    The regression is over the programs of `rosters`, and `salary` is an index into `utility`. If
    a first stage was already `fitted` to other tables, its coefficients are kept, and only the
    regressors are evaluated on these.
    """
    pay = utility[salary]
    excluded = tables.side_columns(" + ".join(instruments), KEY, "program")
    for column in excluded:
        if column.reads & pay.reads:
            raise InputError(f"{KEY}: {column.name} is made from the salary itself. Remove it.")
        for pair in (c.pair for c in utility if c.pair):
            if column.reads <= pair.columns("program"):
                raise InputError(
                    f"{KEY}: {column.name} also enters spec.utility, through {pair.name}. An "
                    "instrument moves salary but not utility: remove it from one of the two."
                )
    included = [c for c in utility if c.program.name and not c.reads & pay.reads]
    terms = {column.program.name: column.program.values for column in included}
    for column in excluded:
        if column.name in terms:
            raise InputError(
                f"{KEY}: {column.name} is also in spec.utility. An instrument moves salary but "
                "not utility: remove it from one of the two."
            )
    terms |= {column.name: column.program.values for column in excluded}
    names, means = [column.name for column in excluded], {}
    if tables.years and any(column.columns & pay.reads for column in included):
        # Given a program's mean salary, what lasts of an instrument goes with its quality.
        years = tables.years[0]
        means = fitted.instrument_means if fitted else {k: years.means(terms[k]) for k in names}
        for name in names:
            changes = terms[name] - years.by_row(terms[name], means[name])
            terms[name] = changes * (np.abs(changes) > 1e-11 * np.abs(terms[name]).max())

    if fitted is None:
        rows = {roster.name: roster.program_rows[roster.capacity > 0] for roster in rosters}
        used = np.concatenate(list(rows.values()))
        market = np.repeat(np.arange(len(rows)), [len(part) for part in rows.values()])
        fit = regress(
            pay.program.values[used],
            {name: values[used] for name, values in terms.items()},
            groups=market,
            clusters=np.concatenate([r.program_ids[r.capacity > 0] for r in rosters]),
            where=f"{KEY}: the first stage",
        )
        _check(fit, names, pay.program.values[used], bool(means))
        x = np.column_stack([terms[name][used] for name in fit.names])
        fit, shared, shared_by = with_shared_residuals(fit, x, market, columns, used)
    else:
        fit, rows, shared, shared_by = fitted.fit, fitted.rows, fitted.shared, fitted.shared_by
    absent = [name for name in fit.names if name not in terms]
    if absent:
        raise InputError(f"{tables.programs.source} lacks {listing(absent)}. Add such programs.")
    regressors = np.column_stack([terms[name] for name in fit.names])
    return FirstStage(fit, names, regressors, pay.program.values, rows, shared, shared_by, means)


def _check(fit: RegressionFit, instruments: list[str], salary: Floats, is_within: bool) -> None:
    useless = [name for name in instruments if name in fit.dropped]
    if useless and is_within:
        raise InputError(
            f"{KEY}: with salary's mean_over_years() in spec.utility, only an instrument's changes "
            f"within programs can be used, and {listing(useless)} adds none. Remove one of the two."
        )
    if useless:
        raise InputError(
            f"{KEY}: {listing(useless)} adds nothing. Within markets it is constant, or a linear "
            "combination of the utility terms and the other instruments. Remove it."
        )
    if not fit.residuals.std() > 1e-6 * salary.std():
        raise InputError(
            f"{KEY}: the first stage explains all of salary, which leaves nothing to control for. "
            "Remove the instrument that is a copy of it."
        )
