"""Vector arithmetic for Numba, written as ordinary expressions.

LLVM's own vectoriser leaves a scalar tail as long as a typical row. These helpers emit generic
vector instructions instead, which LLVM lowers to whatever the processor has.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils

from .intrinsics import call

I8, I16, I32, I64 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64)
F32, F64 = ir.FloatType(), ir.DoubleType()
_FLAGS = ("contract", "nnan", "nsz")  # no reassociation: the logarithms rely on the order
# For each real type: the integer of its size, and its numbers of mantissa bits and exponent bias
_LAYOUTS = {F32: (I32, 23, 127), F64: (I64, 52, 1023)}

Operand: TypeAlias = "Lanes | ir.Value | float"  # a scalar is spread over all lanes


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

    @classmethod
    def fetch(cls, builder: ir.IRBuilder, pointer: ir.Value, places: Sequence[ir.Value]) -> "Lanes":
        """pointer[places], by single loads: microcode makes gathers slow on many CPUs."""
        values = [builder.load(builder.gep(pointer, [builder.zext(at, I64)])) for at in places]
        vector = ir.Constant(ir.VectorType(values[0].type, len(values)), ir.Undefined)
        for lane, value in enumerate(values):
            vector = builder.insert_element(vector, value, I32(lane))
        return cls(builder, vector)

    def gather(self, pointer: ir.Value) -> "Lanes":
        """pointer[self]"""
        places = [self.builder.extract_element(self.value, I32(k)) for k in range(self.width)]
        return Lanes.fetch(self.builder, pointer, places)

    def _operand(self, other: Operand) -> ir.Value:
        if isinstance(other, Lanes):
            return other.value
        if isinstance(other, ir.Value):
            return Lanes.spread(self.builder, other, self.width).value
        return constant(self.element, [other] * self.width)

    def like(self, other: Operand) -> "Lanes":
        return Lanes(self.builder, self._operand(other))

    def _binary(self, name: str, other: Operand) -> "Lanes":
        emit = getattr(self.builder, "f" + name if self.real else name)
        flags = {"flags": _FLAGS} if self.real else {}
        return Lanes(self.builder, emit(self.value, self._operand(other), **flags))

    def __add__(self, other: Operand) -> "Lanes":
        return self._binary("add", other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self._binary("sub", other)

    def __mul__(self, other: Operand) -> "Lanes":
        return self._binary("mul", other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._binary("div", other)

    def __and__(self, other: Operand) -> "Lanes":
        return self._binary("and_", other)

    def __or__(self, other: Operand) -> "Lanes":
        return self._binary("or_", other)

    def __lshift__(self, other: Operand) -> "Lanes":
        return self._binary("shl", other)

    def __rshift__(self, other: Operand) -> "Lanes":
        return self._binary("lshr", other)

    def compare(self, relation: str, other: Operand) -> "Lanes":
        emit = self.builder.fcmp_ordered if self.real else self.builder.icmp_signed
        return Lanes(self.builder, emit(relation, self.value, self._operand(other)))

    def where(self, mask: "Lanes", otherwise: Operand) -> "Lanes":
        chosen = self.builder.select(mask.value, self.value, self._operand(otherwise))
        return Lanes(self.builder, chosen)

    def minimum(self, other: Operand) -> "Lanes":
        return self.where(self.compare("<", other), other)

    def maximum(self, other: Operand) -> "Lanes":
        return self.where(self.compare(">", other), other)

    def cast(self, instruction: str, element: ir.Type) -> "Lanes":
        target = ir.VectorType(element, self.width)
        return Lanes(self.builder, getattr(self.builder, instruction)(self.value, target))

    def sqrt(self) -> "Lanes":
        name = f"llvm.sqrt.v{self.width}{self.element.intrinsic_name}"
        return Lanes(self.builder, call(self.builder, name, self.value.type, self.value))

    def octave(self, less_one: "Lanes | None" = None) -> tuple["Lanes", "Lanes"]:
        """e and f such that self = 2^e (1 + f), with 1 + f between sqrt(1/2) and sqrt(2).

        Where e is 0, f is taken from `less_one`, if given, which has kept more of its digits.
        """
        whole, mantissa_bits, bias = _LAYOUTS[self.element]
        one = bias << mantissa_bits
        root_half = one - round((2 - 2**0.5) * 2**mantissa_bits)
        shifted = self.cast("bitcast", whole) + (one - root_half)
        exponent = ((shifted >> mantissa_bits).cast("trunc", I32) - bias).cast(
            "sitofp", self.element
        )
        mantissa = (shifted & (1 << mantissa_bits) - 1) + root_half
        excess = mantissa.cast("bitcast", self.element) - 1.0
        if less_one is not None:
            excess = less_one.where(exponent.compare("==", 0.0), excess)
        return exponent, excess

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
            lanes = combine(lanes.pick(range(half)), lanes.pick(range(half, 2 * half)))
        return self.builder.extract_element(lanes.value, I32(0))

    @staticmethod
    def sum_each(vectors: Sequence["Lanes"]) -> "Lanes":
        """A lane for the sum of each vector, in fewer steps than one at a time would take."""
        count, builder = len(vectors), vectors[0].builder
        while len(vectors) > 1 or vectors[0].width > count:
            if len(vectors) > 1:
                both = constant(I32, range(2 * vectors[0].width))
                pairs = zip(vectors[::2], vectors[1::2], strict=True)
                vectors = [
                    Lanes(builder, builder.shuffle_vector(a.value, b.value, both)) for a, b in pairs
                ]
            vectors = [vector.add_neighbours() for vector in vectors]
        return vectors[0]

    def add_neighbours(self) -> "Lanes":
        """Half as many lanes."""
        return self.pick(range(0, self.width, 2)) + self.pick(range(1, self.width, 2))

    def pick(self, places: Sequence[int]) -> "Lanes":
        picks = constant(I32, places)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, picks))


class Loop:
    """A loop over `length` elements, `width` at a time.

    The last step reads past the end, so arrays carry that much padding.
    """

    def __init__(self, builder: ir.IRBuilder, length: ir.Value, width: int) -> None:
        self.builder, self.width = builder, width
        self._length = builder.trunc(length, I32) if length.type != I32 else length

    def run(
        self, initial: Sequence[Lanes | ir.Constant], step: Callable[..., Sequence[Lanes]]
    ) -> list[Lanes]:
        """Carry vectors that start at `initial` through `step`, and return their last values."""
        builder, width = self.builder, self.width
        vectors = (x if isinstance(x, Lanes) else Lanes.spread(builder, x, width) for x in initial)
        starts = [vector.value for vector in vectors]
        starts.append(constant(I32, range(width)))
        slots = [cgutils.alloca_once_value(builder, value) for value in starts]
        with cgutils.for_range_slice(builder, I32(0), self._length, I32(width), I32) as (at, _):
            *carried, self.index = (Lanes(builder, builder.load(slot)) for slot in slots)
            self.start = at
            for slot, lanes in zip(slots, [*step(*carried), self.index + width], strict=True):
                builder.store(lanes.value, slot)
        return [Lanes(builder, builder.load(slot)) for slot in slots[:-1]]

    def load(self, pointer: ir.Value, element: ir.Type, padding: Operand = None) -> Lanes:
        """This step's elements, with `padding`, if given, in the lanes beyond the end."""
        lanes = Lanes(self.builder, self.builder.load(self._address(pointer, element), align=1))
        return lanes if padding is None else lanes.where(self.within(), padding)

    def field(self, pointer: ir.Value, element: ir.Type, which: int) -> Lanes:
        """The first or the second field of this step's records, which have two of one size."""
        both = self.builder.load(self._address(pointer, element, fields=2), align=1)
        return Lanes(self.builder, both).pick(range(which, 2 * self.width, 2))

    def singles(self, pointer: ir.Value) -> list[ir.Value]:
        """This step's integers, each by a load of its own."""
        first = self.builder.gep(pointer, [self.builder.zext(self.start, I64)])
        # An atomic load is a plain one that LLVM will not join with its neighbours.
        places = (self.builder.gep(first, [I64(lane)]) for lane in range(self.width))
        size = pointer.type.pointee.width // 8
        return [self.builder.load_atomic(place, "unordered", size) for place in places]

    def prefetch(self, pointer: ir.Value) -> None:
        """Ask for the cache line of this step's first element."""
        first = self.builder.gep(pointer, [self.builder.zext(self.start, I64)])
        emit_prefetch(self.builder, first)

    def within(self) -> Lanes:
        """Which lanes are before the end."""
        return self.index.compare("<", self._length)

    def store(self, pointer: ir.Value, lanes: Lanes) -> None:
        """This step's elements, also those beyond the end."""
        self.builder.store(lanes.value, self._address(pointer, lanes.element), align=1)

    def _address(self, pointer: ir.Value, element: ir.Type, fields: int = 1) -> ir.Value:
        """Of this step's vector, whatever the pointer was made for."""
        builder = self.builder
        offset = builder.mul(builder.zext(self.start, I64), I64(fields))
        start = builder.gep(builder.bitcast(pointer, element.as_pointer()), [offset])
        return builder.bitcast(start, ir.VectorType(element, fields * self.width).as_pointer())


def emit_prefetch(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    """Ask for a cache line; harmless out of bounds."""
    line = builder.bitcast(pointer, cgutils.voidptr_t)
    read, keep_close, data = I32(0), I32(3), I32(1)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), line, read, keep_close, data)


def constant(element: ir.Type, values: Sequence[float]) -> ir.Constant:
    return ir.Constant(ir.VectorType(element, len(values)), list(values))
