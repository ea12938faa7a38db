"""A process that compiles a kernel gets the same digits as one that reads it from the cache."""

import os
import subprocess
import sys

# Whether the order of a sum changes depends on its length, so the markets have many sizes.
PROGRAM = """
import hashlib

import numpy as np

from medmatch_dist.access.solver.equilibrium_kernel import monotone_search, newton_search

rng, digest = np.random.default_rng(0), hashlib.sha256()
for rows, columns in [(3, 2), (10, 5), (40, 13), (90, 19), (140, 37), (300, 80)] * 6:
    a, b = np.exp(rng.normal(-2, 2, (2, rows, columns)))
    n, m = rng.uniform(1, 100, rows), rng.uniform(10, 500, columns)
    for search, more in (newton_search, []), (monotone_search, [50]):
        u, v = np.zeros(rows), m.copy()
        search(a, b, n, m, u, v, *more)
        digest.update(u.tobytes() + v.tobytes())
cached = sum(len(search.stats.cache_hits) for search in (newton_search, monotone_search))
print(cached, digest.hexdigest())
"""


def test_the_access_equilibrium_has_the_same_digits_when_newly_compiled(tmp_path):
    def in_a_new_process():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", PROGRAM]
        cached, digest = subprocess.check_output(command, env=environment, text=True).split()
        return int(cached), digest

    first, second = in_a_new_process(), in_a_new_process()
    assert (first[0], second[0]) == (0, 2)
    assert first[1] == second[1]
