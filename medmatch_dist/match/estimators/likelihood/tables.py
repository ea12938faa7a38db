"""An estimate by maximum likelihood as tidy tables, with the columns of `inference/tables.py`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import KNEE, decoded_sd
from medmatch_dist.match.estimators.simulated_moments.tables import stopped_by_bound
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.stats.fieller import ratio_interval


@dataclass(frozen=True, eq=False)
class Estimates:
    """Parameter values with their uncertainty.

    Attributes:
        separation: Its directions are in the parameters.
        factor: That of `uncertainty.py`. None if there are no standard errors.
        is_flat: Whether standard errors were sought, and the likelihood's shape allowed none.
    """

    encoding: Encoding
    values: Floats
    separation: Separation
    factor: Floats | None
    is_flat: bool

    @cached_property
    def _encoded_covariance(self) -> Floats:
        """Of the parameters, but with the effects' spread encoded as it is in a point."""
        used = self.encoding.used
        if self.factor is None:
            return np.full((len(used), len(used)), np.nan)
        factor = np.zeros((len(self.factor), len(used)))
        factor[:, used] = self.factor / np.append(self.encoding.unit, 1.0)
        return factor.T @ factor

    @cached_property
    def _covariance(self) -> Floats:
        """Of the parameters, with zeros for those that are held still."""
        slopes, spread = np.ones(len(self.values)), self.values[-1]
        slopes[-1] = np.hypot(spread, KNEE) / spread if spread else 0.0
        return np.outer(slopes, slopes) * self._encoded_covariance

    @cached_property
    def _at_bound(self) -> Flags:
        """A parameter on a bound gets no standard error, as its distribution is far from normal."""
        return self.encoding.space.at_bound(self.values)

    def covariance(self) -> Floats:
        without = self.encoding.space.fixed | self._at_bound | self.separation.involved
        return np.where(without | without[:, None], np.nan, self._covariance)

    def parameters(self) -> pd.DataFrame:
        space = self.encoding.space
        status = np.select(
            [space.fixed, space.at_bound(self.values), self.separation.involved | self.is_flat],
            ["fixed", "at bound", "not identified"],
            "estimated",
        )
        errors = np.sqrt(np.diag(self.covariance()))
        columns = {"estimate": self.values, "std_error": errors, "status": status}
        return pd.DataFrame({"name": space.names, **columns})

    def ratios(self, denominator: int, unit: float | None = None) -> pd.DataFrame:
        """Every other parameter over one coefficient, with Fieller's limits.

        With a `unit` they are dollars, and the denominator is a salary's, known to be positive.
        """
        space = self.encoding.space
        rows = [row for row in range(len(self.values)) if row != denominator]
        numbers = np.array([self._ratio(row, denominator, unit is not None) for row in rows])
        table = pd.DataFrame(
            (unit or 1.0) * numbers, columns=["estimate", "std_error", "lower", "upper"]
        )
        table.insert(0, "name", [space.names[row] for row in rows])
        return table.assign(relative_to=space.names[denominator])

    def _ratio(self, row: int, denominator: int, known_sign: bool) -> tuple[float, ...]:
        space, pair = self.encoding.space, [row, denominator]
        # A standard deviation stays positive whatever the sign of the denominator.
        is_spread = space.is_sd[row]
        signs = np.array([1.0, np.sign(self.values[denominator]) if is_spread else 1.0])
        above, below = signs * self.values[pair]
        if space.fixed[row] and (above == 0 or space.fixed[denominator]):
            return above / below, np.nan, np.nan, np.nan
        if stopped_by_bound(space, self.values)[pair].any():
            return above / below, np.nan, np.nan, np.nan
        if self.separation.involved[pair].any():
            return above / below, np.nan, -np.inf, np.inf
        gradient = signs * np.array([1.0, -above / below]) / below
        error = np.sqrt(gradient @ self._covariance[np.ix_(pair, pair)] @ gradient)
        is_encoded = row in space.blocks.positions("program_sd")
        lower, upper = ratio_interval(
            np.array([np.hypot(above, KNEE) - KNEE if is_encoded else above, below]),
            np.outer(signs, signs) * self._encoded_covariance[np.ix_(pair, pair)],
            known_sign=known_sign,
            numerator=decoded_sd if is_encoded else np.positive,
        )
        lower = np.maximum(lower, 0.0) if is_spread else lower
        return above / below, np.nan if self._at_bound[pair].any() else error, lower, upper

    def default_denominator(self) -> int | None:
        """The first bounded utility term of some weight, as under simulated moments."""
        bounded = np.where(self.separation.involved, 0.0, self.values)
        weight = self.encoding.space.utility_weights(bounded)
        if (inside := weight * ~self._at_bound).any():
            weight = inside
        return int(np.argmax(weight > weight.max() / 4)) if weight.any() else None
