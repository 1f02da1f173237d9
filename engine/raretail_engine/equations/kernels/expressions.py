"""Vector code for one evaluation of a model's expressions."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

from llvmlite import ir

from raretail_engine.equations.functions import OPERATIONS, REDUCTIONS
from raretail_engine.equations.kernels.layout import Context, Shape
from raretail_engine.equations.kernels.lookups import interpolated, lagged
from raretail_engine.equations.kernels.random import Stream
from raretail_engine.equations.tree import DRAWS, DT, Node
from raretail_engine.equations.vectors import maths
from raretail_engine.equations.vectors.values import F32, F64, I64, Code, Index, Local, Memory, Value

# Beyond this many terms a ring becomes a loop, so compile time does not grow with its size.
UNROLLED_TERMS = 1000
UNROLLED_ROWS = 64
SUMS_SIDE_BY_SIDE = 4
SPLIT_TERMS = 100  # In a longer expression, finding the neighbours is a small part of the work.


class Kernel(Code):
    """A function with the calling convention of `layout`."""

    def __init__(self, module: ir.Module, name: str) -> None:
        super().__init__(module, name, I64, [I64] * 5)

    def context(self, entry: Context) -> Value:
        with self.at_entry():
            return self.memory(self.arguments[0], I64)[entry]

    def array(self, entry: Context, element: Any, lanes: int | None = None) -> Memory:
        address = self.context(entry)
        with self.at_entry():
            return self.memory(address, element, lanes)

    @property
    def stream(self) -> Stream:
        return Stream(self.context(Context.SEED), self.context(Context.RUN))


class Piece(NamedTuple):
    """The part of a step between two jumps. It stands in for the step, with a start and a length for each lane."""

    step: Value
    number: Value
    start: Value
    length: Value


class ModelKernel(Kernel):
    """A kernel over tiles of one model's particles."""

    shares_time = True
    tick: Value  # Only where lanes do not share their time.

    def __init__(self, module: ir.Module, name: str, shape: Shape) -> None:
        super().__init__(module, name)
        self.shape = shape
        self.dynamics = shape.dynamics
        self.lanes = shape.lanes
        self.real = F64 if shape.itemsize == 8 else F32
        self.constants = self.array(Context.CONSTANTS, F64)
        self.substeps = 1  # Of the steps that are being written, in each of the run's.
        self.piece: Piece | None = None
        self.so_far = self.array(Context.SO_FAR, F64, self.lanes)
        self.scratch = self.array(Context.SCRATCH, F64, self.lanes)
        self.lets = self.reserve(shape.let_rows, F64)
        self.draws = {
            "normal": self.reserve(self.dynamics.normals, F64),
            "uniform": self.reserve(self.dynamics.uniforms, F64),
        }
        self.rates = self.reserve(shape.jump_rows, F64)
        self.jump_faults = self.reserve(shape.fault_rows, F64)
        self.draws["fired"] = self.reserve(shape.jump_rows, F64)

    def reserve(self, rows: int, element: Any) -> Memory:
        reserved = self.scratch
        self.scratch = self.scratch + rows
        return reserved.viewed(self.lanes, element)

    def tile(self, index: Value) -> Memory:
        return self.array(Context.STATE, self.real, self.lanes) + self.integer(index * self.dynamics.stored_rows)

    def tiles(self) -> Iterator[Value]:
        """A loop over the tiles that hold the slots from the kernel's first argument up to its second."""
        first, last = self.arguments[1:3]
        return self.loop(first / self.lanes, (last + (self.lanes - 1)) / self.lanes)

    def rows(self) -> Iterator[Index]:
        return self.each(self.dynamics.rows, self.dynamics.rows <= UNROLLED_ROWS)

    def stored_rows(self) -> Iterator[Index]:
        return self.each(self.dynamics.stored_rows, self.dynamics.stored_rows <= UNROLLED_ROWS)

    def copy_rows(self, source: Memory, target: Memory) -> None:
        for row in self.rows():
            target[row] = source[row]

    def copy_particles(self, source: Memory, target: Memory) -> None:
        for row in self.stored_rows():
            target[row] = source[row]

    def context_float(self, entry: Context) -> Value:
        return self.context(entry).bits_as(F64)

    def once_for_each_dt(self) -> Any:
        """For values that depend only on the step's length."""
        return nullcontext() if self.piece else self.at_entry()

    def run_constant(self, index: int, element: Any = F64) -> Value:
        if self.piece and index == DT:
            return (self.piece.length * (1 / self.substeps)).to(element)
        with self.at_entry():
            return self.constants[index].to(element).splat(self.lanes)

    def steps_since_zero(self, step: Value) -> Value:
        """Negative during the spin-up. One number, if all lanes share their time."""
        return (step - self.context(Context.ORIGIN) * self.substeps).to(F64)

    def time(self, step: Value, fraction: float = 0.0) -> Value:
        if self.piece:
            steps = (step - self.piece.step * self.substeps).to(F64)
            return self.piece.start + self.run_constant(DT) * (steps + fraction)
        return self.run_constant(DT) * (self.steps_since_zero(step) + fraction)

    def is_alive(self, tile: Value) -> Value:
        return (self.lane_numbers(self.lanes) + tile * self.lanes).test("<", self.context(Context.COUNT))

    def fail_by(self, tile: Value, fault: Value, time: Value) -> None:
        """If any lane has a `JumpFault`."""
        self.jump_faults[0] = fault
        self.jump_faults[1] = time
        self.fail_if(fault.test(">", 0), tile)

    def clear_faults(self) -> None:
        if self.shape.fault_rows:
            self.jump_faults[0] = self.constant(0, F64, self.lanes)

    def fail_if(self, bad: Value, tile: Value) -> None:
        with self.when((bad & self.is_alive(tile)).any(), likely=False):
            self.finish(tile * self.lanes)


