"""The shortage model's sections of a job file."""

from typing import Annotated, Literal

from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.settings import LEFT_OPEN, Finite, Names, Positive, Settings, Usually

Combination = Literal["mean", "weights", "joint"]
Method = Literal["likelihood", "2sls", "3sls"]

Errors = Literal["hessian", "robust", "cluster", "bootstrap"]


class Spec(Settings):
    """The equations of demand and supply, and the indicators of shortage.

    Both formulas have an intercept. The parameters are named `demand:TERM`, `supply:TERM`,
    `sd:demand` and `sd:supply`. An indicator adds `indicator:Intercept`, `indicator:slope` and
    `sd:indicator`.

    Raises:
        InputError: If a key is unknown or missing, or has a value of the wrong kind.

    Examples:
        >>> import medmatch_dist as mm
        >>> spec = mm.shortage.Spec(
        ...     quantity="fte",
        ...     demand="log(wage) + log(surgeries)",
        ...     supply="log(wage) + part_time",
        ...     indicators=["wants_to_hire"],
        ...     population="population",
        ... )
        >>> spec.indicators, spec.combine
        (('wants_to_hire',), 'mean')
    """

    section = "spec"

    quantity: str = Field(
        description="The observed quantity, which is the lesser of demand and supply. It is a "
        "column, or one term such as `log(fte / population)` or `I(fte - trainees)`. Excess "
        "demand is reported in its units."
    )
    demand: str = Field(description="The formula for mean demand.")
    supply: str = Field(description="The formula for mean supply.")
    indicators: Names = Field(
        default=(),
        description="The columns that rise with shortage, such as the share of employers who want "
        "to hire. If you list none, the model is Maddala and Nelson's.",
    )
    combine: Combination = Field(
        default="mean",
        description='How to use several indicators. `"mean"` averages them. `"weights"` makes an '
        "index with estimated weights, which is right only if they all have the same slope. "
        '`"joint"` gives each its own equation, with correlated errors.',
    )
    population: str | None = Field(
        default=None,
        description="The column that divides excess demand in the indicator's equation. If you "
        "leave it out, excess demand is not divided, which is right when the quantity is a log "
        "or a rate.",
    )
    population_unit: Positive = Field(
        default=1.0,
        description="The number of people who count as one unit of `population`. With 1000, the "
        "indicator's slope is for excess demand per 1,000 people.",
    )
    wage: str | None = Field(
        default=None,
        description="The column to which the elasticities and the first stage refer. It must be a "
        "level, so take any log in the formulas. If you leave it out, it is `wage`, if there "
        "is such a column.",
    )
    first_stage: Literal[False, True, "fitted"] = Field(
        default=False,
        description="How to treat a wage that is endogenous. `false` takes it to be exogenous. "
        "`true` adds the residual of a regression of the wage to both sides, as a control "
        'function. `"fitted"` puts predicted wages in place of wages, as the paper does. That '
        "is biased, and is for comparison only.",
    )
    supply_elasticity: str | Finite | None = Field(
        default=None,
        description="A known elasticity of supply to the wage, as a number or a column. Leave the "
        "wage out of `supply` when you give it. If you leave this key out, the wage's effect "
        "is estimated from `supply`.",
    )
    reference_wage: Positive | None = Field(
        default=None,
        description="The wage at which `supply_elasticity` holds. If you leave it out, it is the "
        "geometric mean of the wages, or 1 under the published likelihood.",
    )
    people: str | None = Field(
        default=None,
        description="The column, or the part of `quantity`, that counts people or their hours. "
        "Elasticities and totals in people refer to it. If you leave it out, it is the one "
        "column with which the quantity rises.",
    )
    correlated_errors: bool = Field(
        default=False,
        description="Whether to estimate the correlation of the errors of demand and supply, as "
        "the parameter `correlation:demand_supply`. The paper takes it to be zero.",
    )


class Columns(Settings):
    """The names of your columns of ids and weights, where they differ from the usual ones.

    Raises:
        InputError: If a key is unknown, or has a value of the wrong kind.

    Examples:
        >>> import medmatch_dist as mm
        >>> mm.shortage.Columns(market="region", year="wave").market
        'region'
    """

    section = "columns"

    market: str | None = Field(
        default=None,
        description="The column of markets' ids. If you leave it out, it is `market`. Without such "
        "a column, each market goes by its row number.",
    )
    year: str | None = Field(
        default=None,
        description="The column of years. If you leave it out, it is `year`, if there is such a "
        "column.",
    )
    weight: str | None = Field(
        default=None,
        description="The respondents' column of survey weights. If you leave it out, it is "
        "`weight`. Without such a column, all respondents have a weight of 1.",
    )


