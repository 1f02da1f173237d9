"""Arithmetic, memory and loops on LLVM vectors, written like ordinary Python."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

I1 = ir.IntType(1)
I32 = ir.IntType(32)
I64 = ir.IntType(64)
F32 = ir.FloatType()
F64 = ir.DoubleType()
POINTER = ir.PointerType()
BYTES = {I32: 4, I64: 8, F32: 4, F64: 8}


def _operator(on_floats: str | None, on_integers: str, reflected: bool = False) -> "Callable[[Value, Operand], Value]":
    def emit(self: "Value", other: "Operand") -> "Value":
        sides = (self.raw, self.like(other).raw)[:: -1 if reflected else 1]
        if on_floats and self.is_float:
            return self.wrap(getattr(self.code.builder, on_floats)(*sides, flags=self.code.flags))
        return self.wrap(getattr(self.code.builder, on_integers)(*sides))

    return emit


class Value:
    """A scalar or a vector. Python numbers and scalars beside a vector are broadcast to it."""

    def __init__(self, code: "Code", raw: Any) -> None:
        self.code = code
        self.raw = raw
        self.lanes: int | None = raw.type.count if isinstance(raw.type, ir.VectorType) else None
        self.element = raw.type.element if self.lanes else raw.type
        self.is_float = self.element in (F32, F64)

    def wrap(self, raw: Any) -> "Value":
        return Value(self.code, raw)

    def shaped(self, element: Any) -> Any:
        return ir.VectorType(element, self.lanes) if self.lanes else element

    def like(self, other: "Operand") -> "Value":
        if not isinstance(other, Value):
            return self.code.constant(other, self.element, self.lanes)
        return other.splat(self.lanes) if self.lanes and not other.lanes else other

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__ = _operator("fsub", "sub")
    __rsub__ = _operator("fsub", "sub", reflected=True)
    __truediv__ = _operator("fdiv", "sdiv")
    __rtruediv__ = _operator("fdiv", "sdiv", reflected=True)
    __mod__ = _operator("frem", "srem")
    __and__ = _operator(None, "and_")
    __or__ = _operator(None, "or_")
    __xor__ = _operator(None, "xor")
    __lshift__ = _operator(None, "shl")
    __rshift__ = _operator(None, "lshr")

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    def __neg__(self) -> "Value":
        return self.wrap(self.code.builder.fneg(self.raw))

    def __invert__(self) -> "Value":
        return self.wrap(self.code.builder.not_(self.raw))

    def test(self, relation: str, other: "Operand") -> "Value":
        """As in NumPy, only != holds for NaN."""
        builder = self.code.builder
        on_floats = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        return self.wrap(
            (on_floats if self.is_float else builder.icmp_signed)(relation, self.raw, self.like(other).raw)
        )

    def choose(self, if_true: "Operand", if_false: "Operand") -> "Value":
        model = if_true if isinstance(if_true, Value) else if_false
        model = model if isinstance(model, Value) else self.code.constant(0, F64, self.lanes)
        return self.wrap(self.code.builder.select(self.raw, model.like(if_true).raw, model.like(if_false).raw))

    def as_bits(self) -> "Value":
        """The lanes of a test as one integer, with the first lane lowest."""
        builder = self.code.builder
        return self.wrap(builder.zext(builder.bitcast(self.raw, ir.IntType(self.lanes)), I64))

    def any(self) -> "Value":
        return self.as_bits().test("!=", 0)

    def not_finite(self) -> "Value":
        return ~self.intrinsic("fabs").test("<", float("inf"))

    def intrinsic(self, name: str, *others: "Operand") -> "Value":
        suffix = (f"v{self.lanes}" if self.lanes else "") + f"f{8 * BYTES[self.element]}"
        args = [self.raw, *(self.like(other).raw for other in others)]
        return self.code.call_llvm(f"{name}.{suffix}", self.raw.type, *args)

    def times_plus(self, factor: "Operand", term: "Operand") -> "Value":
        return self.intrinsic("fmuladd", factor, term)

    def bits_as(self, element: Any) -> "Value":
        return self.wrap(self.code.builder.bitcast(self.raw, self.shaped(element)))

    def to(self, element: Any) -> "Value":
        if element == self.element:
            return self
        if self.is_float:
            cast = {F64: "fpext", F32: "fptrunc", I64: "fptosi"}[element]
        elif element in (I32, I64):
            cast = "sext" if element == I64 else "trunc"
        else:
            cast = "uitofp" if self.element == I1 else "sitofp"
        return self.wrap(getattr(self.code.builder, cast)(self.raw, self.shaped(element)))

    def shuffle(self, other: "Value", picks: list[int]) -> "Value":
        mask = ir.Constant(ir.VectorType(I32, len(picks)), picks)
        return self.wrap(self.code.builder.shuffle_vector(self.raw, other.raw, mask))

    def splat(self, lanes: int) -> "Value":
        empty = ir.Constant(ir.VectorType(self.element, 1), ir.Undefined)
        single = self.wrap(self.code.builder.insert_element(empty, self.raw, I32(0)))
        return single.shuffle(single, [0] * lanes)

    def lane(self, index: int) -> "Value":
        return self.wrap(self.code.builder.extract_element(self.raw, I32(index)))


Operand = Value | float
Index = Value | int


@dataclass(frozen=True)
class Memory:
    """An array of scalars, or of vectors of `lanes`."""

    code: "Code"
    pointer: Any
    element: Any
    lanes: int | None = None

    @property
    def item(self) -> Any:
        return ir.VectorType(self.element, self.lanes) if self.lanes else self.element

    def __add__(self, index: Index) -> "Memory":
        moved = self.code.builder.gep(self.pointer, [self.code.integer(index).raw], source_etype=self.item)
        return Memory(self.code, moved, self.element, self.lanes)

    def viewed(self, lanes: int | None, element: Any = None) -> "Memory":
        return Memory(self.code, self.pointer, element or self.element, lanes)

    def __getitem__(self, index: Index) -> Value:
        loaded = self.code.builder.load((self + index).pointer, align=BYTES[self.element], typ=self.item)
        return Value(self.code, loaded)

    def gathered(self, indices: Value) -> Value:
        """From an array of scalars: the one at a scalar index, or one for each lane of a vector of them."""
        if not indices.lanes:
            return self[indices]
        vector = ir.Constant(indices.shaped(self.element), ir.Undefined)
        for lane in range(indices.lanes):
            vector = self.code.builder.insert_element(vector, self[indices.lane(lane)].raw, I32(lane))
        return Value(self.code, vector)

    def __setitem__(self, index: Index, value: Value) -> None:
        self.code.builder.store(value.to(self.element).raw, (self + index).pointer, align=BYTES[self.element])


class Local:
    """A variable that loops can change. LLVM keeps it in registers."""

    def __init__(self, initial: Value) -> None:
        self.code = initial.code
        self.type = initial.raw.type
        with self.code.at_entry():
            self.slot = self.code.builder.alloca(self.type)
        self.set(initial)

    def get(self) -> Value:
        return Value(self.code, self.code.builder.load(self.slot, typ=self.type))

    def set(self, value: Value) -> None:
        self.code.builder.store(value.raw, self.slot)

    def set_where(self, test: Value, value: Operand) -> None:
        self.set(test.choose(value, self.get()))


class Code:
    """The body of one function. Products and sums are fused only inside `fusing`."""

    def __init__(self, module: Any, name: str, result: Any, arguments: list[Any]) -> None:
        self.function = ir.Function(module, ir.FunctionType(result, arguments), name)
        self.function.attributes.add("nounwind")
        self.function.attributes.alignstack = 64  # Or vectors that spill would straddle cache lines.
        self.entry = self.function.append_basic_block()
        self.builder = ir.IRBuilder(self.entry)
        self.builder.branch(body := self.function.append_basic_block())
        self.builder.position_at_end(body)
        self.arguments = [Value(self, argument) for argument in self.function.args]
        self.flags: tuple[str, ...] = ()

    def constant(self, number: float, element: Any = F64, lanes: int | None = None) -> Value:
        number = float(number) if element in (F32, F64) else number
        raw = ir.Constant(ir.VectorType(element, lanes), [number] * lanes) if lanes else ir.Constant(element, number)
        return Value(self, raw)

    def integer(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.constant(index, I64)

    def lane_numbers(self, lanes: int) -> Value:
        return Value(self, ir.Constant(ir.VectorType(I64, lanes), list(range(lanes))))

    def memory(self, address: Value, element: Any, lanes: int | None = None) -> Memory:
        return Memory(self, self.builder.inttoptr(address.raw, POINTER), element, lanes)

    def call_llvm(self, name: str, result: Any, *args: Any) -> Value:
        module = self.builder.module
        kind = ir.FunctionType(result, [arg.type for arg in args])
        function = module.globals.get(f"llvm.{name}") or ir.Function(module, kind, f"llvm.{name}")
        return Value(self, self.builder.call(function, args))

    def at_entry(self) -> Any:
        """For values that loops should not compute again."""
        return nullcontext() if self.builder.block is self.entry else self.builder.goto_block(self.entry)

    def when(self, test: Value, likely: bool | None = None) -> Any:
        return self.builder.if_then(test.raw, likely=likely)

    def finish(self, result: Index) -> None:
        self.builder.ret(self.integer(result).raw)

    def fence(self) -> None:
        """No load or store crosses this. LLVM would otherwise reorder them until it runs out of registers."""
        self.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], True)

    @contextmanager
    def fusing(self, fuse: bool = True) -> Iterator[None]:
        before = self.flags
        self.flags = ("contract",) if fuse else ()
        yield
        self.flags = before

    def loop(self, start: Index, stop: Index) -> Iterator[Value]:
        """Use as `for index in code.loop(a, b)`: Python runs the body once, and the machine for each index."""
        counter = Local(self.integer(start))
        head, body, done = (self.function.append_basic_block() for _ in range(3))
        self.builder.branch(head)
        self.builder.position_at_end(head)
        index = counter.get()
        self.builder.cbranch(index.test("<", stop).raw, body, done)
        self.builder.position_at_end(body)
        yield index
        counter.set(index + 1)
        self.builder.branch(head)
        self.builder.position_at_end(done)

    def while_any(self, test: Callable[[], Value]) -> Iterator[Value]:
        """Use like `loop`: it repeats while the test holds in any lane, and counts the turns from 0."""
        counter = Local(self.integer(0))
        head, body, done = (self.function.append_basic_block() for _ in range(3))
        self.builder.branch(head)
        self.builder.position_at_end(head)
        turn = counter.get()
        self.builder.cbranch(test().any().raw, body, done)
        self.builder.position_at_end(body)
        yield turn
        counter.set(turn + 1)
        self.builder.branch(head)
        self.builder.position_at_end(done)

    def each(self, count: int, unrolled: bool) -> Iterator[Index]:
        return iter(range(count)) if unrolled else self.loop(0, count)
