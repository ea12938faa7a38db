"""Fixtures that several files share. Those files are in the xdist group ``shortage``."""

import pytest

import medmatch_dist as mm
from medmatch_dist.shortage.example import make_example
from tests.shortage.small_example import fit


@pytest.fixture(scope="session")
def fitted():
    """The estimate of the small example."""
    return fit()


@pytest.fixture(scope="session")
def surveyed():
    """The paper-size example: its tables, its `Spec` and the keys of its survey."""
    example = make_example("paper", 1)
    return example.tables, mm.shortage.Spec(**example.sections["spec"]), example.sections["survey"]
