"""The access model's sections of a job file."""

from typing import Annotated, Literal

from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.settings import (
    LEFT_OPEN,
    Finite,
    MarketNames,
    Names,
    Positive,
    Settings,
    Usually,
    is_left_open,
)

Errors = Literal["sandwich", "outer_product", "hessian", "cluster", "bootstrap", "two_way", "panel"]


class Spec(Settings):
    """What patients and physicians want from a match, and what the tables' columns mean.

    Each side's utility is a formula with an intercept. A formula can read the tables of patients,
    physicians, pairs and distances. If several of them have a column of the same name, write
    `patient.`, `physician.`, `pair.` or `distance.` before it. The parameters are named by side and
    term, as in `patient:hours` and `physician:Intercept`.

    Raises:
        InputError: If a key is unknown or missing, or has a value of the wrong kind.

    Examples:
        >>> import medmatch_dist as mm
        >>> spec = mm.access.Spec(
        ...     patient_utility="female_doctor + hours",
        ...     physician_utility="visits + comorbid",
        ...     distance=["hours"],
        ... )
        >>> spec.distance
        ('hours',)
    """

    section = "spec"

    patient_utility: str = Field(
        description="The formula for a patient's utility of a match, relative to having no "
        "physician."
    )
    physician_utility: str = Field(
        description="The formula for a physician's utility of a match, relative to leaving a place "
        "open."
    )
    unlisted_pairs: Literal["zero", "unavailable"] | None = Field(
        default=None,
        description="What it means when the pairs table has no row for a type and a physician. "
        '`"zero"` says that they could have matched and did not. `"unavailable"` says that '
        'they could not have matched. If you leave it out, it is `"zero"` with a distances '
        'table and `"unavailable"` without one. In the second case, a pairs table that has '
        "gaps and no zeros is refused until you set this key.",
    )
    distance: Names = Field(
        default=(),
        description="The columns of the pairs or distances table that measure distance. They are "
        'set to 0 for the physicians of full access by `"nearby"`. The first of them decides '
        "which office or physician is nearest.",
    )
    place: Names = Field(
        default=(),
        description="The columns that describe a location, such as its density. When an analysis "
        "moves someone, she takes the new location's values of them.",
    )
    revenue: str = Field(
        default="revenue",
        description="The name by which the formulas refer to the revenue that a physician earns "
        "from a patient. It is a column, unless you give `revenue_by_model`.",
    )
    revenue_unit: Positive = Field(
        default=1.0,
        description="The number of dollars in one unit of revenue, such as 100 if the column is in "
        "hundreds of dollars. The analysis `entry` uses it to report dollars.",
    )
    revenue_by_model: dict[str, str] = Field(
        default_factory=dict,
        description="For each payment model, the patients' column that holds the revenue under "
        "that model. The revenue in a formula is then that of the physician's own model.",
    )


class Columns(Settings):
    """The names of your columns of ids and counts, where they differ from the usual ones.

    A column's role is the part that it plays in the model, such as `capacity`. You need this
    section only for columns that are not named after their roles. A name holds in every table.

    Raises:
        InputError: If a key is unknown, or has a value of the wrong kind.

    Examples:
        >>> import medmatch_dist as mm
        >>> columns = mm.access.Columns(market=["region", "year"], physician="doctor_id")
        >>> columns.market_columns
        ('region', 'year')
    """

    section = "columns"

    market: str | Names | None = Field(
        default=None,
        description="The column that names a market, or a list of columns that do so together, as "
        'in `["region", "year"]`. If you leave it out, it is `market`. Without such a column, '
        "all rows are one market.",
    )
    year: str | None = Field(
        default=None,
        description="The column of years. A market must lie in one year. If you leave it out, it "
        "is `year`, if the patients or physicians have such a column.",
    )
    type: str = Field(
        default="type",
        description="The column of patient types' ids, in the patients' and pairs' tables.",
    )
    count: str = Field(
        default="count",
        description="The patients' column that holds the number of people of each type.",
    )
    physician: str = Field(default="physician", description="The column of physicians' ids.")
    capacity: str = Field(
        default="capacity",
        description="The physicians' column that holds the most patients whom each could take.",
    )
    payment_model: str = Field(
        default="payment_model",
        description="The physicians' column that names the way in which each is paid.",
    )
    matches: str = Field(
        default="matches",
        description="The pairs' column that holds how many patients of the type have the "
        "physician.",
    )
    available: str | None = Field(
        default=None,
        description="The column of the pairs or the distances that is 1 if the pair could match "
        "and 0 if it could not. If you leave it out, it is `available`, if there is such a column.",
    )
    location: str | None = Field(
        default=None,
        description="The column of the places where patients live and physicians work. If you "
        "leave it out, it is `location`, if both tables have such a column.",
    )
    person: str = Field(
        default="person",
        description="The column of people's ids, in the records that `[[prepare]]` reads.",
    )
    origin: str = Field(
        default="origin", description="The distances' column that holds the patient's location."
    )
    destination: str = Field(
        default="destination",
        description="The distances' column that holds the physician's location.",
    )

    @property
    def market_columns(self) -> tuple[str, ...]:
        """The columns that `market` names, as a tuple. It is empty if `market` is not set."""

        return (self.market,) if isinstance(self.market, str) else self.market or ()


