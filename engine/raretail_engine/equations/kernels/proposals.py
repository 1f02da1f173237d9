"""Vector code that boosts and tilts a path's rates and draws, and keeps its weight: see `equations/proposals.py`."""

from collections.abc import Iterator
from copy import copy

from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.expressions import ModelKernel
from raretail_engine.equations.kernels.layout import Context, Purpose
from raretail_engine.equations.kernels.paths import is_beyond
from raretail_engine.equations.proposals import MOST_STRATA, STRATUM_WIDTH, DrawBlock, Moment, Record
from raretail_engine.equations.tree import DT, HORIZON
from raretail_engine.equations.vectors.maths import exp, log, normal_cdf
from raretail_engine.equations.vectors.special import clamped
from raretail_engine.equations.vectors.values import F64, I64, Index, Local, Memory, Value

WIDTH = 4.0  # A boosted draw comes from a law that is this many times as wide.
FURTHEST_DRAW = 12.0  # In standard deviations. Beyond it lies 1e-33 of the probability, and sizes would overflow.
LARGEST_EXPONENT = 600.0
WIDENING, FIRST_WIDENING = 2, 3  # Rows among the uniforms of jumps.
PURPOSES = {
    "start": (Purpose.INITIAL_NORMAL, Purpose.INITIAL_UNIFORM),
    "step": (Purpose.STEP_NORMAL, Purpose.STEP_UNIFORM),
    "size": (Purpose.JUMP_NORMAL, Purpose.JUMP_UNIFORM),
    "event": (Purpose.EVENT_NORMAL, Purpose.EVENT_UNIFORM),
}


def records_of(kernel: ModelKernel, particle: Memory) -> Memory:
    return particle + (kernel.dynamics.stored_rows - kernel.dynamics.recorded_rows)


def stratum_of(records: Memory) -> Value:
    return (records[Record.RARITY].to(F64) / STRATUM_WIDTH).intrinsic("floor").intrinsic("minnum", MOST_STRATA - 1)


