"""The match model's sections of a job file."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from medmatch_dist import limits
from medmatch_dist.settings import (
    LEFT_OPEN,
    Finite,
    MarketNames,
    Names,
    Positive,
    Settings,
    Usually,
)

Family = Literal["sorting", "within", "peer"]
# A result's job is JSON, which has infinity only as text.
_Bound = Annotated[float, BeforeValidator(lambda x: float(x) if str(x) in ("inf", "-inf") else x)]


class Spec(Settings):
    """The match model: how programs rank residents, and how residents rank programs.

    This is the `[spec]` section of a job file. It needs `utility`, and either `human_capital` or
    `priority`. Neither formula has an intercept, because a constant would change no ranking.

    Examples:
        >>> import medmatch_dist as mm
        >>> spec = mm.match.Spec(
        ...     human_capital="log_nih + mcat",
        ...     utility="salary + log(beds) + same(state, birth_state)",
        ...     random_coefficients=["log(beds)"],
        ...     salary="salary",
        ...     salary_unit=10000,
        ... )
        >>> spec.random_coefficients
        ('log(beds)',)
    """

    section = "spec"

    human_capital: str | None = Field(
        default=None,
        description=(
            'The formula by which all programs rank residents, such as `"log_nih + mcat + '
            "C(degree)\"`. It reads only the residents' table, and its parameters are named "
            "`human_capital:TERM`. Leave it out only if you set `priority`."
        ),
    )
    utility: str = Field(
        description=(
            'The formula by which residents rank programs, such as `"salary + log(beds) + '
            'rural:rural_born"`. A term is a product of program factors, resident factors, '
            "`same()` and pair covariates, and it must differ between programs. Its parameters are "
            "named `utility:TERM`."
        )
    )
    human_capital_sd_by: str | None = Field(
        default=None,
        description=(
            "A column that sorts residents into groups, each with its own standard deviation of "
            "unobserved human capital, `human_capital_sd:GROUP`. If you leave it out, that "
            "standard deviation is 1 for everyone."
        ),
    )
    human_capital_sd_reference: str | int | None = Field(
        default=None,
        description=(
            "The group of `human_capital_sd_by` whose standard deviation is fixed at 1. If you "
            "leave it out, it is the largest group."
        ),
    )
    positive: str | None = Field(
        default=None,
        description=(
            "A term of `human_capital` of which programs are assumed to prefer more. The data "
            "cannot tell which end of a ranking is the top, and a wrong assumption reverses both "
            "sides' preferences, so choose a term that clearly matters. If you set neither this "
            "nor `negative`, it is the first term."
        ),
    )
    negative: str | None = Field(
        default=None,
        description=(
            "A term of `human_capital` of which programs are assumed to prefer less, such as an "
            "exam rank in which 1 is best. Set it in place of `positive`, or for a second term. If "
            "you leave it out, no coefficient is restricted to be negative."
        ),
    )
    random_coefficients: Names = Field(
        default=(),
        description=(
            "Terms of `utility` whose coefficients vary normally between residents. Each adds a "
            "standard deviation, `taste_sd:TERM`."
        ),
    )
    relative_to: str | None = Field(
        default=None,
        description=(
            "The term of `utility` by whose coefficient the table `ratios` divides the others. If "
            "you leave it out, it is the first term that moves utility at least a quarter as much "
            "as any other."
        ),
    )
    salary: str | None = Field(
        default=None,
        description=(
            "The term of `utility` that is pay. It must be linear in one column of the programs. "
            "Setting it adds the table `willingness_to_pay`, and it is needed for instruments, "
            "subsidies and every value in dollars."
        ),
    )
    salary_unit: Positive = Field(
        default=1.0,
        description=(
            "The number of dollars in one unit of the `salary` term, such as 10000 if 4.8 stands "
            "for $48,000."
        ),
    )
    instruments: Names = Field(
        default=(),
        description=(
            "Terms of the programs that move salary but do not enter utility. Salary is regressed "
            "on them and on utility's other program factors, and the residual joins utility as a "
            "control function. If the term is `salary`, that parameter is "
            "`utility:control(salary)`."
        ),
    )
    idiosyncratic_tastes: Annotated[bool, Usually(False)] = Field(
        default=LEFT_OPEN,
        description=(
            "Whether each resident has a random taste of her own for each program, with standard "
            "deviation `taste_sd:idiosyncratic`. The paper's model has no such tastes, but real "
            "markets do. Leaving them out pulls the dollar values of resident-by-program "
            "terms towards zero. If you leave the key out, only a model with `priority` has them."
        ),
    )
    outside_option: str | None = Field(
        default=None,
        description=(
            "A formula of the residents' columns for the utility of staying unmatched. It has an "
            'intercept, so `"1"` gives `outside:Intercept` alone and `"foreign"` adds '
            "`outside:foreign`. If you leave it out, everyone prefers any available program to "
            "none."
        ),
    )
    priority: str | None = Field(
        default=None,
        description=(
            "The column of the residents that gives the order in which they chose, lowest first, "
            "for a market in which that order is observed. It takes the place of `human_capital` "
            "and implies idiosyncratic tastes. The model is then a logit, estimated by maximum "
            "likelihood. If you leave it out, the order is estimated through `human_capital`."
        ),
    )
    shared_quality: Names | None = Field(
        default=None,
        description=(
            "Columns of the programs within whose values unobserved quality is shared, such as "
            '`["program", "hospital"]`. `"program"` is the id, and so stands for quality that '
            "lasts from one market to another. Each column's share of the variance is estimated. "
            "If you leave the key out, they are the id if it recurs, and any column of a `same()` "
            "term in which a test finds sharing. `[]` draws quality afresh in each market, as the "
            "paper does."
        ),
    )


class Columns(Settings):
    """The names of the columns that hold markets, ids, seats and locations.

    This is the `[columns]` section of a job file. Each key is a role that a column plays. You need
    a key only if your column is not named after its role, as in `market = "year"`.

    Examples:
        >>> import medmatch_dist as mm
        >>> columns = mm.match.Columns(market="year", capacity="positions")
        >>> columns.market, columns.program
        ('year', 'program')
    """

    section = "columns"

    market: str | None = Field(
        default=None,
        description=(
            "The column, in both the residents and the programs, that names the market. Residents "
            "match only within their own market. If you leave it out, it is `market`, and tables "
            "without that column are one market."
        ),
    )
    program: str = Field(
        default="program",
        description=(
            "The column that holds the program's id in the programs and in `pairs`, and the "
            "program that each resident matched to in the residents. It is blank for an unmatched "
            "resident."
        ),
    )
    resident: str | None = Field(
        default=None,
        description=(
            "The column that holds the resident's id, which must be unique in her market. If you "
            "leave it out, it is `resident`. Without such a column, repeated residents cannot be "
            "detected and there can be no `pairs` table."
        ),
    )
    capacity: str | None = Field(
        default=None,
        description=(
            "The column of the programs that holds the number of seats offered, which may be 0. If "
            "you leave it out, it is `capacity`. Without such a column, each program is taken to "
            "have exactly as many seats as residents."
        ),
    )
    available: str | None = Field(
        default=None,
        description=(
            "The column of the `pairs` or the `distances` table that is 0 where the resident could "
            "not choose the program, and 1 where she could. If you leave it out, it is "
            "`available`. Without such a column, every program is available to everyone in its "
            "market."
        ),
    )
    location: str = Field(
        default="location",
        description=(
            "The column, in both the residents and the programs, that holds the location to look "
            "up in the `distances` table."
        ),
    )
    resident_location: str | None = Field(
        default=None,
        description=(
            "The residents' column of locations, if the two tables name it differently. If you "
            "leave it out, `location` applies."
        ),
    )
    program_location: str | None = Field(
        default=None,
        description=(
            "The programs' column of locations, if the two tables name it differently. If you "
            "leave it out, `location` applies."
        ),
    )
    origin: str = Field(
        default="origin",
        description="The column of the `distances` table that holds the resident's location.",
    )
    destination: str = Field(
        default="destination",
        description="The column of the `distances` table that holds the program's location.",
    )


class Moments(Settings):
    """The statistics of the match that the estimate tries to reproduce, and their weights.

    This is the `[moments]` section of a job file. The moments are built from the characteristics in
    `[spec]`, so most jobs need none of these keys. They do not apply with `spec.priority`.

    Examples:
        >>> import medmatch_dist as mm
        >>> moments = mm.match.Moments(families=["sorting", "within"], exclude=["*rural_born*"])
        >>> moments.families
        ('sorting', 'within')
    """

    section = "moments"

    families: Annotated[tuple[Family, ...], Field(strict=False)] = Field(
        default=("sorting", "within", "peer"),
        description=(
            "The kinds of moment to use. `sorting` moments relate a resident's traits to her "
            "program's, `within` moments are the variance of a trait within programs, and `peer` "
            "moments relate a resident's traits to those of the others at her program."
        ),
    )
    include: Names = Field(
        default=("*",),
        description=(
            "The names of the moments to keep. In a name, `*` matches any text, as in "
            '`"sorting:*"`.'
        ),
    )
    exclude: Names = Field(
        default=(),
        description=(
            "The names of the moments to leave out, even if `include` matches them. In a name, `*` "
            'matches any text, as in `"peer:*rural_born*"`.'
        ),
    )
    resident_traits: str | None = Field(
        default=None,
        description=(
            "A formula for further characteristics of residents to build moments from. They add no "
            "parameters. If you leave it out, only the characteristics in `[spec]` are used."
        ),
    )
    program_traits: str | None = Field(
        default=None,
        description=(
            "A formula for further characteristics of programs to build moments from. They add no "
            "parameters. If you leave it out, only the characteristics in `[spec]` are used."
        ),
    )
    center: bool = Field(
        default=True,
        description=(
            "Whether to subtract each characteristic's mean in its market, so that the moments are "
            "covariances. `false` gives the raw products of the paper's equations."
        ),
    )
    market_weights: Literal["equal", "residents"] = Field(
        default="equal",
        description=(
            "How to average the moments over markets. `equal` counts every market alike, and "
            "`residents` weights each by its number of residents."
        ),
    )
    weight_replicates: int = Field(
        default=5000,
        ge=100,
        le=limits.REPETITIONS,
        description=(
            "The number of resamples of the programs from which the weight matrix is estimated. It "
            "also sets the precision of a second step's weights, for which each market is matched "
            "an eighth as many times, or more often if there are few markets for the moments."
        ),
    )


class Estimate(Settings):
    """How the estimate is searched for, and how its standard errors are computed.

    This is the `[estimate]` section of a job file. Starting values, bounds and fixed values are in
    the units of the reported estimates. With `spec.priority`, only `start`, `fixed`, `bounds`,
    `holdout`, `skip` and `standard_errors` apply.

    Examples:
        >>> import medmatch_dist as mm
        >>> estimate = mm.match.Estimate(two_step=False, fixed={"utility:rural": 0}, holdout=[2010])
        >>> estimate.draws
        1000
    """

    section = "estimate"

    preset: Literal["default", "paper"] = Field(
        default="default",
        description=(
            "The search to run. `default` explores with few draws and uses all of them only near "
            "the minimum. `paper` is the paper's genetic algorithm and subplex with all draws "
            "throughout, which costs far more."
        ),
    )
    draws: int = Field(
        default=1000,
        ge=1,
        le=limits.REPETITIONS,
        description=(
            "The number of simulated matches of each market in the final objective. More draws "
            "take longer and leave less simulation error, which the standard errors include."
        ),
    )
    start: dict[str, Finite] = Field(
        default_factory=dict,
        description=(
            'Starting values by parameter name, as in `{ "human_capital:mcat" = 0.2 }`. Any other '
            "parameter starts from a value computed from the data."
        ),
    )
    fixed: dict[str, Finite] = Field(
        default_factory=dict,
        description=(
            'Values at which to hold parameters, by name, as in `{ "utility:rural" = 0 }`. A fixed '
            "parameter cannot also have a start or bounds."
        ),
    )
    bounds: dict[str, Annotated[tuple[_Bound, _Bound], Field(strict=False)]] = Field(
        default_factory=dict,
        description=(
            'The lower and upper bound by parameter name, as in `{ "utility:salary" = [0, inf] }`. '
            "Any other parameter gets wide bounds computed from the data."
        ),
    )
    budget: Annotated[Finite, Field(ge=0)] | None = Field(
        default=None,
        description=(
            "The most simulated matches that the search may use. One evaluation of the objective "
            "costs its draws times the number of markets. The second step's weights, the final "
            "steps, the standard errors and the test for idiosyncratic tastes come on top. With 0, "
            "the run evaluates the start and its standard errors. If you leave it out, there is no "
            "limit."
        ),
    )
    generations: Annotated[int, Field(ge=0, le=limits.GENERATIONS)] | None = Field(
        default=None,
        description=(
            "The number of generations of the genetic algorithm that opens the search. 0 skips it. "
            "If you leave it out, it runs for 6, or for 100 with the preset `paper`."
        ),
    )
    two_step: Annotated[bool, Usually(False)] = Field(
        default=LEFT_OPEN,
        description=(
            "Whether to estimate a second time, with efficient weights computed at the first "
            "estimate. If the model is right, this gives smaller errors and intervals that cover "
            "better. If you leave it out, a run takes the second step. The exceptions are "
            '`preset = "paper"`, `bootstrap = "paper"` and `budget = 0`, in a model without '
            "idiosyncratic tastes or an outside option."
        ),
    )
    holdout: MarketNames = Field(
        default=(),
        description=(
            "Markets to leave out of the estimation, so that the analysis `fit` can test the model "
            "on them."
        ),
    )
    skip: bool = Field(
        default=False,
        description=(
            "Whether to estimate nothing, and run only analyses that need no estimate, such as "
            "`describe`."
        ),
    )
    standard_errors: bool = Field(
        default=True,
        description=(
            "Whether to compute standard errors and intervals. Without them, the analyses have "
            "none either. Leaving them out saves little time, because the search's final steps use "
            "the same Jacobian."
        ),
    )
    bootstrap: Literal["conditional", "paper"] = Field(
        default="conditional",
        description=(
            "How to simulate the variance of the moments for the standard errors. `conditional` "
            "keeps the observed residents and programs and redraws the unobservables. `paper` also "
            "resamples programs and residents, which gives wider intervals."
        ),
    )
    replicates: int = Field(
        default=1000,
        ge=50,
        le=limits.REPETITIONS,
        description=(
            "The number of bootstrap replicates behind the variance of the moments. It should be "
            "well above the number of moments."
        ),
    )