class Estimate(Settings):
    """How to search for the maximum of the likelihood, and which standard errors to report.

    Raises:
        InputError: If a key is unknown, or has a value of the wrong kind.

    Examples:
        A run may switch to two-way standard errors, unless you have named a method.

        >>> import medmatch_dist as mm
        >>> mm.access.Estimate(starts=20, holdout=["R3-2014"]).may_switch_errors
        True
        >>> mm.access.Estimate(standard_errors="cluster").may_switch_errors
        False
    """

    section = "estimate"

    starts: Annotated[int, Field(ge=1, le=10_000)] | None = Field(
        default=None,
        description="The number of starting points of the search. If you leave it out, a batch of "
        "4 to 64 is run, with more for smaller problems. Up to three more batches follow, "
        "until two starts agree on the best likelihood.",
    )
    start: dict[str, Finite] = Field(
        default_factory=dict,
        description="Your own starting point, as values by parameter name. It is tried first, and "
        "is one of the `starts`. Parameters that you leave out start from a simple fit to the "
        "data.",
    )
    holdout: MarketNames = Field(
        default=(),
        description="The markets to leave out of the estimation, so that the analysis `fit` can "
        "test the predictions there.",
    )
    skip: bool = Field(
        default=False,
        description="Whether to estimate nothing, and run only the analyses that need no estimate.",
    )
    standard_errors: Annotated[Errors, Usually("sandwich")] = Field(
        default=LEFT_OPEN,
        description='The method of the standard errors. `"sandwich"` is right if the model is and '
        "the counts are independent. It is used if you leave the key out, unless `switch_errors` "
        'changes it. `"panel"` also allows for the same people being counted in several years. '
        '`"two_way"` clusters by patient type and by physician, and `"cluster"` by market. '
        '`"bootstrap"` draws every count from a Poisson distribution. `"outer_product"`, which '
        'the paper reports, and `"hessian"` give intervals that are too narrow.',
    )
    replicates: int = Field(
        default=200,
        ge=20,
        le=limits.REPETITIONS,
        description="The number of replicates of the bootstrap.",
    )
    switch_errors: bool | None = Field(
        default=None,
        description='Whether to use `"panel"` standard errors when the same people recur, and '
        '`"two_way"` ones when the counts are overdispersed, '
        "which means that they scatter about the model more than chance explains. If you leave "
        "it out, the run switches unless you have set `standard_errors`.",
    )

    @property
    def may_switch_errors(self) -> bool:
        """Whether counts that recur, or are overdispersed, get errors that allow for it.

        By default they do, unless the user has named a method.
        """
        if self.switch_errors is None:
            return is_left_open(self, "standard_errors")
        return self.switch_errors


class Payment(Settings):
    """A first stage that estimates physicians' tastes for revenue from how they chose to be paid.

    The choice of a payment model is a logit in the revenue that each model would give for the
    physician's own patients, divided by her capacity. Each physician has her own coefficient on
    that revenue, under a ridge penalty that cross-validation chooses. That coefficient,
    standardised, becomes the variable `taste_for_revenue`, which both formulas of `[spec]` can
    read. The stage needs `spec.revenue_by_model`, and uses the held-out markets too.

    It writes the tables `payment_choice` (the logit's coefficients), `payment_penalties` (the
    cross-validation) and `payment_tastes` (the tastes, by payment model).

    Raises:
        InputError: If a key is unknown or missing, or has a value of the wrong kind.

    Examples:
        >>> import medmatch_dist as mm
        >>> payment = mm.access.Payment(
        ...     base="ffs", costs="experience + nearby_count", nearby_within=0.5
        ... )
        >>> payment.folds
        12
    """

    section = "payment"

    base: str = Field(description="The payment model with which the others are compared.")
    taste: str = Field(
        default="1",
        description="A formula on the physicians' table, for the part of the taste for revenue "
        "that her traits explain.",
    )
    costs: str = Field(
        default="1",
        description="A formula on the physicians' table, for the costs of a payment model. Each "
        "model but the base has its own coefficients. Indicators of last year's model are "
        "always added.",
    )
    lagged: str | None = Field(
        default=None,
        description="The physicians' column that holds last year's payment model. If you leave it "
        "out, that model is read from her row of the year before. A physician-year without one "
        "is not counted as a choice, but still gets a taste.",
    )
    nearby_within: Positive | None = Field(
        default=None,
        description="A distance, in the first column of `spec.distance`. It gives this section's "
        "formulas the variable `nearby_count`, the number of the market's other physicians "
        "within that distance. If you leave it out, there is no such variable.",
    )
    nearby: Names = Field(
        default=(),
        description="Physicians' columns to average over the others within `nearby_within`. A "
        "column `x` gives the variable `nearby_x`. A physician with nobody nearby gets her own "
        "value.",
    )
    folds: int = Field(
        default=12,
        ge=2,
        le=limits.ROWS,
        description="The number of folds in the cross-validation. Each physician's years are "
        "spread over them.",
    )
    penalties: Annotated[tuple[Positive, ...], Field(strict=False)] = Field(
        default=(),
        max_length=limits.LISTED,
        description="The ridge penalties to try. If you list none, 49 are tried, which span six "
        "orders of magnitude.",
    )
