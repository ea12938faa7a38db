"""The access model's sections of a job file."""

from typing import Annotated, Literal

from pydantic import Field

from medmatch_dist.settings import Finite, MarketNames, Names, Positive, Settings

Errors = Literal["sandwich", "outer_product", "hessian", "cluster", "bootstrap", "two_way"]


class Spec(Settings):
    """Both sides' preferences. docs/methods/access.md describes each key."""

    section = "spec"

    patient_utility: str
    physician_utility: str
    unlisted_pairs: Literal["zero", "unavailable"] | None = None
    distance: Names = ()
    place: Names = ()
    revenue: str = "revenue"
    revenue_unit: Positive = 1.0
    revenue_by_model: dict[str, str] = Field(default_factory=dict)


class Columns(Settings):
    """The user's column for each role. Unset, it is the role's own name, if a table has that."""

    section = "columns"

    market: str | Names | None = None
    year: str | None = None
    type: str = "type"
    count: str = "count"
    physician: str = "physician"
    capacity: str = "capacity"
    payment_model: str = "payment_model"
    matches: str = "matches"
    available: str | None = None
    location: str | None = None
    person: str = "person"
    origin: str = "origin"
    destination: str = "destination"

    @property
    def market_columns(self) -> tuple[str, ...]:
        return (self.market,) if isinstance(self.market, str) else self.market or ()


class Estimate(Settings):
    """The search and the standard errors."""

    section = "estimate"

    starts: Annotated[int, Field(ge=1, le=10_000)] | None = None
    start: dict[str, Finite] = Field(default_factory=dict)
    holdout: MarketNames = ()
    skip: bool = False
    standard_errors: Errors = "sandwich"
    replicates: int = Field(default=200, ge=20)
    switch_errors: bool | None = None

    @property
    def may_switch_errors(self) -> bool:
        """Whether overdispersed counts get two-way errors.

        By default they do, unless the user has named a method.
        """
        if self.switch_errors is None:
            return "standard_errors" not in self.model_fields_set
        return self.switch_errors


class Payment(Settings):
    """Physicians' choice of a payment model, which reveals their taste for revenue."""

    section = "payment"

    base: str
    taste: str = "1"
    costs: str = "1"
    lagged: str | None = None
    nearby_within: Positive | None = None
    nearby: Names = ()
    folds: int = Field(default=12, ge=2)
    penalties: Annotated[tuple[Positive, ...], Field(strict=False)] = ()
