"""The control function's first stage (section 5.1): salary on program terms and instruments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.terms import Column, SideFactor, Tables
from medmatch_dist.runtime.streams import stream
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
    """

    fit: RegressionFit
    instruments: list[str]
    regressors: Floats
    salary: Floats
    rows: dict[str, Ints]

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
        return np.array([rng.choice([-1.0, 1.0], len(influence)) @ influence for _ in range(count)])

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
    names = [column.name for column in excluded]

    if fitted is None:
        rows = {roster.name: roster.program_rows[roster.capacity > 0] for roster in rosters}
        used = np.concatenate(list(rows.values()))
        fit = regress(
            pay.program.values[used],
            {name: values[used] for name, values in terms.items()},
            groups=np.repeat(np.arange(len(rows)), [len(part) for part in rows.values()]),
            clusters=np.concatenate([r.program_ids[r.capacity > 0] for r in rosters]),
            where=f"{KEY}: the first stage",
        )
        _check(fit, names, pay.program.values[used])
    else:
        fit, rows = fitted.fit, fitted.rows
    absent = [name for name in fit.names if name not in terms]
    if absent:
        raise InputError(f"{tables.programs.source} lacks {listing(absent)}. Add such programs.")
    regressors = np.column_stack([terms[name] for name in fit.names])
    return FirstStage(fit, names, regressors, pay.program.values, rows)


def _check(fit: RegressionFit, instruments: list[str], salary: Floats) -> None:
    useless = [name for name in instruments if name in fit.dropped]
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
