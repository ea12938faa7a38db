"""The match model's sections of a job file."""

from typing import Annotated, Literal

from pydantic import Field

from medmatch_dist.settings import Finite, MarketNames, Names, Positive, Settings

Family = Literal["sorting", "within", "peer"]


class Spec(Settings):
    """Both sides' preferences. docs/how-to/match-specification.md describes each key."""

    section = "spec"

    human_capital: str | None = None
    utility: str
    human_capital_sd_by: str | None = None
    human_capital_sd_reference: str | int | None = None
    positive: str | None = None
    negative: str | None = None
    random_coefficients: Names = ()
    relative_to: str | None = None
    salary: str | None = None
    salary_unit: Positive = 1.0
    instruments: Names = ()
    idiosyncratic_tastes: bool = False
    outside_option: str | None = None
    priority: str | None = None


class Columns(Settings):
    """The user's column for each role. Unset, it is the role's own name, if the table has that."""

    section = "columns"

    market: str | None = None
    program: str = "program"
    resident: str | None = None
    capacity: str | None = None
    available: str | None = None
    location: str = "location"
    resident_location: str | None = None
    program_location: str | None = None
    origin: str = "origin"
    destination: str = "destination"


class Moments(Settings):
    """Which moments to match, and how to weight them."""

    section = "moments"

    families: Annotated[tuple[Family, ...], Field(strict=False)] = ("sorting", "within", "peer")
    include: Names = ("*",)
    exclude: Names = ()
    resident_traits: str | None = None
    program_traits: str | None = None
    center: bool = True
    market_weights: Literal["equal", "residents"] = "equal"
    weight_replicates: int = Field(default=5000, ge=100)


class Estimate(Settings):
    """The search and the standard errors."""

    section = "estimate"

    preset: Literal["default", "paper"] = "default"
    draws: int = Field(default=1000, ge=1)
    start: dict[str, Finite] = Field(default_factory=dict)
    fixed: dict[str, Finite] = Field(default_factory=dict)
    bounds: dict[str, Annotated[tuple[float, float], Field(strict=False)]] = Field(
        default_factory=dict
    )
    budget: Annotated[Finite, Field(ge=0)] | None = None
    generations: Annotated[int, Field(ge=0)] | None = None
    two_step: bool = False
    holdout: MarketNames = ()
    skip: bool = False
    standard_errors: bool = True
    bootstrap: Literal["conditional", "paper"] = "conditional"
    replicates: int = Field(default=1000, ge=50)
