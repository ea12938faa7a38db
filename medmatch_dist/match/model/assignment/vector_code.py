"""The few vector instructions from which the kernels build their innermost loops.

Numba cannot turn a search for the position of a maximum into vector instructions, so those loops
are written in LLVM's own language. The classes here run only while numba compiles a kernel.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.jit import kernel

LANES = 16  # numbers in one vector. LLVM splits the vectors to suit narrower hardware

_INT, _INDEX = ir.IntType(32), ir.IntType(64)


@kernel
def aligned_zeros(rows: int, columns: int) -> Floats:
    """Return float32 zeros whose rows are whole vectors, each on a 64-byte boundary."""
    width = (columns + LANES - 1) // LANES * LANES
    memory = np.zeros(rows * width + LANES, np.float32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + rows * width].reshape((rows, width))


class VectorCode:
    """Emits the body of one numba intrinsic, whose arguments it refers to by position."""

    def __init__(
        self, context: Any, builder: ir.IRBuilder, signature: Any, args: Any, lanes: int = LANES
    ) -> None:
        self.builder, self.lanes = builder, lanes
        self._context, self._types, self._args = context, signature.args, args

    def address(self, argument: int, *indices: Any) -> ir.Value:
        """The address of one element of an array."""
        kind, array = self._types[argument], self._array(argument)
        where = [self._index(index) for index in indices]
        return cgutils.get_item_pointer(self._context, self.builder, kind, array, where)

    def length(self, argument: int) -> ir.Value:
        """The size of an array's last axis."""
        return self.builder.extract_value(
            self._array(argument).shape, self._types[argument].ndim - 1
        )

    def vector(self, address: ir.Value) -> ir.Value:
        """Load consecutive numbers, one into each lane."""
        kind = ir.VectorType(address.type.pointee, self.lanes)
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()), align=4)

    def repeated(self, address: ir.Value) -> ir.Value:
        """Load one number into every lane."""
        return self.spread(self.builder.load(address))

    def spread(self, scalar: ir.Value) -> ir.Value:
        empty = ir.Constant(ir.VectorType(scalar.type, self.lanes), ir.Undefined)
        return self._picked(self.builder.insert_element(empty, scalar, _INT(0)), [0] * self.lanes)

    def constant(self, number: float) -> ir.Value:
        """Put a whole number in every lane as an int32, or any other as a float32."""
        kind = _INT if isinstance(number, int) else ir.FloatType()
        return ir.VectorType(kind, self.lanes)([number] * self.lanes)

    def store(self, vector: ir.Value, address: ir.Value) -> None:
        self.builder.store(vector, self.builder.bitcast(address, vector.type.as_pointer()), align=4)

    def multiply_add(self, weight: ir.Value, value: ir.Value, total: ir.Value) -> ir.Value:
        """Compute weight * value + total with one rounding, on any processor."""
        return self._call(f"llvm.fma.v{self.lanes}f32", total.type, weight, value, total)

    def prefetch(self, address: ir.Value) -> None:
        """Ask the processor to fetch the vector that starts there, which will soon be read."""
        for first in range(0, self.lanes, LANES):  # so many numbers fill a line of the cache
            line = self.builder.gep(address, [_INDEX(first)])
            line = self.builder.bitcast(line, ir.IntType(8).as_pointer())
            self._call("llvm.prefetch.p0", ir.VoidType(), line, _INT(0), _INT(3), _INT(1))

    def greater(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.builder.fcmp_ordered(">", first, second)

    def less(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.builder.fcmp_ordered("<", first, second)

    def best_number(self, vector: ir.Value, beats: Callable[..., ir.Value]) -> ir.Value:
        return self.builder.extract_element(self.best_of_lanes(vector, beats), _INT(0))

    def best_of_lanes(self, vector: ir.Value, beats: Callable[..., ir.Value]) -> ir.Value:
        """Put the best lane of `vector` in every lane, by rounds of comparing pairs."""
        for bit in reversed(range(self.lanes.bit_length() - 1)):
            other = self._picked(vector, [lane ^ 2**bit for lane in range(self.lanes)])
            vector = self.builder.select(beats(vector, other), vector, other)
        return vector

    def folded(self, vector: ir.Value) -> ir.Value:
        """Halve a longer vector down to `lanes`, keeping the larger of each pair of numbers."""
        while (half := vector.type.count // 2) >= self.lanes:
            low, high = (self._picked(vector, range(k, k + half)) for k in (0, half))
            vector = self.builder.select(self.greater(low, high), low, high)
        return vector

    @contextmanager
    def loop(self, stop: ir.Value, step: int, start: Any = 0) -> Iterator[ir.Value]:
        """Repeat the code that is emitted inside, for each index in ``range(start, stop, step)``.

        LLVM is told not to unroll the loop. With AVX2 it would run out of registers, which makes
        a scan three times as slow.
        """
        builder, module = self.builder, self.builder.module
        start, before = self._index(start), builder.block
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

    def _picked(self, vector: ir.Value, lanes: Sequence[int]) -> ir.Value:
        mask = ir.VectorType(_INT, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(vector, vector, mask)

    def _call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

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
        self._labels = cgutils.alloca_once_value(code.builder, code.constant(0))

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
        labels = builder.select(code.greater(top, best), code.constant(2**31 - 1), self.labels())
        label = code.best_number(labels, lambda a, b: builder.icmp_signed("<", a, b))
        return [builder.extract_element(top, _INT(0)), label]
