"""The sampling distribution of an estimate by simulated moments, from the sandwich."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.variance.standard_errors import Inference
from medmatch_dist.match.inference.distribution import SamplingDistribution, SavedDistribution
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.inference.spreads import decoded_sd
from medmatch_dist.stats.fieller import ratio_interval
from medmatch_dist.stats.normal import NORMAL_95

_SLICES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41))


@dataclass(frozen=True, eq=False)
class SandwichDistribution(SamplingDistribution):
    """Separation is sought along with the standard errors, so without `inference` there is none."""

    inference: Inference | None

    @classmethod
    def of(cls, space: ParameterSpace, values: Floats, inference: Inference | None) -> Self:
        separation = Separation.none(len(values)) if inference is None else inference.separation
        return cls(space, values, separation, inference is not None, inference)

    def saved(self) -> SavedDistribution:
        inference = self.inference
        assert inference is not None
        pivot, factor = inference.coordinates.pivot, inference.sandwich.factor()
        return SavedDistribution(factor, self.separation, pivot, inference.ridge)

    @property
    def whole_covariance(self) -> Floats:
        return self._delta_method(np.eye(len(self.values)))

    def is_near_zero(self, term: int) -> bool:
        """It is judged by the term's share of utility, which is free of the scale."""
        if self.inference is None:
            return False
        return self.inference.shares.distance_from_zero(term, self.inference.sandwich) < 3

    def ratios(self, rows: Ints, denominator: int, unit: float | None) -> Floats:
        ratios, gradients = self.ratio_gradients(rows, denominator, unit or 1.0)
        # Rounding can leave a negative variance in a ratio that is known, and so has no error.
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.diag(self._delta_method(gradients)))
        ends = np.array([self._interval(row, denominator, unit is not None) for row in rows])
        return np.column_stack([ratios, errors, (unit or 1.0) * ends])

    def ratio_gradients(self, rows: Ints, denominator: int, unit: float) -> tuple[Floats, Floats]:
        """The `ratios` times a `unit`, and their gradients in the parameters."""
        below = self.values[denominator]
        signs = np.where(self.space.is_sd[rows], np.sign(below), 1.0)
        ratios = unit * signs * self.values[rows] / below
        gradients = unit * signs[:, None] * np.eye(len(self.values))[rows] / below
        gradients[:, denominator] = -ratios / below
        return ratios, gradients

    def chained(self, gradients: Floats) -> Floats:
        """Gradients in the parameters, as gradients in the sandwich's coordinates."""
        assert self.inference is not None
        return gradients @ (self.inference.coordinates.gradients() * ~self.space.fixed[:, None])

    def _interval(self, row: int, denominator: int, known_sign: bool) -> tuple[float, float]:
        """Fieller's interval for a ratio. It uses `Shares`, so a weak scale does not widen it."""
        if self.inference is None or self.separation.involved[[row, denominator]].any():
            return np.nan, np.nan
        encoded, gradients = self.inference.shares.centre, self.inference.shares.gradients
        pair = [row, denominator]
        is_taste = self.space.is_sd[row]
        signs = np.array([1.0, np.sign(encoded[denominator]) if is_taste else 1.0])
        covariance = self.inference.sandwich.covariance(signs[:, None] * gradients[pair])
        interval = partial(
            ratio_interval, known_sign=known_sign, numerator=decoded_sd if is_taste else np.positive
        )
        ridge, shares = self.inference.ridge, self.inference.shares
        if ridge is None or np.isnan(covariance).any():
            lower, upper = interval(signs * encoded[pair], covariance)
        else:
            # The confidence region is a ball that is bent along the ridge. Take it slice by slice.
            tangent = signs * shares.tangent(ridge, self.inference.sandwich.factor())[pair]
            across = covariance - np.outer(tangent, tangent)
            centres = signs * shares.on_ridge(ridge, NORMAL_95 * _SLICES)[:, pair]
            ends = np.array(
                [
                    interval(centre, across * (1 - place**2))
                    if centre[1] * signs[1] * encoded[denominator] > 0
                    else (-np.inf, np.inf)
                    for centre, place in zip(centres, _SLICES, strict=True)
                ]
            )
            lower, upper = ends[:, 0].min(), ends[:, 1].max()
        units = self.space.unit[denominator] / self.space.unit[row]
        return units * (np.maximum(lower, 0.0) if is_taste else lower), units * upper

    def _delta_method(self, gradients: Floats) -> Floats:
        """The covariance of quantities with these gradients in the parameters."""
        if self.inference is None:
            return np.full((len(gradients), len(gradients)), np.nan)
        return self.inference.sandwich.covariance(self.chained(gradients))
