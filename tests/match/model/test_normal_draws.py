"""The compiled normal draws, against NumPy's own."""

import numpy as np
import pytest

from medmatch_dist.match.model.normal_kernel import standard_normals


@pytest.mark.parametrize("source", [np.random.PCG64, np.random.Philox])
def test_the_draws_and_what_follows_them_are_numpys(source):
    ours, numpys = (np.random.Generator(source(7)) for _ in range(2))
    # Odd counts leave half a word behind, and a million draws reach the tail about 250 times.
    for count in 2001, 0, 3, 1_000_000, 2002, 2003, 5000:
        drawn = standard_normals(ours, count)
        assert drawn.tobytes() == numpys.standard_normal(count, dtype=np.float32).tobytes()
        assert ours.integers(1000, dtype=np.uint32) == numpys.integers(1000, dtype=np.uint32)
    assert ours.random() == numpys.random()
