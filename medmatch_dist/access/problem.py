"""The access model on a user's data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.access.data.sample import Tables
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model, Sections
from medmatch_dist.access.session import AccessSession
from medmatch_dist.access.spec import Columns, Estimate, Payment, Spec
from medmatch_dist.data.missing import Missing
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import as_table
from medmatch_dist.runtime.pool import SerialPool
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.problem import BaseProblem, whole_number


class Problem(BaseProblem[Model]):
    """Checked data with a specification. Bad input raises `InputError` here, before any search.

    Args:
        patients: A row for each patient type in each market.
        physicians: A row for each physician in each market.
        pairs: The matches of each type with each physician, and any covariates of the pair.
        spec: The formulas.
        distances: Covariates of pairs of locations.
        offices: A row for each further location in which a physician works.
        columns: The columns that hold ids and counts, if not named after their roles.
        estimate: Settings of the search and the standard errors.
        payment: A first stage that gives the variable ``taste_for_revenue``.
        missing: With ``"drop"``, rows that lack a value are left out, and reported.
        seed: Keys every random stream.
    """

    _has_markets = False

    def __init__(
        self,
        patients: Any,
        physicians: Any,
        pairs: Any,
        spec: Spec,
        *,
        distances: Any = None,
        offices: Any = None,
        columns: Columns | None = None,
        estimate: Estimate | None = None,
        payment: Payment | None = None,
        missing: Missing = "error",
        seed: int = 0,
    ) -> None:
        tables = Tables(
            as_table(patients, "patients"),
            as_table(physicians, "physicians"),
            as_table(pairs, "pairs"),
            None if distances is None else as_table(distances, "distances"),
        )
        sections = Sections(columns or Columns(), spec, estimate or Estimate(), payment)
        model = Model(
            tables,
            sections,
            Sources(missing=missing),
            whole_number(seed, "seed", 0),
            None if offices is None else as_table(offices, "offices"),
        )
        self._session = AccessSession(model)

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """The log likelihood of section 6.1, over the markets that are not held out."""
        return sum(at.value + counts.saturated for at, counts in self._likelihoods(parameters))

    def gradient(self, parameters: Mapping[str, float]) -> pd.Series:
        """The gradient of `log_likelihood`, indexed by the parameters' names."""
        total = np.sum([at.gradient for at, _ in self._likelihoods(parameters)], axis=0)
        return pd.Series(total, self.parameter_names, name="gradient")

    def _likelihoods(self, parameters: Mapping[str, float]) -> Iterator[tuple[Likelihood, Counts]]:
        point = parameter_vector(self.parameter_names, parameters)
        with threadpool_limits(1):
            if not self._has_markets:
                # With a payment stage, this is what puts the final tastes into the markets.
                self._session.load_markets(SerialPool({}), None, lambda _: None)
                self._has_markets = True
            for market in self._model.estimated:
                counts = Counts.of(market)
                yield Likelihood(Sides.of(market), counts, point), counts
