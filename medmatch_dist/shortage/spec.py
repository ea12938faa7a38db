"""The shortage model's sections of a job file."""

from typing import Annotated, Literal

from pydantic import Field

from medmatch_dist.settings import Finite, Names, Positive, Settings

Combination = Literal["mean", "weights", "joint"]
Method = Literal["likelihood", "2sls", "3sls"]


class Spec(Settings):
    """Demand, supply and the indicators. docs/methods/shortage.md describes each key."""

    section = "spec"

    quantity: str
    demand: str
    supply: str
    indicators: Names = ()
    combine: Combination = "mean"
    population: str | None = None
    population_unit: Positive = 1.0
    wage: str | None = None
    first_stage: Literal[False, True, "fitted"] = False
    supply_elasticity: str | Finite | None = None
    reference_wage: Positive | None = None
    people: str | None = None
    correlated_errors: bool = False


class Columns(Settings):
    """The user's column for each role. By default it is the one named after the role, if any."""

    section = "columns"

    market: str | None = None
    year: str | None = None
    weight: str | None = None


class Survey(Settings):
    """How respondents become columns of the markets, and which markets have enough of them."""

    section = "survey"

    means: Names = ()
    totals: Names = ()
    least: int = Field(default=5, ge=1)
    workforce: str | None = None
    share: Annotated[float, Field(gt=0, le=1)] = 0.25
    every_year: bool = True
    response: str | None = None
    responded: str = "responded"


class Estimate(Settings):
    """The estimator, the search and the standard errors."""

    section = "estimate"

    method: Method = "likelihood"
    likelihood: Literal["exact", "published"] = "exact"
    starts: int = Field(default=40, ge=0, le=100_000)
    start: dict[str, Finite] = Field(default_factory=dict)
    skip: bool = False
    standard_errors: Literal["hessian", "robust", "cluster", "bootstrap"] = "hessian"
    cluster: str | None = None
    resample: Literal["markets", "respondents"] = "markets"
    replicates: int = Field(default=500, ge=20)
