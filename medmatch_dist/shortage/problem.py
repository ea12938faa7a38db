"""The shortage model on a user's data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from medmatch_dist.data.missing import Missing
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import as_table
from medmatch_dist.errors import InputError
from medmatch_dist.settings import checked_seed
from medmatch_dist.shortage.data.wages import second_stage
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters
from medmatch_dist.shortage.model import Model, Sections
from medmatch_dist.shortage.session import ShortageSession
from medmatch_dist.shortage.spec import Columns, Estimate, Spec, Survey
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.problem import BaseProblem


class Problem(BaseProblem[Model]):
    """The shortage model of Baird, Daugherty and Kumar (2017), with your data and specification.

    Wages need not clear a market, so each market has a demand D and a supply S, and only the lesser
    of the two is observed. An indicator A, such as the share of employers who want to hire, rises
    with excess demand for each person in the population p:

        D = x_demand @ beta_demand + e_demand      (spec.demand)
        S = x_supply @ beta_supply + e_supply      (spec.supply)
        Q = min(D, S)                              (spec.quantity)
        A = gamma_0 + gamma_1 * (D - S) / p + nu   (spec.indicators and spec.population)

    The three errors are normal, and by default independent. `fit` maximises the likelihood of Q and
    A, with the side that is not observed integrated out. It then gives each market's probability of
    shortage and its expected excess demand. Without an indicator, the model is that of Maddala and
    Nelson (1974). To tell the sides apart, give each of them a term that the other lacks.

    Making a problem checks the data, and estimates nothing. Call `fit` to estimate, and `analyze`
    to add up excess demand by group or to compare estimators.

    Args:
        markets: A DataFrame with a row for each market in each year. It has the columns that
            `spec` reads, and any `market` and `year`.
        spec: The quantity, the two formulas and the indicators.
        respondents: A DataFrame with a row for each answer to a survey. It has the respondent's
            `market`, any `year` and `weight`, and the columns that `survey` names.
        survey: Which of the respondents' columns become columns of the markets, and how many
            respondents a market needs.
        columns: The names of your columns of ids and weights, where they differ from those above.
        estimate: The estimator, and the settings of the search and of the standard errors.
        missing: What to do with a row that lacks a value which the model needs. `"error"` refuses
            it. `"drop"` leaves it out, and reports that.
        seed: The seed of the random starts and of the bootstrap's samples.

    Raises:
        InputError: If the tables or formulas cannot be used. For example, a column is absent, a
            market is listed twice, terms are collinear, or an endogenous wage has no instrument.
            The message says where the fault is and how to mend it.

    Examples:
        These 300 markets are synthetic.

        >>> import pandas as pd
        >>> import medmatch_dist as mm
        >>> job = mm.write_example_job("shortage", "example")
        >>> problem = mm.shortage.Problem(
        ...     pd.read_csv("example/markets.csv"),
        ...     mm.shortage.Spec(
        ...         quantity="fte",
        ...         demand="log(wage) + log(surgeries) + log(population)",
        ...         supply="log(wage) + part_time + log(population)",
        ...         indicators=["wants_to_hire"],
        ...         population="population",
        ...         population_unit=1000,
        ...     ),
        ... )
        >>> result = problem.fit(serial=True)
        >>> result.tables["elasticities"][["name", "estimate", "std_error"]].round(2)
             name  estimate  std_error
        0  demand     -0.57       0.07
        1  supply      0.32       0.05
        >>> result.tables["shortage"][["market", "shortage_probability"]].head(3).round(2)
          market  shortage_probability
        0   H001                  0.00
        1   H002                  0.44
        2   H003                  0.77
    """

    def __init__(
        self,
        markets: Any,
        spec: Spec,
        *,
        respondents: Any = None,
        survey: Survey | None = None,
        columns: Columns | None = None,
        estimate: Estimate | None = None,
        missing: Missing = "error",
        seed: int = 0,
    ) -> None:
        sections = Sections(columns or Columns(), spec, estimate or Estimate(), survey)
        answers = None if respondents is None else as_table(respondents, "respondents")
        seed = checked_seed(seed)
        model = Model(
            as_table(markets, "markets"), answers, sections, Sources(missing=missing), seed
        )
        self._session = ShortageSession(model)

    @property
    def survey_weights(self) -> pd.Series:
        """Each respondent's weight, after any correction for those who did not answer.

        The index is her row in the respondents' table, numbered as in error messages. A run writes
        these weights to no file.

        Raises:
            InputError: If the problem has no respondents.

        Examples:
            >>> import pandas as pd
            >>> import medmatch_dist as mm
            >>> job = mm.write_example_job("shortage", "example", size="paper")
            >>> weights = mm.load_job(job).problem.survey_weights
            >>> len(weights) == len(pd.read_csv("example/respondents.csv"))
            True
        """
        if self._model.setup.survey is None:
            raise InputError("This problem has no survey, and so no weights. Give respondents.")
        responses = self._model.setup.survey[0]
        rows = pd.Index(responses.rows, name="row")
        weights = pd.Series(responses.corrected_weights(), rows, name="weight")
        return weights[responses.responded].sort_index()

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """Compute the log likelihood at given parameters. Any first stage is estimated on the data.

        Args:
            parameters: A value for every name in `parameter_names`.

        Returns:
            The log density of the markets' quantities and indicators, in the data's own units.

        Raises:
            InputError: If a parameter is missing or unknown, or its value is impossible, such as a
                negative standard deviation. It is also raised if the method is `"2sls"` or
                `"3sls"`, which have no likelihood.

        Examples:
            The true parameters of the synthetic example fit better than ones under which the
            indicator says nothing.

            >>> import json
            >>> import medmatch_dist as mm
            >>> job = mm.write_example_job("shortage", "example")
            >>> truth = json.loads(job.with_name("truth.json").read_text())
            >>> problem = mm.load_job(job).problem
            >>> no_slope = truth | {"indicator:slope": 0.0}
            >>> problem.log_likelihood(truth) > problem.log_likelihood(no_slope)
            True
        """
        setup = self._model.setup
        if setup.settings.method != "likelihood":
            raise InputError(f"{setup.settings.method} has no likelihood. Change estimate.method.")
        values = parameter_vector(self.parameter_names, parameters)
        likelihood = Likelihood(second_stage(setup.sample))
        point = likelihood.point(Parameters.checked(values, setup.sample, "parameters"))
        return float(likelihood.value(point))
