"""Finding warnings by their codes, so that no test depends on how one is worded."""

from contextlib import contextmanager

import pytest

from medmatch_dist.warning import UNKNOWN, catalog


def codes(warnings):
    """The code of each warning, in order. They can also be what `pytest.warns` has recorded."""
    return [getattr(each, "message", each).code for each in warnings]


def having(code, warnings):
    """The warnings with this code. It must exist, so that a misspelt one cannot pass as absent."""
    assert code in {UNKNOWN, *(kind.code for kind in catalog())}, f"No warning has the code {code}."
    return [each for each in warnings if each.code == code]


def the(code, warnings):
    """The one warning with this code, for a test of the column, row or term that it names."""
    found = having(code, warnings)
    assert len(found) == 1, f"Expected {code} once, among {list(warnings)}"
    return found[0]


@contextmanager
def issued(code, *values):
    """Expect a Python warning with this code, whose text has these values."""
    with pytest.warns(UserWarning) as caught:
        yield caught
    found = having(code, [each.message for each in caught if hasattr(each.message, "code")])
    assert len(found) == len(caught), [str(each.message) for each in caught]
    assert any(all(value in str(each) for value in values) for each in found), found
