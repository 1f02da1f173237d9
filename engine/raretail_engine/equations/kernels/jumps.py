"""Jumps within one step, exactly: Gillespie's method, with thinning where rates change between jumps.

A step is cut into pieces, each lane's ending at its next candidate for a jump. Whatever else moves is stepped over each
piece. Waiting times have no memory, so each step can draw its own.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from raretail_engine.equations.kernels.expressions import Evaluation, Piece
from raretail_engine.equations.kernels.layout import Context, JumpFault, Purpose, most_pieces
from raretail_engine.equations.kernels.paths import Draws, Path, is_beyond
from raretail_engine.equations.kernels.runge_kutta import take_step
from raretail_engine.equations.tree import DRAWS, DT, HORIZON
from raretail_engine.equations.vectors.maths import exp, log, log_of_normal, normal_cdf
from raretail_engine.equations.vectors.special import clamped
from raretail_engine.equations.vectors.values import F64, Index, Local, Value

WAIT, CHOICE, WIDENING = range(3)  # Rows of a piece's own uniforms.
UNROLLED_SITES = 4
# Where a rate follows drift and noise, its ceiling is at most this many times the rates now, and as many a step. Where
# none is known, it is the second.
LOOSEST_CEILING = 64.0
GUESSED_CEILING = 4.0
# Boosted, a path has about so many more of the rare jumps, and so many sizes from a law this many times as wide.
BOOSTED_JUMPS = 0.5
WIDENED_SIZES = 0.5
WIDTH = 4.0
FURTHEST_DRAW = 12.0  # In standard deviations. Beyond it lies 1e-33 of the probability, and sizes would overflow.
LEAST_RATIO = 1e-9  # Of a twin's rate to the path's.


class Jumper:
    """Moves a path through its jumps. `log_weight` is changed where they are boosted."""

    def __init__(self, path: Path, draws: Draws, log_weight: Local) -> None:
        kernel = path.kernel
        assert kernel.dynamics.jumps
        self.kernel = kernel
        self.jumps = kernel.dynamics.jumps
        self.path = path
        self.draws = draws
        self.log_weight = log_weight
        landing = kernel.dynamics.nodes(*(equation.change for equation in self.jumps.landing))
        self.size_draws = sorted({n for n in landing if n.op in DRAWS}, key=lambda node: (node.op, node.index))
        self.zero = kernel.constant(0, F64, kernel.lanes)
        self.horizon = kernel.run_constant(HORIZON)
        self.least_rate = BOOSTED_JUMPS / self.jumps.rows / self.horizon
        self.total, self.proposed_total, self.lowest = (Local(self.zero) for _ in range(3))
        self.fired_rate, self.fired_with_draws, self.overflow = (Local(self.zero) for _ in range(3))

    def _evaluation(self, path: Path, step: Value) -> Evaluation:
        return Evaluation(self.kernel, path.state, self.kernel.time(step * self.kernel.substeps))

    def _each_rate(self, path: Path, step: Value) -> Iterator[tuple[Index, Value]]:
        evaluation = self._evaluation(path, step).prepare(*self.jumps.rates)
        row = 0
        for rate in self.jumps.rates:
            for site, (value,) in evaluation.sites(rate.rows, rate):
                yield site + row, value
            row += rate.rows

    def _proposed(self, rate: Value) -> Value:
        if not self.kernel.shape.boosts_jumps:
            return rate
        return (rate.test(">", 0) & rate.test("<", self.least_rate)).choose(self.least_rate, rate)

    def _find_rates(self, step: Value) -> None:
        for total in (self.total, self.proposed_total, self.lowest):
            total.set(self.zero)
        for row, rate in self._each_rate(self.path, step):
            self.kernel.rates[row] = rate
            self.total.set(self.total.get() + rate)
            self.proposed_total.set(self.proposed_total.get() + self._proposed(rate))
            self.lowest.set_where(rate.test("<", 0), rate)

    def _ceiling(self, step: Value, per_step: Value) -> Value:
        """The rate of candidates. Boosted, it leaves room for one that comes to nothing, as it may without a boost."""
        self._find_rates(step)
        ceiling = total = self.total.get()
        if self.jumps.ceiling:
            ceiling = self._evaluation(self.path, step).prepare(self.jumps.ceiling).value(self.jumps.ceiling)
        if self.jumps.follows_flow:
            capped = ceiling.intrinsic("minnum", (total + per_step) * LOOSEST_CEILING)
            ceiling = ceiling.not_finite().choose((total + per_step) * GUESSED_CEILING, capped)
        return ceiling + 2 * BOOSTED_JUMPS / self.horizon if self.kernel.shape.boosts_jumps else ceiling

    def _choose(self, step: Value, is_due: Value, ceiling: Value) -> None:
        kernel = self.kernel
        mark = is_due.choose(self.draws.get("uniform", step, Purpose.JUMP, CHOICE) * ceiling, -1)
        reached = Local(self.zero)
        first = 0
        for node, has_draws in zip(self.jumps.rates, self.jumps.has_draws, strict=True):
            for site in kernel.each(node.rows, node.rows <= UNROLLED_SITES):
                rate = kernel.rates[site + first]
                fires = mark.test(">=", reached.get())
                reached.set(reached.get() + self._proposed(rate))
                fires = fires & mark.test("<", reached.get())
                kernel.draws["fired"][site + first] = fires.to(F64)
                self.fired_rate.set_where(fires, rate)
                if has_draws:
                    self.fired_with_draws.set_where(fires, self._proposed(rate))
            first += node.rows

    def _weigh(self, is_changed: Value, ratio: Callable[[], Value]) -> None:
        with self.kernel.when(is_changed.any()):
            self.log_weight.set_where(is_changed, self.log_weight.get() + log(ratio()))

    def _weigh_the_choice(self, is_due: Value, ceiling: Value) -> None:
        fired = self.fired_rate.get()
        of_nothing = (ceiling - self.total.get()) / (ceiling - self.proposed_total.get())
        is_boosted = is_due & self.proposed_total.get().test(">", self.total.get())
        self._weigh(is_boosted, lambda: fired.test(">", 0).choose(fired / self._proposed(fired), of_nothing))

    def _size_draws(self) -> Iterator[tuple[str, Index]]:
        for node in self.size_draws:
            for site in self.kernel.each(node.rows, node.rows == 1):
                yield node.op, site + node.index

    def _draw_sizes(self, step: Value) -> None:
        for kind, row in self._size_draws():
            purpose = Purpose.JUMP_NORMAL if kind == "normal" else Purpose.JUMP_UNIFORM
            self.kernel.draws[kind][row] = self.draws.get(kind, step, purpose, row)

    def _draw_wider_sizes(self, step: Value) -> None:
        """Now and then one of the draws is wide. The weight uses the density of the whole mixture."""
        count = sum(node.rows for node in self.size_draws)
        rate = self.fired_with_draws.get()
        chance = WIDENED_SIZES / sum(self.jumps.has_draws) / rate.times_plus(self.horizon, 1)
        picked = Local((self.draws.get("uniform", step, Purpose.JUMP, WIDENING) / chance * count).intrinsic("floor"))
        densities = Local(self.zero)
        for kind, row in self._size_draws():
            z = self.draws.get("normal", step, Purpose.JUMP_NORMAL if kind == "normal" else Purpose.JUMP_UNIFORM, row)
            z = picked.get().test("==", 0).choose(z * WIDTH, z)
            picked.set(picked.get() - 1)
            densities.set(densities.get() + exp(z * z * ((1 - WIDTH**-2) / 2)) / WIDTH)
            z = clamped(z, -FURTHEST_DRAW, FURTHEST_DRAW)
            self.kernel.draws[kind][row] = z if kind == "normal" else normal_cdf(z)
        self._weigh(rate.test(">", 0), lambda: 1 / (1 - chance + chance * densities.get() / count))

    def land(self, path: Path, step: Value) -> None:
        kernel = self.kernel
        dynamics = kernel.dynamics
        kernel.dynamics = replace(dynamics, equations=self.jumps.landing, scheme="map", histories=())
        take_step(kernel, path.buffers, step * kernel.substeps)
        kernel.dynamics = dynamics
        path.look_after_a_jump(step * kernel.substeps)

    def log_ratio_of(self, twin: Path, step: Value, length: Value) -> Value:
        """A twin takes the path's jumps. This is how much likelier its own rates make the piece that has just ended."""
        total, fired = Local(self.zero), Local(self.zero)
        for row, rate in self._each_rate(twin, step):
            total.set(total.get() + rate)
            fired.set_where(self.kernel.draws["fired"][row].test(">", 0), rate)
        ratio = self.fired_rate.get().test(">", 0).choose(fired.get() / self.fired_rate.get(), 1)
        missed = self.overflow.get() * length
        return log(ratio.intrinsic("maxnum", LEAST_RATIO)) - (total.get() - self.total.get()) * length + missed

    def _is_followed(self, step: Value) -> Value:
        """A path that has gone far past every threshold makes no more jumps, which might never end."""
        if not self.path.is_extreme:
            return self.zero.test("==", 0)
        return ~(is_beyond(self.kernel, self.path.so_far.get(), Context.FOLLOWED, "=") & self.path.has_begun(step))

    def _fault(self, number: Value, ceiling: Value) -> Value:
        """A path whose outcome is decided may diverge."""
        fault = self.zero + number.test(">=", most_pieces(self.kernel.dynamics)).to(F64) * JumpFault.TOO_MANY
        fault = ceiling.not_finite().choose(JumpFault.CEILING, fault)
        fault = self.total.get().not_finite().choose(JumpFault.RATE, fault)
        if self.path.is_extreme:
            is_excused = is_beyond(self.kernel, self.path.so_far.get(), Context.DECIDED) & fault.test(">", 0)
            fault = (is_excused & fault.test("!=", JumpFault.TOO_MANY)).choose(-1, fault)
        return self.lowest.get().test("<", 0).choose(JumpFault.RATE, fault)

    @contextmanager
    def _during(self, piece: Piece) -> Iterator[None]:
        self.kernel.piece = piece
        yield
        self.kernel.piece = None

    def _jump(self, step: Value, is_due: Value, ceiling: Value) -> None:
        boosts = self.kernel.shape.boosts_jumps
        self.fired_rate.set(self.zero)
        self.fired_with_draws.set(self.zero)
        self.overflow.set((self.total.get() - ceiling).intrinsic("maxnum", 0))
        ceiling = ceiling.intrinsic("maxnum", self.proposed_total.get())
        self._choose(step, is_due, ceiling)
        if boosts:
            self._weigh_the_choice(is_due, ceiling)
        if any(self.jumps.has_draws):
            with self.kernel.when(self.fired_with_draws.get().test(">", 0).any()):
                (self._draw_wider_sizes if boosts else self._draw_sizes)(step)

    def piece(
        self,
        begun: Piece,
        left: Local,
        on_fault: Callable[[Value, Value], None],
        before_landing: Callable[[Value], None] = lambda length: None,
    ) -> Iterator[Value]:
        """Up to the next jump, or through the time `left`. Use as a loop of one turn, which gives the length, and whose
        body takes the step. A lane with no time left does not jump. `on_fault` gets the fault and its time."""
        kernel = self.kernel
        step, number, now, _ = begun

        def stop_on_a_fault(ceiling: Value, time: Value) -> None:
            fault = left.get().test(">", 0).choose(self._fault(number, ceiling), 0)
            with kernel.when(fault.test("!=", 0).any(), likely=False):
                on_fault(fault, time)
                left.set_where(fault.test("!=", 0), 0)

        per_step = 1 / kernel.run_constant(DT)
        with self._during(begun):
            ceiling = self._ceiling(step, per_step)
            stop_on_a_fault(ceiling, now)
            wait = -log_of_normal(self.draws.get("uniform", step, Purpose.JUMP, WAIT)) / ceiling
        is_due = ceiling.test(">", 0) & wait.test("<", left.get())
        length = is_due.choose(wait, left.get())
        with self._during(Piece(step, number, now, length)):
            yield length
        with self._during(Piece(step, number, now + length, self.zero)):
            if self.jumps.ceiling:
                self._find_rates(step)
                stop_on_a_fault(ceiling, now + length)
            self._jump(step, is_due & left.get().test(">", 0), ceiling)
            before_landing(length)
            self.land(self.path, step)
        left.set(self._is_followed(step).choose(left.get() - length, 0))

    def pieces(
        self,
        step: Value,
        is_alive: Value,
        on_fault: Callable[[Value, Value], None],
        before_landing: Callable[[Value], None] = lambda length: None,
    ) -> Iterator[None]:
        """Of a whole step. Use as a loop, whose body takes the step: that then covers one piece."""
        kernel = self.kernel
        dt = kernel.run_constant(DT)
        begins = kernel.time(step)
        left = Local((is_alive & self._is_followed(step)).choose(dt, 0))
        for number in kernel.while_any(lambda: left.get().test(">", 0)):
            begun = Piece(step, number, begins + (dt - left.get()), left.get())
            for _ in self.piece(begun, left, on_fault, before_landing):
                yield
