"""A tile's random draws inside a kernel, from the model's own law."""

from raretail_engine.equations.kernels.expressions import ModelKernel
from raretail_engine.equations.kernels.layout import (
    MAX_STRATIFIED_NOISES,
    TURN_STRIDE,
    Context,
    Purpose,
    rows_in_a_piece,
)
from raretail_engine.equations.tree import Node
from raretail_engine.equations.vectors.values import F64, Index, Local, Memory, Value


class Draws:
    """Fills the kernel's draws: those of a tile's own slots, or of `slots` where these are given."""

    def __init__(self, kernel: ModelKernel, tile: Value, slots: Value | None = None) -> None:
        self.kernel = kernel
        self.tile = tile
        self.slots = slots
        self.turn: Value | None = None  # Of a cascade of events, while its draws are being made.

    def get(self, kind: str, step: Value, purpose: Purpose, row: Index) -> Value:
        if piece := self.kernel.piece:
            row = piece.number * rows_in_a_piece(self.kernel.dynamics) + row
        if self.turn:
            row = (self.turn + 1) * TURN_STRIDE + row
        if self.slots is None:
            return self.kernel.stream.across(kind, self.kernel.lanes, self.tile, step, purpose, row)
        return self.kernel.stream.gathered(kind, self.slots, step, purpose, row)

    def fill(self, kind: str, rows: int, step: Value, purpose: Purpose) -> None:
        kernel = self.kernel
        is_one_vector = kernel.lanes * 8 <= kernel.shape.vector_bytes
        pairs = rows // 2 if is_one_vector and self.slots is None and not kernel.piece else 0
        for pair in kernel.each(pairs, not pairs):
            drawn = kernel.stream.across_two_rows(
                kind, kernel.lanes, self.tile, step, purpose, kernel.integer(pair * 2)
            )
            kernel.draws[kind].viewed(2 * kernel.lanes)[pair] = drawn
        for row in kernel.each(rows - 2 * pairs, rows - 2 * pairs <= 1):
            kernel.draws[kind][row + 2 * pairs] = self.get(kind, step, purpose, row + 2 * pairs)

    def fill_nodes(self, nodes: list[Node], step: Value, purposes: tuple[Purpose, Purpose]) -> None:
        """The purposes are those of normals and of uniforms."""
        for node in dict.fromkeys(nodes):
            for site in self.kernel.each(node.rows, node.rows == 1):
                row = site + node.index
                self.kernel.draws[node.op][row] = self.get(node.op, step, purposes[node.op == "uniform"], row)

    def follow(self, so_far: Value, step: Value) -> None:
        """For draws whose law depends on where the path is."""

    def for_a_twin(self, particle: Memory) -> "Draws":
        """The same draws, for a path that keeps records of its own."""
        return self

    def for_events(self, step: Value, turn: Value, notes: Memory) -> None:
        self.turn = turn
        self.fill_nodes(self.kernel.dynamics.event_draws, step, (Purpose.EVENT_NORMAL, Purpose.EVENT_UNIFORM))
        self._change_those_of_events(step, notes)
        self.turn = None

    def _change_those_of_events(self, step: Value, notes: Memory) -> None:
        """For a proposal."""

    def for_the_start(self) -> None:
        zero = self.kernel.integer(0)
        self.fill("normal", self.kernel.dynamics.normals, zero, Purpose.INITIAL_NORMAL)
        self.fill("uniform", self.kernel.dynamics.uniforms, zero, Purpose.INITIAL_UNIFORM)

    def for_a_step(self, step: Value, bridge: Local, bridge_end: Value) -> None:
        noises = self.kernel.dynamics.step_draws("normal")
        self.fill("normal", noises, step, Purpose.STEP_NORMAL)
        self.fill("uniform", self.kernel.dynamics.step_draws("uniform"), step, Purpose.STEP_UNIFORM)
        if 0 < noises <= MAX_STRATIFIED_NOISES:
            self._stratify(bridge, (bridge_end - step).to(F64), noises)

    def _stratify(self, bridge: Local, steps_left: Value, noises: int) -> None:
        """Along one direction, makes the draws a Brownian bridge to the sum that the particle was dealt."""
        draws = self.kernel.draws["normal"]
        direction = self.kernel.array(Context.DIRECTION, F64)
        with self.kernel.when(steps_left.test(">", 0)):
            free = sum((draws[row] * direction[row] for row in range(1, noises)), draws[0] * direction[0])
            bridged = bridge.get() * (1 / steps_left) + free * ((steps_left - 1) / steps_left).intrinsic("sqrt")
            bridge.set(bridge.get() - bridged)
            for row in range(noises):
                draws[row] = draws[row] + (bridged - free) * direction[row]
