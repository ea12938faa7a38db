"""The uncertainty of a ratio, worked out from what a result publishes."""

from functools import partial

import numpy as np
import pytest


def ratio(values, above, below):
    """A standard deviation is divided by the size of a coefficient, whatever its sign."""
    return values[above] / (abs(values[below]) if "_sd:" in above else values[below])


def delta_method(result, function):
    """The covariance of a function of the parameters, with its slopes by central differences."""
    values = result.parameters.estimate
    steps = 1e-6 * np.eye(len(values))
    slopes = np.array([function(values + s) - function(values - s) for s in steps]) / 2e-6
    return slopes.T @ result.covariance.fillna(0.0).to_numpy() @ slopes


def assert_errors_are_the_delta_methods(result, name, unit):
    for row in result.tables[name].itertuples():
        function = partial(ratio, above=row.name, below=row.relative_to)
        assert row.estimate == pytest.approx(unit * function(result.parameters.estimate))
        assert row.std_error == pytest.approx(unit * np.sqrt(delta_method(result, function)))
