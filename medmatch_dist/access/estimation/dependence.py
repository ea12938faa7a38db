"""Whether the counts scatter as chance explains, and which standard errors allow for it if not."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import chdtri

from medmatch_dist.access.estimation import panel
from medmatch_dist.access.estimation.two_way import cluster_codes
from medmatch_dist.access.model import Model
from medmatch_dist.access.warning_kinds import estimation as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.warning import CodedWarning

_OVERDISPERSED = 1.5  # the variance of counts, over the Poisson's, that is too much
_LEVEL = 0.001
_MANY_MARKETS = 30  # enough to cluster by market
_SIDES = "types", "physicians"


@dataclass(frozen=True, eq=False)
class Dependence:
    """What the residuals show at the estimate.

    Attributes:
        dispersion: The pairs' variance over that of chance.
        overdispersion: Which counts vary more than chance explains within their markets, if any,
            and by how many times its variance.
        shocked: The sides whose members each have a shock to all their pairs.
        recurrence: None if nobody is in two markets.
    """

    years: list[panel.Year]
    has_many_markets: bool
    dispersion: float | None
    overdispersion: tuple[str, float] | None
    shocked: list[str]
    recurrence: panel.Recurrence | None

    @classmethod
    def of(cls, model: Model, point: Floats, sums: Floats) -> Self:
        """`sums` are `Scatter.pearson_sums`, over all the markets.

        A shock that all of a physician's pairs share can be too small to show in any of them, and
        still be plain in their total.
        """
        freedom = sums[0, 1] - len(point)
        dispersion = float(sums[0, 0] / freedom) if freedom > 0 else None
        is_large = [n > 0 and total > _OVERDISPERSED * chdtri(n, _LEVEL) for total, n in sums[1:]]
        found = [
            (side, sums[1 + k, 0] / sums[1 + k, 1]) for k, side in enumerate(_SIDES) if is_large[k]
        ]
        if dispersion and dispersion > _OVERDISPERSED + 4 / np.sqrt(freedom):
            found.insert(0, ("pairs", dispersion))
        pairs = zip(model.estimated, cluster_codes(model), strict=True)
        years = [panel.Year(market, codes) for market, codes in pairs]
        return cls(
            years=years,
            has_many_markets=len(years) >= max(_MANY_MARKETS, len(point)),
            dispersion=dispersion,
            overdispersion=next(iter(found), None),
            shocked=[side for k, side in enumerate(_SIDES) if is_large[2 + k]],
            recurrence=panel.recurrence(years, point),
        )

    @property
    def method(self) -> str | None:
        """The standard errors that the counts call for, if the sandwich will not do."""
        if self.overdispersion or (self.recurrence and self.recurrence.excess):
            return "two_way"
        return "panel" if self._recurs else None

    @property
    def diagnostics(self) -> dict[str, Any]:
        found = {"dispersion": self.dispersion, "overdispersed": bool(self.overdispersion)}
        return found | ({"lasting_share": self.recurrence.share} if self.recurrence else {})

    def notes(self, chosen: str) -> list[str]:
        """Say what was found of the years, unless a warning says why the method was chosen."""
        if self.recurrence is None or self.overdispersion or chosen != (self.method or "sandwich"):
            return []
        if self.method is None:
            return [
                "Types or physicians recur in several markets, but their residuals show nothing "
                "that lasts. So the standard errors take the markets as independent."
            ]
        allows = {
            "panel": 'The standard errors are therefore "panel", which allows for that.',
            "two_way": 'The standard errors are therefore "two_way": clustered by patient type and '
            "by physician, over all their markets.",
        }
        return [f"{self._finding()}. {allows[self.method]}"]

    def warnings(self, chosen: str, errors: dict[str, Floats]) -> Iterator[CodedWarning]:
        """`errors` has the standard errors of every method that was computed."""
        if self.method is None:
            return
        ratios = errors[self.method] / errors["sandwich" if chosen == self.method else chosen]
        ratios = ratios[np.isfinite(ratios)]
        times = f"{ratios.min():,.1f} to {ratios.max():,.1f}" if len(ratios) else "many"
        if self.overdispersion and chosen != "cluster":
            yield kinds.OVERDISPERSED(
                counts=self.overdispersion[0],
                dispersion=self.overdispersion[1],
                is_two_way=chosen == "two_way",
                method=chosen,
                ratios=times,
                has_many_markets=self.has_many_markets and not self._recurs,
            )
        elif self._recurs and chosen not in ("two_way", self.method):
            yield kinds.RECURRING(
                finding=self._finding(), chosen=chosen, method=self.method, ratios=times
            )
        for side in self.shocked:
            yield kinds.SHOCKS_BIAS(side=side, column=side)

    @property
    def _recurs(self) -> bool:
        return bool(self.recurrence and (self.recurrence.is_found or self.recurrence.excess))

    def _finding(self) -> str:
        assert self.recurrence is not None
        if self.recurrence.excess:
            return (
                f"The same {self.recurrence.excess} have more or fewer matches than the model "
                "expects in one market after another"
            )
        return (
            "A pair's count differs from the model's in much the same way from one market to "
            f"another (a correlation of {self.recurrence.share:.2f} on average), as when patients "
            "stay"
        )
