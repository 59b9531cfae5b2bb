"""Vector arithmetic for Numba, written as ordinary expressions.

LLVM's own vectoriser leaves a scalar tail as long as a typical row. These helpers emit generic
vector instructions instead, which LLVM lowers to whatever the processor has.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

I32, I64, F32, F64 = ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
_FLAGS = ("contract", "nnan", "nsz")  # no reassociation: the logarithms rely on the order


class Lanes:
    """An LLVM vector. Operators emit instructions, and spread a number over all lanes."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.element, self.width = value.type.element, value.type.count
        self.real = not isinstance(self.element, ir.IntType)

    @classmethod
    def spread(cls, builder: ir.IRBuilder, scalar: ir.Value, width: int) -> "Lanes":
        blank = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
        first = builder.insert_element(blank, scalar, I32(0))
        return cls(builder, builder.shuffle_vector(first, blank, constant(I32, [0] * width)))

    def _operand(self, other: Any) -> ir.Value:
        if isinstance(other, Lanes):
            return other.value
        if isinstance(other, ir.Value):
            return Lanes.spread(self.builder, other, self.width).value
        return constant(self.element, [other] * self.width)

    def like(self, other: Any) -> "Lanes":
        return Lanes(self.builder, self._operand(other))

    def _binary(self, name: str, other: Any) -> "Lanes":
        emit = getattr(self.builder, "f" + name if self.real else name)
        flags = {"flags": _FLAGS} if self.real else {}
        return Lanes(self.builder, emit(self.value, self._operand(other), **flags))

    def __add__(self, other: Any) -> "Lanes":
        return self._binary("add", other)

    def __sub__(self, other: Any) -> "Lanes":
        return self._binary("sub", other)

    def __mul__(self, other: Any) -> "Lanes":
        return self._binary("mul", other)

    def __truediv__(self, other: Any) -> "Lanes":
        return self._binary("div", other)

    def __and__(self, other: Any) -> "Lanes":
        return self._binary("and_", other)

    def __or__(self, other: Any) -> "Lanes":
        return self._binary("or_", other)

    def __lshift__(self, other: Any) -> "Lanes":
        return self._binary("shl", other)

    def __rshift__(self, other: Any) -> "Lanes":
        return self._binary("lshr", other)

    def compare(self, relation: str, other: Any) -> "Lanes":
        emit = self.builder.fcmp_ordered if self.real else self.builder.icmp_signed
        return Lanes(self.builder, emit(relation, self.value, self._operand(other)))

    def where(self, mask: "Lanes", otherwise: Any) -> "Lanes":
        chosen = self.builder.select(mask.value, self.value, self._operand(otherwise))
        return Lanes(self.builder, chosen)

    def minimum(self, other: Any) -> "Lanes":
        return self.where(self.compare("<", other), other)

    def maximum(self, other: Any) -> "Lanes":
        return self.where(self.compare(">", other), other)

    def cast(self, instruction: str, element: ir.Type) -> "Lanes":
        target = ir.VectorType(element, self.width)
        return Lanes(self.builder, getattr(self.builder, instruction)(self.value, target))

    def polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        """Highest power first."""
        result = self.like(coefficients[0])
        for coefficient in coefficients[1:]:
            result = result * self + coefficient
        return result

    def reduce(self, combine: Callable[["Lanes", "Lanes"], "Lanes"]) -> ir.Value:
        """Combine halves until one scalar is left; the order is the same on every processor."""
        lanes = self
        while lanes.width > 1:
            half = lanes.width // 2
            lanes = combine(lanes._slice(0, half), lanes._slice(half, half))
        return self.builder.extract_element(lanes.value, I32(0))

    def _slice(self, start: int, width: int) -> "Lanes":
        picks = constant(I32, list(range(start, start + width)))
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, picks))

    def gather(self, pointer: ir.Value) -> "Lanes":
        """pointer[self], by single loads: microcode makes gather instructions slow on many CPUs."""
        builder, values = self.builder, []
        for lane in range(self.width):
            index = builder.zext(builder.extract_element(self.value, I32(lane)), I64)
            values.append(builder.load(builder.gep(pointer, [index])))
        result = ir.Constant(ir.VectorType(values[0].type, self.width), ir.Undefined)
        for lane, value in enumerate(values):
            result = builder.insert_element(result, value, I32(lane))
        return Lanes(builder, result)


class Loop:
    """A loop over `length` elements, `width` at a time.

    The last step reads past the end, so arrays carry that much padding.
    """

    def __init__(self, builder: ir.IRBuilder, length: ir.Value, width: int) -> None:
        self.builder, self.width = builder, width
        self._length = builder.trunc(length, I32) if length.type != I32 else length

    def run(
        self, initial: Sequence[ir.Constant], step: Callable[..., Sequence[Lanes]]
    ) -> list[Lanes]:
        """Carry vectors that start at `initial` through `step`, and return their last values."""
        builder, width = self.builder, self.width
        starts = [Lanes.spread(builder, value, width).value for value in initial]
        starts.append(constant(I32, list(range(width))))
        slots = [cgutils.alloca_once_value(builder, value) for value in starts]
        with cgutils.for_range_slice(builder, I32(0), self._length, I32(width), I32) as (at, _):
            *carried, self.index = (Lanes(builder, builder.load(slot)) for slot in slots)
            self._at = builder.zext(at, I64)
            for slot, lanes in zip(slots, [*step(*carried), self.index + width], strict=True):
                builder.store(lanes.value, slot)
        return [Lanes(builder, builder.load(slot)) for slot in slots[:-1]]

    def load(self, pointer: ir.Value, element: ir.Type, padding: Any = None) -> Lanes:
        """This step's elements, with `padding`, if given, in the lanes beyond the end."""
        builder = self.builder
        vector = ir.VectorType(element, self.width).as_pointer()
        target = builder.bitcast(builder.gep(pointer, [self._at]), vector)
        lanes = Lanes(builder, builder.load(target, align=4))
        if padding is None:
            return lanes
        return lanes.where(self.index.compare("<", self._length), padding)

    def store(self, pointer: ir.Value, lanes: Lanes) -> None:
        """This step's elements, also those beyond the end."""
        target = self.builder.gep(pointer, [self._at])
        target = self.builder.bitcast(target, lanes.value.type.as_pointer())
        self.builder.store(lanes.value, target, align=4)


def constant(element: ir.Type, values: list[Any]) -> ir.Constant:
    return ir.Constant(ir.VectorType(element, len(values)), values)
