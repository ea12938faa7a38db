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
from medmatch_dist.settings import checked_seed
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.problem import BaseProblem


class Problem(BaseProblem[Model]):
    """The access model of Mark (2020), with your data and your specification.

    Patients look for a physician, and physicians have a limited number of places. No price clears
    the market, so the keener side of each pair spends effort, such as waiting. In one market,
    patient type i has n[i] members and physician j has m[j] places. Their mean utilities of a
    match, relative to staying unmatched, are linear in the terms of the two formulas:

        delta[i, j] = x[i, j] @ beta_patient       (spec.patient_utility)
        gamma[i, j] = y[i, j] @ beta_physician     (spec.physician_utility)

    Both sides have logit taste shocks. In equilibrium, the matches mu, the unmatched patients u and
    the open places v solve:

        mu[i, j] = min(u[i] * exp(delta[i, j]), v[j] * exp(gamma[i, j]))
        u[i] + sum over j of mu[i, j] = n[i]
        v[j] + sum over i of mu[i, j] = m[j]

    With X, U and V for the observed values of mu, u and v, `fit` maximises the sum over markets of:

        2 * sum(X * log(mu)) + sum(U * log(u)) + sum(V * log(v))

    A side's preferences show only in the pairs where it does not wait. To tell the sides apart,
    give one of them a term that the other lacks, such as the patients' distance.

    Making a problem checks the data, and estimates nothing. Call `fit` to estimate, and `analyze`
    to measure access or to simulate a policy. Each table is a DataFrame. The columns named below
    are those that it needs, unless `columns` gives other names. Any other column can be used in a
    formula.

    Args:
        patients: A row for each patient type in each market, with `market`, `type` and `count`,
            and any `year` and `location`.
        physicians: A row for each physician in each market, with `market`, `physician` and
            `capacity`, and any `year`, `location` and `payment_model`.
        pairs: A row for each type and physician, with `market`, `type`, `physician` and
            `matches`, and any `available`. `spec.unlisted_pairs` says what an absent row means.
        spec: The two formulas, and what the columns of distance and revenue are.
        distances: A row for each ordered pair of locations, with `origin`, `destination` and
            columns such as travel time. List each location to itself too. Patients cannot reach a
            location that has no row from their own.
        offices: A row for each office of a physician who has several, with `physician` and
            `location`, and any `market` and `year`. Patients travel to the nearest.
        columns: The names of your columns of ids and counts, where they differ from those above.
        estimate: The settings of the search and of the standard errors.
        payment: A first stage, which estimates the variable `taste_for_revenue` from physicians'
            choices of a payment model.
        missing: What to do with a row that lacks a value which the model needs. `"error"` refuses
            it. `"drop"` leaves it out, and reports that.
        seed: The seed of all random numbers, such as the starts and the analyses' simulations.

    Raises:
        InputError: If the tables or formulas cannot be used. For example, a column is absent, an
            id is unknown, a physician has more matches than places, or terms are collinear. The
            message says where the fault is and how to mend it.

    Examples:
        These tables are synthetic. Patients truly lose 4 units of utility for each hour of travel.

        >>> import pandas as pd
        >>> import medmatch_dist as mm
        >>> job = mm.write_example_job("access", "example")
        >>> problem = mm.access.Problem(
        ...     pd.read_csv("example/patients.csv"),
        ...     pd.read_csv("example/physicians.csv"),
        ...     pd.read_csv("example/pairs.csv"),
        ...     mm.access.Spec(
        ...         patient_utility="visits + female_doctor + female_doctor:female + hours",
        ...         physician_utility="revenue + visits + comorbid + C(payment_model, ref='ffs')",
        ...         distance=["hours"],
        ...         revenue_by_model={m: f"revenue_{m}" for m in ("ffs", "effs", "cap")},
        ...     ),
        ...     distances=pd.read_csv("example/distances.csv"),
        ...     estimate=mm.access.Estimate(starts=3),
        ... )
        >>> result = problem.fit(serial=True)
        >>> print(result.parameters.loc["patient:hours", "estimate"].round(1))
        -4.0

        Of those who would have a physician under full access in 2014, about a quarter have none.

        >>> result = problem.analyze(
        ...     "access", result, years=[2014], definitions=["reference"], draws=0, serial=True
        ... )
        >>> print(result.tables["access"].loc[0, "estimate"].round(2))
        0.26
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
            checked_seed(seed),
            None if offices is None else as_table(offices, "offices"),
        )
        self._session = AccessSession(model)

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """Compute the log likelihood at given parameters, over the markets that are not held out.

        It is the one that `fit` maximises (the paper's section 6.1). Any payment stage is estimated
        first.

        Args:
            parameters: A value for every name in `parameter_names`.

        Returns:
            The log likelihood. It leaves out a constant, and so is usually positive.

        Raises:
            InputError: If a parameter is missing or unknown, or its value is not a finite number.

        Examples:
            >>> import pandas as pd
            >>> import medmatch_dist as mm
            >>> problem = mm.access.Problem(
            ...     pd.DataFrame({"type": ["young", "old"], "count": [100, 100], "old": [0, 1]}),
            ...     pd.DataFrame({"physician": ["A"], "capacity": [150]}),
            ...     pd.DataFrame({"type": ["young", "old"], "physician": "A", "matches": [40, 60]}),
            ...     mm.access.Spec(patient_utility="1", physician_utility="old"),
            ... )
            >>> values = {"patient:Intercept": 0, "physician:Intercept": 1, "physician:old": 0}
            >>> round(problem.log_likelihood(values), 1)
            1369.2
        """
        return sum(at.value + counts.saturated for at, counts in self._likelihoods(parameters))

    def gradient(self, parameters: Mapping[str, float]) -> pd.Series:
        """Compute the gradient of `log_likelihood` at given parameters.

        The likelihood has a kink wherever a pair changes which side waits. At a kink, this is the
        gradient on one side of it.

        Args:
            parameters: A value for every name in `parameter_names`.

        Returns:
            The derivative in each parameter, indexed by the parameters' names.

        Raises:
            InputError: If a parameter is missing or unknown, or its value is not a finite number.

        Examples:
            At these values the physician has room for everyone who wants her. Only the patients'
            utility then affects the likelihood.

            >>> import pandas as pd
            >>> import medmatch_dist as mm
            >>> problem = mm.access.Problem(
            ...     pd.DataFrame({"type": ["young", "old"], "count": [100, 100], "old": [0, 1]}),
            ...     pd.DataFrame({"physician": ["A"], "capacity": [150]}),
            ...     pd.DataFrame({"type": ["young", "old"], "physician": "A", "matches": [40, 60]}),
            ...     mm.access.Spec(patient_utility="1", physician_utility="old"),
            ... )
            >>> values = {"patient:Intercept": -1, "physician:Intercept": 1, "physician:old": 0}
            >>> problem.gradient(values).round(1)
            patient:Intercept      98.9
            physician:Intercept     0.0
            physician:old           0.0
            Name: gradient, dtype: float64
        """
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
