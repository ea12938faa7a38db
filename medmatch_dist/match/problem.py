"""The match model on a user's data."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from medmatch_dist import limits
from medmatch_dist.data.missing import Missing
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import as_table
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.prepare import STEPS
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.sections import Sections
from medmatch_dist.match.session import MatchSession
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.runtime.pool import SerialPool
from medmatch_dist.settings import checked_seed, read_listed_section, whole_number
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.problem import BaseProblem, listed_steps


class Problem(BaseProblem[Model]):
    """The match model on your data: both sides' preferences, estimated from who matched where.

    The model is that of Agarwal (2013), *An Empirical Model of the Medical Match*. In each market,
    such as a year, all programs rank residents by human capital h, and resident i ranks programs j
    by her utility u:

        h[i]    = x[i] * alpha + sigma[group of i] * epsilon[i]
        u[i, j] = sum over terms k of (beta[k] + omega[k] * eta[i, k]) * z[i, j, k]
                  + xi[j] + s * e[i, j]
        u[i, 0] = y[i] * psi + s * e[i, 0]         (staying unmatched, with an outside option)

    Here x, z and y are the terms of `spec.human_capital`, `spec.utility` and `spec.outside_option`.
    The unobservables epsilon, eta and xi are standard normals, and each e is a Gumbel draw with
    mean 0 and variance 1. All are independent, except that a share of xi may last from year to
    year, or be common to a group of programs (`spec.shared_quality`). The parameters have these
    names:

        alpha   human_capital:TERM        the sign of one is assumed
        sigma   human_capital_sd:GROUP    1 for the reference group
        beta    utility:TERM
        omega   taste_sd:TERM             0 unless the term has a random coefficient
        s       taste_sd:idiosyncratic    0 unless spec.idiosyncratic_tastes is set
        psi     outside:TERM              without an outside option, any match is better than none

    The observed match is taken to be stable. It is then as if residents chose one at a time, from
    the highest human capital down, each taking her best available program with a seat left. `fit`
    estimates the parameters theta by simulated moments. It minimises

        (m - m(theta))' W (m - m(theta))

    where m are statistics of the observed match, m(theta) is their mean over simulated matches, and
    W is a weight matrix. The data say little about the overall scale of utility, so report ratios
    of its coefficients, such as willingness to pay. If `spec.priority` gives the order in which
    residents chose, the model is a logit and `fit` maximises its likelihood instead.

    Making a problem checks the data and builds the moments, but estimates nothing. Read its
    `warnings` and `notes`, then call `fit`, and pass the result to `analyze`.

    Args:
        residents: A DataFrame with a row for each resident. It needs the column `program`, which is
            the id of the program that she matched to or is missing if she is unmatched, and the
            columns that the formulas read. `market` and her id, `resident`, are optional.
        programs: A DataFrame with a row for each program in each market, including those that
            matched nobody. It needs the id `program`, the columns that the formulas read, and
            `market` if the residents have it. Without `capacity`, the number of seats offered,
            every program is taken to be full.
        spec: The formulas, and the other choices that define the model.
        distances: A DataFrame with a row for each `origin` (a resident's `location`) and
            `destination` (a program's `location`). Utility may read its other columns.
        pairs: A DataFrame with a row for each `resident` with each `program` of her `market`.
            Utility may read its other columns. The optional column `available` is 0 where she could
            not choose the program.
        columns: Your own names for the columns above, if they differ.
        moments: Which moments to use, and how to weight them.
        estimate: The settings of the search and of the standard errors.
        prepare: Steps that change the tables first, in order. Each is a dict with the keys of a
            `[[prepare]]` section, such as `{"kind": "raise_capacity"}`. Your DataFrames stay as
            they are.
        missing: With `"error"`, a missing value that the model needs is an error. With `"drop"`,
            its row is left out and reported.
        seed: The seed of all random draws.

    Raises:
        InputError: If a table or a setting cannot be used: for example, a column is absent, a
            resident's program is not listed, a program has more residents than seats, terms are
            collinear, or there are fewer moments than parameters. The message says what to change.

    Examples:
        Write the synthetic example's tables, and state a small model of one year's match.

        >>> import pandas as pd
        >>> import medmatch_dist as mm
        >>> _ = mm.write_example_job("match", "example")
        >>> residents = pd.read_csv("example/residents.csv").query("market == 2010")
        >>> programs = pd.read_csv("example/programs.csv").query("market == 2010")
        >>> spec = mm.match.Spec(
        ...     human_capital="mcat + C(degree, ref='md')",
        ...     utility="salary + log(beds)",
        ...     salary="salary",
        ...     salary_unit=10000,
        ... )
        >>> settings = mm.match.Estimate(draws=20)  # few draws, for a first look
        >>> problem = mm.match.Problem(residents, programs, spec, estimate=settings)
        >>> problem.parameter_names
        ['human_capital:mcat', 'human_capital:C(degree)[T.do]',
         'human_capital:C(degree)[T.foreign]', 'utility:salary', 'utility:log(beds)']

        Estimate it. Residents would give up salary to train at a larger hospital.

        >>> result = problem.fit(serial=True)
        >>> dollars = result.tables["willingness_to_pay"].set_index("name")
        >>> bool(dollars.loc["utility:log(beds)", "estimate"] > 0)
        True

        The model that made the data has more terms than this one, and the test of the
        overidentifying restrictions notices. `result.warnings` says so too.

        >>> bool(result.tables["overidentification"]["p_value"].item() < 0.001)
        True
    """

    def __init__(
        self,
        residents: Any,
        programs: Any,
        spec: Spec,
        *,
        distances: Any = None,
        pairs: Any = None,
        columns: Columns | None = None,
        moments: Moments | None = None,
        estimate: Estimate | None = None,
        prepare: Sequence[Mapping[str, Any]] = (),
        missing: Missing = "error",
        seed: int = 0,
    ) -> None:
        sources = Sources(missing=missing)
        steps = [
            read_listed_section(sources.as_job_keys(step), STEPS) for step in listed_steps(prepare)
        ]
        sections = Sections(
            columns or Columns(), steps, spec, moments or Moments(), estimate or Estimate()
        )
        people, places = as_table(residents, "residents"), as_table(programs, "programs")
        model = Model(
            people,
            places,
            sections,
            sources,
            checked_seed(seed),
            pairs=None if pairs is None else as_table(pairs, "pairs"),
            distances=None if distances is None else as_table(distances, "distances"),
        )
        self._session = MatchSession(model)

    @property
    def observed_moments(self) -> pd.Series:
        """The moments of the observed match that the estimate uses, indexed by name.

        Examples:
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("match", "example")).problem
            >>> problem.observed_moments[["sorting:mcat x salary", "within:mcat"]].round(2).tolist()
            [0.08, 1.55]
        """
        moments = self._model.estimator.chosen_moments
        return pd.Series(moments.observed, moments.names, name="observed", copy=True)

    @property
    def dropped_moments(self) -> dict[str, str]:
        """The moments that were selected but cannot be used, by name, each with the reason.

        A moment is dropped if it is constant, or a linear combination of earlier ones.

        Examples:
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("match", "example")).problem
            >>> problem.dropped_moments["sorting:resident_mean(mcat)"]
            'constant in every possible match'
        """
        return dict(self._model.estimator.chosen_moments.dropped)

    def simulated_moments(
        self, parameters: Mapping[str, float], draws: int = 100, seed: int | None = None
    ) -> pd.Series:
        """Simulate matches at given parameters, in this process, and average their moments.

        Each program's unobserved quality is its own here, as only an estimate has shares.

        Args:
            parameters: A value for every name in `parameter_names`.
            draws: The number of simulated matches of each market.
            seed: The seed of the draws, which by default is the problem's own. The same seed gives
                the same draws at any parameters.

        Returns:
            The mean of each moment, with the same index as `observed_moments`.

        Raises:
            InputError: If a parameter is missing or unknown, or `draws` is not at least 1.

        Examples:
            >>> import json, pathlib
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("match", "example")).problem
            >>> truth = json.loads(pathlib.Path("example/truth.json").read_text())
            >>> simulated = problem.simulated_moments(truth, draws=20)
            >>> bool(simulated.corr(problem.observed_moments) > 0.99)
            True
        """
        point = parameter_vector(self.parameter_names, parameters)
        model = self._model
        pool = SerialPool(model.estimator.held_markets(), cache_bytes=0)
        chosen = model.seed if seed is None else checked_seed(seed)
        simulator = Simulator(model.design.markets, model.estimator.moments, pool, chosen)
        means = simulator.means(point[None], whole_number(draws, "draws", 1, limits.REPETITIONS))[0]
        return pd.Series(means, model.estimator.moments.names, name="simulated")

    def objective(
        self, parameters: Mapping[str, float], draws: int = 100, seed: int | None = None
    ) -> float:
        """Compute the weighted distance between the simulated and the observed moments.

        The weights are always those of the first step, so this is not the objective of a result
        that took a second step, as one does by default.

        Args:
            parameters: A value for every name in `parameter_names`.
            draws: The number of simulated matches of each market.
            seed: The seed of the draws, which by default is the problem's own. The same seed gives
                the same draws at any parameters.

        Returns:
            `gap' W gap`, where the gap is `simulated_moments` less `observed_moments`.

        Raises:
            InputError: If a parameter is missing or unknown, or `draws` is not at least 1.

        Examples:
            >>> import json, pathlib
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("match", "example")).problem
            >>> truth = json.loads(pathlib.Path("example/truth.json").read_text())
            >>> wrong = truth | {"human_capital:mcat": 0.0}
            >>> problem.objective(truth, draws=20) < problem.objective(wrong, draws=20)
            True
        """
        simulated = self.simulated_moments(parameters, draws, seed).to_numpy()
        moments = self._model.estimator.moments
        residuals = moments.whitener @ (simulated - moments.observed)
        return float(residuals @ residuals)