class Survey(Settings):
    """How a survey's answers become columns of the markets, and which markets have enough answers.

    It needs the table `respondents`, which has a row for each answer and the markets' columns of
    ids. A market with too few respondents is left out, with a note. It follows the paper's section
    4.4.

    Raises:
        InputError: If a key is unknown, or has a value of the wrong kind.

    Examples:
        >>> import medmatch_dist as mm
        >>> survey = mm.shortage.Survey(means=["wage", "wants_to_hire"], response="age + female")
        >>> survey.least
        5
    """

    section = "survey"

    means: Names = Field(
        default=(),
        description="The respondents' columns whose weighted means become columns of the markets.",
    )
    totals: Names = Field(
        default=(),
        description="The respondents' columns whose weighted sums become columns of the markets.",
    )
    least: int = Field(
        default=5,
        ge=1,
        le=limits.PEOPLE,
        description="The number of respondents that is enough for a market.",
    )
    workforce: str | None = Field(
        default=None,
        description="The markets' column that holds the size of the workforce. A market with fewer "
        "than `least` respondents is kept if they make up `share` of it. If you leave it out, "
        "only `least` counts.",
    )
    share: Annotated[float, Field(gt=0, le=1)] = Field(
        default=0.25,
        description="The share of `workforce` that is enough respondents for a market.",
    )
    every_year: bool = Field(
        default=True,
        description="Whether to keep a market only if it has enough respondents in every year.",
    )
    response: str | None = Field(
        default=None,
        description="The formula of a logit for who answers, from which weights for non-response "
        "are built. The respondents' table must then list everyone who was invited. If you "
        "leave it out, no weights are built.",
    )
    responded: str = Field(
        default="responded",
        description="The respondents' column that is 1 for those who answered and 0 for the rest. "
        "It is used only with `response`.",
    )


class Estimate(Settings):
    """Which estimator to use, how to search for the maximum, and which standard errors to report.

    Raises:
        InputError: If a key is unknown, or has a value of the wrong kind.

    Examples:
        >>> import medmatch_dist as mm
        >>> estimate = mm.shortage.Estimate(standard_errors="bootstrap", replicates=199)
        >>> estimate.method, estimate.resample
        ('likelihood', 'markets')
    """

    section = "estimate"

    method: Method = Field(
        default="likelihood",
        description='The estimator. `"likelihood"` estimates the shortage model. `"2sls"` and '
        '`"3sls"` are two- and three-stage least squares. They assume that every market '
        "clears, and serve as benchmarks.",
    )
    likelihood: Literal["exact", "published"] = Field(
        default="exact",
        description='The form of the likelihood. `"exact"` is that of the model. `"published"` is '
        "the paper's equations 8 to 10 as printed, which are not the model's likelihood, and "
        "is for comparison only.",
    )
    starts: int = Field(
        default=40,
        ge=0,
        le=100_000,
        description="The number of starting points of the search. The first is the least-squares "
        "fit.",
    )
    start: dict[str, Finite] = Field(
        default_factory=dict,
        description="One more starting point, as values by parameter name. With `starts = 0` it is "
        "the only one. If you give only some of the indicators' weights, the last that you "
        "omit takes what is left of 1.",
    )
    skip: bool = Field(
        default=False,
        description="Whether to estimate nothing, and run only the analyses that need no estimate.",
    )
    standard_errors: Annotated[Errors, Usually("hessian")] = Field(
        default=LEFT_OPEN,
        description='The method of the standard errors. `"hessian"` is right if the model is, and '
        'the markets are independent. `"robust"` is the sandwich. `"cluster"` also allows for '
        'dependence within clusters, and is corrected for their being few. `"bootstrap"` repeats '
        "the whole estimation on resampled data, and adds p-values. If you leave it out, it is "
        '`"cluster"` when markets recur in several years or you set `cluster`, provided that there '
        'are at least 5 clusters. Otherwise it is `"hessian"`.',
    )
    cluster: str | None = Field(
        default=None,
        description="The column of clusters, for clustered standard errors and for the bootstrap. "
        "If you leave it out, each market with all its years is a cluster.",
    )
    resample: Literal["markets", "respondents"] = Field(
        default="markets",
        description='What the bootstrap draws. `"markets"` draws whole clusters of markets. '
        "`\"respondents\"` draws each year's respondents, and so measures only the survey's "
        "error.",
    )
    replicates: int = Field(
        default=500,
        ge=20,
        le=limits.REPETITIONS,
        description="The number of replicates of the bootstrap. The table `bootstrap` counts those "
        "that fail, by cause.",
    )
