"""The match kernels, compiled afresh for another processor."""

import hashlib
import os
import subprocess
import sys

from tests.match import economy


def digest():
    moments = economy.problem().simulated_moments(economy.TRUTH, 20)
    return hashlib.sha256(moments.to_numpy().tobytes()).hexdigest()


def test_a_processor_without_vector_extensions_gives_the_same_bits(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    script = "from tests.system.test_processors import digest; print(digest())"
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | plain, text=True
    )
    assert output.strip() == digest()
