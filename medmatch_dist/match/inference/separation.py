"""Utility terms whose size the data cannot bound, which each estimator finds in its own way."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats


class Separation(NamedTuple):
    """The directions in which utility can grow without changing the matches.

    Attributes:
        directions: (directions, parameters), with entries of 1, 0 and -1. Most are one term alone.
            It takes several terms to change the tastes of a category's reference level alone.
        leads: For each direction, the parameter that says how far along it a point lies.
    """

    directions: Floats
    leads: tuple[int, ...]

    @classmethod
    def none(cls, parameters: int) -> Self:
        return cls(np.zeros((0, parameters)), ())

    @classmethod
    def from_record(cls, record: Sequence[Mapping[str, float]], names: Sequence[str]) -> Self:
        """The reverse of `record`."""
        rows = [[weights.get(name, 0.0) for name in names] for weights in record]
        leads = tuple(names.index(next(iter(weights))) for weights in record)
        return cls(np.array(rows).reshape(len(rows), len(names)), leads)

    def record(self, names: Sequence[str]) -> list[dict[str, float]]:
        """Each direction's weights by parameter name, with its lead first."""
        return [
            {names[k]: float(row[k]) for k in (lead, *np.flatnonzero(row))}
            for lead, row in zip(self.leads, self.directions, strict=True)
        ]

    @property
    def involved(self) -> Flags:
        """The parameters whose estimates are arbitrary."""
        return np.abs(self.directions).sum(axis=0) > 0

    @property
    def remainder(self) -> Floats:
        """The matrix that takes the separated part out of a parameter vector."""
        identity = np.eye(self.directions.shape[1])
        return identity - self.directions.T @ identity[list(self.leads)]
