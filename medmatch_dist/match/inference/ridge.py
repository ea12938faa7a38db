"""The curve along which idiosyncratic tastes and the resident-by-program terms grow together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from medmatch_dist.arrays import Floats


@dataclass(frozen=True, eq=False)
class Ridge:
    """The curve, as points.

    Attributes:
        coordinate: The position of the tastes' spread among the sandwich's coordinates.
        z: (points,), increasing, and 0 at the estimate.
        parameters: (points, parameters).
        ends: Whether the first and the last point are bounds of the spread.
    """

    coordinate: int
    z: Floats
    parameters: Floats
    ends: tuple[bool, bool]

    def record(self) -> dict[str, Any]:
        """The curve as plain values, which a result can hold."""
        arrays = {"z": self.z.tolist(), "parameters": self.parameters.tolist()}
        return {"coordinate": self.coordinate, "ends": list(self.ends), **arrays}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        z, parameters = np.array(record["z"]), np.array(record["parameters"])
        return cls(record["coordinate"], z, parameters, tuple(record["ends"]))

    def interpolate(self, z: Floats, values: Floats) -> Floats:
        """Return (z, columns), from `values` at the points. Past them it goes straight on."""
        if self.ends[0]:
            z = np.maximum(z, self.z[0])
        if self.ends[1]:
            z = np.minimum(z, self.z[-1])
        left = np.clip(np.searchsorted(self.z, z) - 1, 0, len(self.z) - 2)
        share = (z - self.z[left]) / (self.z[left + 1] - self.z[left])
        return values[left] + share[:, None] * (values[left + 1] - values[left])
