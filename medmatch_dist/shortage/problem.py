"""The shortage model on a user's data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from medmatch_dist.data.missing import Missing
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import as_table
from medmatch_dist.errors import InputError
from medmatch_dist.shortage.data.wages import second_stage
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters
from medmatch_dist.shortage.model import Model, Sections
from medmatch_dist.shortage.session import ShortageSession
from medmatch_dist.shortage.spec import Columns, Estimate, Spec, Survey
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.problem import BaseProblem, whole_number


class Problem(BaseProblem[Model]):
    """Checked data with a specification. Bad input raises `InputError` here, before any search.

    Args:
        markets: A row for each market in each year.
        spec: The formulas and the indicators.
        respondents: A row for each answer to a survey, which gives the markets more columns.
        survey: Which of the respondents' columns to use, and how many respondents a market needs.
        columns: The columns that hold ids and weights, if not named after their roles.
        estimate: The estimator, the search and the standard errors.
        missing: With ``"drop"``, rows that lack a value are left out, and reported.
        seed: Decides the random starts and the bootstrap's samples.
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
        seed = whole_number(seed, "seed", 0)
        model = Model(
            as_table(markets, "markets"), answers, sections, Sources(missing=missing), seed
        )
        self._session = ShortageSession(model)

    @property
    def survey_weights(self) -> pd.Series:
        """Each respondent's weight, after any correction for those who did not answer.

        The index is her row in the respondents' table, numbered as in error messages.
        """
        if self._model.setup.survey is None:
            raise InputError("This problem has no survey, and so no weights. Give respondents.")
        responses = self._model.setup.survey[0]
        rows = pd.Index(responses.rows, name="row")
        weights = pd.Series(responses.corrected_weights(), rows, name="weight")
        return weights[responses.responded].sort_index()

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """The log likelihood at these values. Any first stage is estimated on the data."""
        setup = self._model.setup
        if setup.settings.method != "likelihood":
            raise InputError(f"{setup.settings.method} has no likelihood. Change estimate.method.")
        values = parameter_vector(self.parameter_names, parameters)
        likelihood = Likelihood(second_stage(setup.sample))
        point = likelihood.point(Parameters.checked(values, setup.sample, "parameters"))
        return float(likelihood.value(point))
