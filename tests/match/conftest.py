"""Problems and estimates that several files of tests read. No test may change them."""

import pytest

from tests.match import economy


@pytest.fixture(scope="session")
def usual_problem():
    """The usual economy, with the usual settings."""
    return economy.problem()


@pytest.fixture(scope="session")
def baseline():
    """The estimate of the usual problem, with utility valued in dollars."""
    return economy.fit(spec=economy.DOLLARS)


@pytest.fixture(scope="session")
def two_step():
    """The usual economy's problem with efficient weights, and its estimate."""
    problem = economy.problem(spec=economy.DOLLARS, two_step=True, draws=50, replicates=1000)
    return problem, problem.fit(serial=True)
