"""NumPy's standard normal draws in float32, bit for bit, but several times as fast.

With NumPy's own function, fresh draws are over a quarter of the cost of a simulated match. It uses
Marsaglia and Tsang's ziggurat method, and spends most of its time on a call for each random word
and on a branch for each draw's sign, which the processor guesses wrongly half of the time. This is
the same method on the same generator, PCG64, with neither. A test compares the two.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random import _constants as ziggurat  # NumPy's tables, which NumPy does not export

from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.jit import kernel

_FEW = 2000  # below this many draws, handling the generator's state costs more than is saved
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # PCG64's

# The normal density is covered by 256 layers of equal area. A word's lowest 8 bits choose a layer,
# the next gives the sign, and the other 23 give a position along the layer.
_SIGNED_WIDTH = np.concatenate([ziggurat.wi_float, -ziggurat.wi_float])
_INSIDE = ziggurat.ki_float  # positions below this lie wholly under the density
_HEIGHT = ziggurat.fi_float
_TAIL_START, _TAIL_SCALE = ziggurat.ziggurat_nor_r_f, ziggurat.ziggurat_nor_inv_r_f

# The high and low halves of the generator's state and of its increment, and last the 32-bit word
# that is left over from its latest 64 bits, or -1.
State = tuple[Any, Any, Any, Any, Any]


def standard_normals(rng: np.random.Generator, count: int) -> Floats:
    """Return ``rng.standard_normal(count, dtype=np.float32)``, and advance `rng` as that would."""
    source = rng.bit_generator
    if count < _FEW or not isinstance(source, np.random.PCG64):
        return rng.standard_normal(count, dtype=np.float32)
    record: Any = source.state
    halves = (*divmod(record["state"]["state"], 2**64), *divmod(record["state"]["inc"], 2**64))
    spare = record["uinteger"] if record["has_uint32"] else -1
    normals = np.empty(count, np.float32)
    high, low, _, _, spare = _fill(normals, (*map(np.uint64, halves), spare))  # type: ignore[arg-type]
    record["state"]["state"] = (high << 64) + low
    source.state = record | {"has_uint32": int(spare >= 0), "uinteger": max(spare, 0)}
    return normals


@intrinsic
def _advance(_: Any, high: Any, low: Any, increment_high: Any, increment_low: Any) -> Any:
    """Return the halves of state * multiplier + increment, since numba has no 128-bit integers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        wide = ir.IntType(128)
        parts = [builder.zext(half, wide) for half in args]
        state, increment = (
            builder.or_(builder.shl(parts[k], wide(64)), parts[k + 1]) for k in (0, 2)
        )
        state = builder.add(builder.mul(state, wide(_MULTIPLIER)), increment)
        halves = [builder.trunc(x, args[0].type) for x in (builder.lshr(state, wide(64)), state)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(*[types.uint64] * 4), generate


@kernel
def _next_word(state: State) -> tuple[int, State]:
    """Return 32 random bits, and the generator's state after them."""
    high, low, increment_high, increment_low, spare = state
    if spare >= 0:
        return spare, (high, low, increment_high, increment_low, -1)
    high, low = _advance(high, low, increment_high, increment_low)
    mixed, turn = high ^ low, high >> np.uint64(58)
    bits = (mixed >> turn) | (mixed << (-turn & np.uint64(63)))
    word, spare = np.int64(bits & np.uint64(2**32 - 1)), np.int64(bits >> np.uint64(32))
    return word, (high, low, increment_high, increment_low, spare)  # type: ignore[return-value]


@kernel
def _next_uniform(state: State) -> tuple[np.float32, State]:
    word, state = _next_word(state)
    return np.float32(word >> 8) * np.float32(2.0**-24), state


@kernel
def _fill(normals: Floats, state: State) -> State:
    """Fill `normals` with draws, and return the generator's state after them."""
    for k in range(len(normals)):
        while True:
            word, state = _next_word(state)
            layer, position = word & 255, word >> 9
            x = np.float32(position) * _SIGNED_WIDTH[word & 511]
            if position < _INSIDE[layer]:
                break
            if layer == 0:
                excess, state = _tail(state)
                x = -(_TAIL_START + excess) if (position >> 8) & 1 else _TAIL_START + excess
                break
            # The point is near the edge of the density, and a uniform height decides.
            uniform, state = _next_uniform(state)
            height = (_HEIGHT[layer - 1] - _HEIGHT[layer]) * uniform + _HEIGHT[layer]
            if height < math.exp(-0.5 * x * x):
                break
        normals[k] = x
    return state


@kernel
def _tail(state: State) -> tuple[np.float32, State]:
    """Draw a normal's excess over the start of the tail, by rejection from an exponential."""
    while True:
        first, state = _next_uniform(state)
        second, state = _next_uniform(state)
        excess, threshold = -_TAIL_SCALE * np.log1p(-first), -np.log1p(-second)
        if threshold + threshold > excess * excess:
            return excess, state
