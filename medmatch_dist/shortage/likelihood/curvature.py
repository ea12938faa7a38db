"""The likelihood's second derivatives, market by market."""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints


class Curvature(NamedTuple):
    """Each market's negative Hessian, in its own values.

    Attributes:
        in_values: (markets, values, values).
        moved_value: The value that each coordinate moves.
        effects: (markets, coordinates), by how much it does.
    """

    in_values: Floats
    moved_value: Ints
    effects: Floats

    def of_groups(self, markets: Ints) -> Floats:
        """Return the sum in the coordinates, for each of some (groups, size) of markets."""
        own, size = self.effects[markets], len(self.moved_value)
        matrices = np.zeros((len(markets), size, size))
        for number in range(self.in_values.shape[1]):
            rows, second = self.moved_value == number, self.in_values[markets, number]
            matrices[:, rows] = own[..., rows].mT @ (own * second[..., self.moved_value])
        return (matrices + matrices.mT) / 2

    def without_negative_part(self) -> "Curvature":
        """Leave out the directions in which a market's own curvature is negative.

        They come from not knowing its regime, and would make a few markets' leverage mostly noise.
        """
        values, axes = np.linalg.eigh(self.in_values)
        return self._replace(in_values=axes * np.maximum(values, 0)[:, None] @ axes.mT)
