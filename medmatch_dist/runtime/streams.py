"""Random streams that depend on what they are for, and never on which worker draws them."""

import hashlib
import json

import numpy as np


def stream(seed: int, purpose: str, market: str = "", block: int = 0) -> np.random.Generator:
    """Return the generator for these arguments. Different arguments give independent streams."""
    key = json.dumps([int(seed), purpose, market, int(block)]).encode()
    entropy = int.from_bytes(hashlib.sha256(key).digest(), "little")
    return np.random.Generator(np.random.PCG64(entropy))
