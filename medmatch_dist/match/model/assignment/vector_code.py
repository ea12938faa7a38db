"""The few vector instructions from which `scans.py` builds its loops.

Numba cannot turn a search for the position of a maximum into vector instructions, so those loops
are written in LLVM's own language. The classes here run only while numba compiles a kernel.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

LANES = 16  # numbers in one vector. LLVM splits the vectors to suit narrower hardware

_INT, _INDEX = ir.IntType(32), ir.IntType(64)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


class VectorCode:
    """Emits the body of one numba intrinsic, whose arguments it refers to by position."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        self.builder = builder
        self._context, self._types, self._args = context, signature.args, args

    def address(self, argument: int, *indices: Any) -> ir.Value:
        """The address of one element of an array."""
        kind, array = self._types[argument], self._array(argument)
        where = [self._index(index) for index in indices]
        return cgutils.get_item_pointer(self._context, self.builder, kind, array, where)

    def length(self, argument: int) -> ir.Value:
        return self._array(argument).nitems

    def vector(self, address: ir.Value) -> ir.Value:
        """Load `LANES` consecutive numbers."""
        kind = ir.VectorType(address.type.pointee, LANES)
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()), align=4)

    def repeated(self, address: ir.Value) -> ir.Value:
        """Load one number into every lane."""
        return self.spread(self.builder.load(address))

    def spread(self, scalar: ir.Value) -> ir.Value:
        empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, _INT(0))
        return self.builder.shuffle_vector(first, empty, _INTS([0] * LANES))

    def constant(self, number: float) -> ir.Value:
        return _FLOATS([number] * LANES)

    def store(self, vector: ir.Value, address: ir.Value) -> None:
        self.builder.store(vector, self.builder.bitcast(address, vector.type.as_pointer()), align=4)

    def multiply_add(self, weight: ir.Value, value: ir.Value, total: ir.Value) -> ir.Value:
        """Compute weight * value + total with one rounding, on any processor."""
        fma = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(_FLOATS, [_FLOATS] * 3), f"llvm.fma.v{LANES}f32"
        )
        return self.builder.call(fma, [weight, value, total])

    def greater(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.builder.fcmp_ordered(">", first, second)

    def less(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.builder.fcmp_ordered("<", first, second)

    def best_number(self, vector: ir.Value, beats: Callable[..., ir.Value]) -> ir.Value:
        return self.builder.extract_element(self.best_of_lanes(vector, beats), _INT(0))

    def best_of_lanes(self, vector: ir.Value, beats: Callable[..., ir.Value]) -> ir.Value:
        """Put the best lane of `vector` in every lane, by four rounds of comparing pairs."""
        for shift in (8, 4, 2, 1):
            partners = _INTS([lane ^ shift for lane in range(LANES)])
            other = self.builder.shuffle_vector(vector, vector, partners)
            vector = self.builder.select(beats(vector, other), vector, other)
        return vector

    @contextmanager
    def loop(self, stop: ir.Value, step: int) -> Iterator[ir.Value]:
        """Repeat the code that is emitted inside, for each index in ``range(0, stop, step)``.

        LLVM is told not to unroll the loop. With AVX2 it would run out of registers, which makes
        a scan three times as slow.
        """
        builder, module = self.builder, self.builder.module
        start, before = _INDEX(0), builder.block
        body, after = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", start, stop), body, after)
        builder.position_at_end(body)
        index = builder.phi(_INDEX)
        index.add_incoming(start, before)
        yield index
        following = builder.add(index, _INDEX(step))
        index.add_incoming(following, builder.block)
        again = builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
        # LLVM requires a loop's options to start with a reference to themselves.
        no_unrolling = module.add_metadata(["llvm.loop.unroll.disable"])
        options = ir.MDValue(module, [no_unrolling], name=str(len(module.metadata)))
        options.operands = (options, no_unrolling)
        again.set_metadata("llvm.loop", options)
        builder.position_at_end(after)

    def _array(self, argument: int) -> Any:
        array = self._context.make_array(self._types[argument])
        return array(self._context, self.builder, self._args[argument])

    def _index(self, index: Any) -> ir.Value:
        if isinstance(index, int):
            return _INDEX(index)
        return index if index.type == _INDEX else self.builder.zext(index, _INDEX)


class BestSoFar:
    """For each lane, the highest utility that it has seen, and the label that came with it.

    A lane keeps the first among equals. Its label is 0 until it has seen a utility above -inf.
    """

    def __init__(self, code: VectorCode) -> None:
        self._code = code
        self._utility = cgutils.alloca_once_value(code.builder, code.constant(-np.inf))
        self._labels = cgutils.alloca_once_value(code.builder, _INTS([0] * LANES))

    def consider(self, utility: ir.Value, labels: ir.Value) -> None:
        builder = self._code.builder
        best = builder.load(self._utility)
        better = self._code.greater(utility, best)
        builder.store(builder.select(better, utility, best), self._utility)
        builder.store(builder.select(better, labels, self.labels()), self._labels)

    def labels(self) -> ir.Value:
        return self._code.builder.load(self._labels)

    def overall(self) -> list[ir.Value]:
        """The highest utility in any lane, and the lowest label among the lanes that have it."""
        code, builder = self._code, self._code.builder
        best = builder.load(self._utility)
        top = code.best_of_lanes(best, code.greater)
        labels = builder.select(code.greater(top, best), _INTS([2**31 - 1] * LANES), self.labels())
        label = code.best_number(labels, lambda a, b: builder.icmp_signed("<", a, b))
        return [builder.extract_element(top, _INT(0)), label]