class InnerSite(Value):
    """A site whose neighbours lie on either side of it, without wrapping round the ring."""


def _nearest_way(node: Node) -> int:
    """A neighbour's offset, negative if it is nearer backwards."""
    return int(node.number) - (node.rows if node.number > node.rows / 2 else 0)


class Rows(Protocol):
    def __getitem__(self, row: Index, /) -> Value: ...


@dataclass
class Evaluation:
    """Expressions at one state and time. Each let, and each value that all sites share, is computed once."""

    kernel: ModelKernel
    state: Rows
    time: Value
    element: Any = F64
    so_far: Value | None = None
    known: dict[Any, Value] = field(default_factory=dict)
    particle: Memory | None = None  # With its histories, where `state` is only a stage.

    def prepare(self, *roots: Node) -> "Evaluation":
        lets = self.kernel.dynamics.lets
        for index in self.kernel.dynamics.lets_used(*roots):
            if lets[index].size is None:
                self.known["let", index] = self.value(lets[index])
                continue
            for site, (value,) in self.sites(lets[index].rows, lets[index]):
                self.let_rows(index)[site] = value
        return self

    def let_rows(self, index: int) -> Memory:
        starts = list(accumulate((let.size or 0 for let in self.kernel.dynamics.lets), initial=0))
        return self.kernel.lets.viewed(self.kernel.lanes, self.element) + starts[index]

    def sites(self, count: int, *nodes: Node, unroll: bool = False) -> Iterator[tuple[Index, list[Value]]]:
        """The nodes' values at each of `count` sites. Shared values are computed before the loop.

        With `unroll`, speed comes before the size of the code, and sites come in any order.
        """
        pending = list(nodes)
        terms = 0
        offsets = [0]
        while pending:
            node = pending.pop()
            terms = terms + 1
            if node.size is None:
                self.value(node)
            else:
                pending.extend(node.args)
                offsets += [_nearest_way(node)] if node.op in ("state", "let", "lag") else []
        is_unrolled = count == 1 or (unroll and count * terms <= UNROLLED_TERMS)
        is_split = unroll and not is_unrolled and any(offsets) and terms <= SPLIT_TERMS
        loaded: dict[Any, Value] = {}
        for site in self._split(count, offsets) if is_split else self.kernel.each(count, is_unrolled):
            yield site, [self.value(node, site, loaded if is_unrolled else {}) for node in nodes]

    def _split(self, count: int, offsets: list[int]) -> Iterator[Value]:
        """The inner sites in one loop, and those whose neighbours wrap round in another."""
        first = -min(offsets)
        last = count - max(offsets)
        for site in self.kernel.loop(first, last):
            yield InnerSite(self.kernel, site.raw)
        for site in self.kernel.loop(last, count + first):
            yield site.test("<", count).choose(site, site - count)

    def value(self, node: Node, site: Index = 0, loaded: dict[Any, Value] | None = None) -> Value:
        if node.size is not None:
            return self.compute(node, site, {} if loaded is None else loaded)
        if node not in self.known:
            self.known[node] = self.compute(node, 0, {})
        return self.known[node]

    def compute(self, node: Node, site: Index, loaded: dict[Any, Value]) -> Value:
        if not node.args:
            return self.leaf(node, site, loaded).to(self.element)
        if node.op in REDUCTIONS:
            return self.reduce(node)
        if node.op == "@":
            return self.row_times_ring(node, site)
        if node.op == "lag":
            return self.lagged(node, site).to(self.element)
        if self.element != F64 and node.size is None and node.uses("t") and not node.uses("state", "let"):
            # A forcing's phase would drift if time were rounded like the state.
            return replace(self, element=F64, known={}).value(node).to(self.element)
        args = [self.value(arg, site, loaded) for arg in node.args]
        if node.op in ("interp", "interp_slope"):
            return self.interpolated(node, args[0].to(F64)).to(self.element)
        if node.op == "**" and node.args[1].op == "number":
            exponent = node.args[1].number
            if exponent == 0.5:
                return args[0].intrinsic("sqrt")
            if exponent.is_integer() and abs(exponent) < 64:
                return maths.whole_power(args[0], int(exponent))
        function = OPERATIONS[node.op]
        element = self.element if function.takes_float32 else F64
        return function.vector(*(arg.to(element) for arg in args)).to(self.element)

    def interpolated(self, node: Node, x: Value) -> Value:
        kernel = self.kernel
        if (
            kernel.piece
            or not kernel.shares_time
            or kernel.dynamics.depends_on([node], "state", "lag", "so_far", *DRAWS)
        ):
            return interpolated(node, kernel.constants, x)
        return interpolated(node, kernel.constants, x.lane(0)).splat(kernel.lanes)

    def lagged(self, node: Node, site: Index) -> Value:
        kernel = self.kernel
        particle = self.particle or self.state
        assert isinstance(particle, Memory)
        delay = replace(self, element=F64, known={}).value(node.args[0])
        dt = kernel.run_constant(DT).lane(0)
        varies = node.args[0].uses("delay")
        steps = (self.time.lane(0) - (0 if varies else delay.lane(0))) / dt
        at_step_zero = kernel.steps_since_zero(kernel.integer(0))
        position = steps - (at_step_zero if kernel.shares_time else at_step_zero.lane(0))
        position = position.splat(kernel.lanes) - delay / dt if varies else position
        return lagged(kernel.dynamics, particle, node.index, self.neighbour(node, site), position)

    def reduce(self, node: Node) -> Value:
        reduction = REDUCTIONS[node.op]
        (ring,) = node.args
        total = Local(self.kernel.constant(reduction.neutral, self.element, self.kernel.lanes))
        for _, (value,) in self.sites(ring.rows, ring):
            total.set(reduction.combine(total.get(), value))
        return total.get() / ring.rows if reduction.is_average else total.get()

    def row_times_ring(self, node: Node, site: Index) -> Value:
        """Several sums side by side, since one would wait on each addition."""
        kernel = self.kernel
        (ring,) = node.args
        matrix = kernel.constants + node.index
        by_row, by_column = (1, node.rows) if node.number else (ring.rows, 1)  # A number marks the transpose.
        row = matrix + site * by_row
        sums = [Local(kernel.constant(0, self.element, kernel.lanes)) for _ in range(SUMS_SIDE_BY_SIDE)]

        def add(total: Local, column: Index) -> None:
            total.set(self.value(ring, column).times_plus(row[column * by_column].to(self.element), total.get()))

        rounds, left = divmod(ring.rows, len(sums))
        for turn in kernel.loop(0, rounds):
            for k, total in enumerate(sums):
                add(total, turn * len(sums) + k)
        for k in range(left):
            add(sums[k], rounds * len(sums) + k)
        return sum((total.get() for total in sums[1:]), sums[0].get())

    def leaf(self, node: Node, site: Index, loaded: dict[Any, Value]) -> Value:
        kernel = self.kernel
        if node.op == "number":
            return kernel.constant(node.number, F64, kernel.lanes)
        if node.op == "constant":
            return kernel.run_constant(node.index, self.element)
        if node.op == "table":
            return kernel.constants[site + node.index].splat(kernel.lanes)
        if node.op == "i":
            return kernel.integer(site).to(F64).splat(kernel.lanes)
        if node.op == "so_far" and self.so_far:
            return self.so_far
        if node.op == "t":
            return self.time
        if node.op in kernel.draws:
            drawn = kernel.draws[node.op][site + node.index]
            rounds_to_one = node.op == "uniform" and self.element != F64
            return maths.minimum(drawn, drawn.like(1 - 2.0**-24)) if rounds_to_one else drawn
        if node.op == "let" and ("let", node.index) in self.known:
            return self.known["let", node.index]
        row = self.neighbour(node, site)
        key = (node.op, node.index, row if isinstance(row, int) else ("offset", node.number))
        if key not in loaded:
            loaded[key] = self.let_rows(node.index)[row] if node.op == "let" else self.state[row + node.index]
        return loaded[key]

    @staticmethod
    def neighbour(node: Node, site: Index) -> Index:
        offset = int(node.number)
        if isinstance(site, int):
            return (site + offset) % node.size if node.size else offset
        if isinstance(site, InnerSite) and node.size:
            return site + _nearest_way(node)
        return (
            (site + offset).test("<", node.rows).choose(site + offset, site + (offset - node.rows)) if offset else site
        )