class ProposedDraws(Draws):
    """`Context.BOOST` is about the number of boosts of each kind that a path has in its horizon.

    A path with a clock of its own may last for any time. It has half as many for each factor of e in its age.
    """

    def __init__(
        self, kernel: ModelKernel, tile: Value, particle: Memory, log_weight: Local, slots: Value | None = None
    ) -> None:
        super().__init__(kernel, tile, slots)
        assert kernel.shape.proposal
        self.proposal = kernel.shape.proposal
        self.records = records_of(kernel, particle)
        self.log_weight = log_weight
        self.zero = kernel.constant(0, F64, kernel.lanes)
        self.boost = self.zero + kernel.context_float(Context.BOOST)
        self.span = Local(kernel.integer(0))
        self.is_tilted = Local(self.zero.test("==", 0))

    def follow(self, so_far: Value, step: Value) -> None:
        """Before a step or a piece of one. A tilt begins at time 0, and ends once an extreme has decided the path."""
        kernel = self.kernel
        if not self.proposal.spans:
            return
        steps = self.zero + kernel.steps_since_zero(step)
        is_tilted = steps.test(">=", 0)
        is_extreme = kernel.shape.over in ("max", "min")
        self.is_tilted.set(is_tilted & ~is_beyond(kernel, so_far, Context.DECIDED) if is_extreme else is_tilted)
        if self.proposal.spans > 1:
            span = (steps.lane(0) + 0.5) * (kernel.constants[DT] / kernel.constants[HORIZON] * self.proposal.spans)
            self.span.set(clamped(span, 0, self.proposal.spans - 1).to(I64))

    def _tilt(self, column: int, neutral: float) -> Value:
        table = self.kernel.array(Context.TILT, F64) + self.span.get() * self.proposal.table_width
        return self.is_tilted.get().choose(self.zero + table[column], neutral)

    def _learn(self, row: int, amount: Value) -> None:
        if self.proposal.learns:
            sums = self.records + (self.span.get() * self.proposal.sums + len(Record))
            sums[row] = sums[row].to(F64) + self.is_tilted.get().choose(amount, 0)

    def _age(self) -> Value:
        """The jumps since the path branched, and the time since then in units of the model's own."""
        kernel = self.kernel
        ticks = kernel.array(Context.AGE, I64, kernel.lanes)[self.tile].to(F64)
        steps = kernel.steps_since_zero(kernel.tick) - kernel.array(Context.BRANCHED, F64, kernel.lanes)[self.tile]
        return (ticks - steps).intrinsic("maxnum", 0) + steps * kernel.context_float(Context.PACE)

    def chance_of_a_boost(self, rate: Value) -> Value:
        """For one of the things that come at this rate."""
        if self.kernel.shares_time:
            return self.boost / (rate * self.kernel.constants[HORIZON] + 1)
        return self.boost / (2 * self._age() + 4)

    def rate_of_boosts(self, total: Value) -> Value:
        kernel = self.kernel
        if kernel.shares_time:
            return self.boost / kernel.constants[HORIZON]
        return self.chance_of_a_boost(total) * (total + kernel.context_float(Context.PACE) / kernel.constants[DT])

    def tilted_rate(self, jump: int, rate: Value) -> Value:
        return rate * self._tilt(jump, 1) if self.proposal.spans else rate

    def weigh(self, log_ratio: Value) -> None:
        self.log_weight.set(self.log_weight.get() + log_ratio)

    def add_rarity(self, log_boost: Value) -> None:
        self.records[Record.RARITY] = self.records[Record.RARITY].to(F64) + log_boost

    def count_jump(self, jump: int, fires: Value, exposure: Value) -> None:
        self._learn(2 * jump, fires.to(F64))
        self._learn(2 * jump + 1, exposure)
        if route := self.proposal.routes[jump]:
            self.records[Record.ROUTE] = self.records[Record.ROUTE].to(F64).intrinsic("maxnum", fires.to(F64) * route)

    def _is_used(self, block: DrawBlock, site: Index) -> Value:
        """One that no jump or event takes is left as it was drawn."""
        if not block.fired_rows:
            return self.zero.test("==", 0)
        fired = self.kernel.draws["fired" if block.moment == "size" else "noted"]
        is_used = Local(self.zero)
        for first, rows in block.fired_rows:
            for row in [site] if rows == block.node.rows else self.kernel.each(rows, rows == 1):
                is_used.set(is_used.get() + fired[row + first])
        return is_used.get().test(">", 0)

    def _rows(self, moment: Moment) -> Iterator[tuple[int, DrawBlock, Index, Value]]:
        for number, block in enumerate(self.proposal.blocks):
            for site in self.kernel.each(block.node.rows, block.node.rows == 1) if block.moment == moment else ():
                yield number, block, site + block.node.index, self._is_used(block, site)

    def _tilted(self, number: int, moment: Moment) -> tuple[Value, Value, Value, Value]:
        """The mean, the scale and its logarithm; and the root of the time that the draw stands for."""
        root = self.kernel.run_constant(DT).intrinsic("sqrt") if moment == "noise" else self.zero + 1
        if not self.proposal.spans:
            return self.zero, self.zero + 1, self.zero, root
        first = len(self.proposal.routes) + 3 * number
        return self._tilt(first, 0) * root, self._tilt(first + 1, 1), self._tilt(first + 2, 0), root

    def change(self, moment: Moment, step: Value, chance: Value) -> None:
        """The draws that have been made for this moment. With that chance, one of them is wide and not tilted."""
        kernel = self.kernel
        boosts = self.proposal.boosts(moment)
        if not (boosts or self.proposal.spans) or all(block.moment != moment for block in self.proposal.blocks):
            return
        count, wide_densities = Local(self.zero), Local(self.zero)
        picked = Local(self.zero - 1)
        if boosts:
            for *_, is_used in self._rows(moment):
                count.set(count.get() + is_used.to(F64))
            uniform = self.get("uniform", step, Purpose.JUMP, FIRST_WIDENING if moment == "start" else WIDENING)
            picked.set(uniform.test("<", chance).choose((uniform / chance * count.get()).intrinsic("floor"), -1))
        for number, block, row, is_used in self._rows(moment):
            is_normal = block.node.op == "normal"
            drawn = kernel.draws[block.node.op]
            own = drawn[row] if is_normal else self.get("normal", step, PURPOSES[moment][1], row)
            mean, scale, log_scale, root = self._tilted(number, moment)
            z = picked.get().test("==", 0).choose(own * WIDTH, own * scale + mean)
            picked.set(picked.get() - is_used.to(F64))
            standard = (z - mean) / scale
            if self.proposal.spans:
                self.weigh(is_used.choose((standard * standard - z * z) * 0.5 + log_scale, 0))
            if boosts:
                exponent = ((standard * standard - z * z / WIDTH**2) * 0.5).intrinsic("minnum", LARGEST_EXPONENT)
                wide_densities.set_where(is_used, wide_densities.get() + exp(exponent) * scale / WIDTH)
            for place, amount in enumerate((root * root, z * root, z * z)):
                self._learn(2 * len(self.proposal.routes) + 3 * number + place, is_used.choose(amount, 0))
            z = clamped(z, -FURTHEST_DRAW, FURTHEST_DRAW)
            drawn[row] = is_used.choose(z if is_normal else normal_cdf(z).intrinsic("minnum", 1 - 2.0**-53), drawn[row])
        if boosts:
            mixture = count.get().test(">", 0).choose(1 - chance + chance * wide_densities.get() / count.get(), 1)
            self.weigh(-(log_mixture := log(mixture)))
            self.add_rarity(log_mixture.test(">", 1).choose(log_mixture, 0))

    def for_a_twin(self, particle: Memory) -> Draws:
        twin = copy(self)
        twin.records = records_of(self.kernel, particle)
        return twin

    def _change_those_of_events(self, step: Value, notes: Memory) -> None:
        """Events may fire any number of times, so the chance of a boost falls with the draws that they have made."""
        if not self.kernel.dynamics.event_draws:
            return
        self.kernel.draws["noted"] = notes
        so_far = self.records[Record.EVENT_DRAWS].to(F64)
        self.change("event", step, self.boost / (2 * so_far + 4))
        has_drawn = Local(self.zero)
        for *_, is_used in self._rows("event"):
            has_drawn.set_where(is_used, 1)
        self.records[Record.EVENT_DRAWS] = so_far + has_drawn.get()

    def for_the_start(self) -> None:
        for row in self.kernel.each(self.proposal.rows, not self.proposal.learns):
            self.records[row] = self.zero
        super().for_the_start()
        self.change("start", self.kernel.integer(0), self.boost)

    def for_a_step(self, step: Value, bridge: Local, bridge_end: Value) -> None:
        super().for_a_step(step, bridge, bridge_end)
        self.change("noise", step, self.zero)
        self.change("step", step, self.chance_of_a_boost(self.zero + 1 / self.kernel.constants[DT]))
