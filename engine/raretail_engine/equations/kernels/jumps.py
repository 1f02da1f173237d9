"""Jumps within one step, exactly: Gillespie's method, with thinning where rates change between jumps.

A step is cut into pieces, each lane's ending at its next candidate for a jump. Whatever else moves is stepped over each
piece. Waiting times have no memory, so each step can draw its own.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.expressions import Evaluation, Piece
from raretail_engine.equations.kernels.layout import Context, JumpFault, Purpose, most_pieces
from raretail_engine.equations.kernels.paths import Path, is_beyond
from raretail_engine.equations.kernels.proposals import ProposedDraws
from raretail_engine.equations.kernels.runge_kutta import take_step
from raretail_engine.equations.tree import DT
from raretail_engine.equations.vectors.maths import log, log_of_normal
from raretail_engine.equations.vectors.values import F64, Index, Local, Value

WAIT, CHOICE = range(2)  # Rows of a piece's own uniforms.
UNROLLED_SITES = 4
# Where a rate follows drift and noise, its ceiling is at most this many times the rates now, and as many a step. Where
# none is known, it is the second.
LOOSEST_CEILING = 64.0
GUESSED_CEILING = 4.0
RARE_SHARE = 1 / 8  # Of the rate of all boosts: a jump whose own rate is lower is boosted.
LEAST_RATIO = 1e-9  # Of a twin's rate to the path's.


class Jumper:
    """Moves a path through its jumps. Under a proposal they come at other rates, and the path's weight undoes that."""

    def __init__(self, path: Path, draws: Draws) -> None:
        kernel = path.kernel
        assert kernel.dynamics.jumps
        self.kernel = kernel
        self.jumps = kernel.dynamics.jumps
        self.path = path
        self.draws = draws
        self.proposer = draws if isinstance(draws, ProposedDraws) else None
        self.zero = kernel.constant(0, F64, kernel.lanes)
        self.total, self.proposed_total, self.lowest = (Local(self.zero) for _ in range(3))
        self.fired_rate, self.fired_with_draws, self.overflow = (Local(self.zero) for _ in range(3))
        self.rare_rate, self.least_rate = Local(self.zero), Local(self.zero)

    def _evaluation(self, path: Path, step: Value) -> Evaluation:
        return Evaluation(self.kernel, path.state, self.kernel.time(step * self.kernel.substeps))

    def _each_rate(self, path: Path, step: Value) -> Iterator[tuple[Index, Value]]:
        evaluation = self._evaluation(path, step).prepare(*self.jumps.rates)
        row = 0
        for rate in self.jumps.rates:
            for site, (value,) in evaluation.sites(rate.rows, rate):
                yield site + row, value
            row += rate.rows

    def _found_rates(self) -> Iterator[tuple[int, Index, Value]]:
        """With the jump's number, and its row."""
        first = 0
        for jump, node in enumerate(self.jumps.rates):
            for site in self.kernel.each(node.rows, node.rows <= UNROLLED_SITES):
                yield jump, site + first, self.kernel.rates[site + first]
            first += node.rows

    def _is_rare(self, rate: Value) -> Value:
        return rate.test(">", 0) & rate.test("<", self.rare_rate.get())

    def _proposed(self, jump: int, rate: Value) -> tuple[Value, Value]:
        """Tilted, and then also boosted."""
        if not self.proposer:
            return rate, rate
        tilted = self.proposer.tilted_rate(jump, rate)
        return tilted, self._is_rare(rate).choose(tilted.intrinsic("maxnum", self.least_rate.get()), tilted)

    def _propose(self, proposer: ProposedDraws) -> None:
        """The rare jumps share the boosts evenly."""
        if proposer.proposal.boosts_jumps:
            boosts = proposer.rate_of_boosts(self.total.get())
            self.rare_rate.set(boosts * RARE_SHARE)
            rare = Local(self.zero)
            for *_, rate in self._found_rates():
                rare.set(rare.get() + self._is_rare(rate).to(F64))
            self.least_rate.set(boosts / rare.get())
        self.proposed_total.set(self.zero)
        for jump, _, rate in self._found_rates():
            self.proposed_total.set(self.proposed_total.get() + self._proposed(jump, rate)[1])

    def _find_rates(self, step: Value) -> None:
        self.total.set(self.zero)
        self.lowest.set(self.zero)
        for row, rate in self._each_rate(self.path, step):
            self.kernel.rates[row] = rate
            self.total.set(self.total.get() + rate)
            self.lowest.set_where(rate.test("<", 0), rate)
        if self.proposer:
            self._propose(self.proposer)

    def _ceiling(self, step: Value, per_step: Value) -> Value:
        """The model's own rate of candidates."""
        self._find_rates(step)
        ceiling = total = self.total.get()
        if self.jumps.ceiling:
            ceiling = self._evaluation(self.path, step).prepare(self.jumps.ceiling).value(self.jumps.ceiling)
        if self.jumps.follows_flow:
            capped = ceiling.intrinsic("minnum", (total + per_step) * LOOSEST_CEILING)
            ceiling = ceiling.not_finite().choose((total + per_step) * GUESSED_CEILING, capped)
        return ceiling

    def _proposed_ceiling(self, ceiling: Value) -> Value:
        """Candidates that come to nothing keep their rate, which is 0 where the rates have outgrown the ceiling."""
        if not self.proposer:
            return ceiling.intrinsic("maxnum", self.total.get())
        return self.proposed_total.get() + (ceiling - self.total.get()).intrinsic("maxnum", 0)

    def _choose(self, step: Value, is_due: Value, ceiling: Value, length: Value) -> tuple[Value, Value]:
        """Gives the tilted and the proposed rate of the jump that fires."""
        mark = is_due.choose(self.draws.get("uniform", step, Purpose.JUMP, CHOICE) * ceiling, -1)
        reached, fired_tilted, fired_proposed = (Local(self.zero) for _ in range(3))
        for jump, row, rate in self._found_rates():
            tilted, proposed = self._proposed(jump, rate)
            fires = mark.test(">=", reached.get())
            reached.set(reached.get() + proposed)
            fires = fires & mark.test("<", reached.get())
            self.kernel.draws["fired"][row] = fires.to(F64)
            self.fired_rate.set_where(fires, rate)
            if self.jumps.draws[jump]:
                self.fired_with_draws.set_where(fires, proposed)
            if self.proposer:
                fired_tilted.set_where(fires, tilted)
                fired_proposed.set_where(fires, proposed)
                self.proposer.count_jump(jump, fires, rate * length)
        return fired_tilted.get(), fired_proposed.get()

    def _weigh_the_choice(
        self, proposer: ProposedDraws, of_the_candidate: Value, tilted: Value, proposed: Value
    ) -> None:
        has_fired = proposed.test(">", 0)
        ratio = of_the_candidate * has_fired.choose(self.fired_rate.get() / proposed, 1)
        with self.kernel.when(ratio.test("!=", 1).any()):
            proposer.weigh(log(ratio))
        with self.kernel.when(proposed.test(">", tilted).any()):
            proposer.add_rarity(has_fired.choose(log(proposed / tilted), 0))

    def _draw_sizes(self, step: Value) -> None:
        sizes = [node for draws in self.jumps.draws for node in draws]
        self.draws.fill_nodes(sizes, step, (Purpose.JUMP_NORMAL, Purpose.JUMP_UNIFORM))
        if self.proposer:
            chance = self.proposer.chance_of_a_boost(self.fired_with_draws.get())
            self.proposer.change("size", step, chance / sum(map(bool, self.jumps.draws)))

    def land(self, path: Path, step: Value) -> None:
        kernel = self.kernel
        dynamics = kernel.dynamics
        step = step * kernel.substeps
        if (events := path.events) and events.steps.on_the_way:
            events.remember(events.steps.at_a_change, step)
        kernel.dynamics = replace(dynamics, equations=self.jumps.landing, scheme="map", histories=())
        take_step(kernel, path.buffers, step)
        kernel.dynamics = dynamics
        if events:
            events.notice(events.steps.at_a_change, step)
        path.look_after_a_jump(step)
        path.fire_events(step)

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

    def _jump(self, step: Value, is_due: Value, ceiling: Value, candidates: Value, length: Value) -> None:
        """`candidates` is the rate at which they came, which under a proposal is not the ceiling."""
        self.fired_rate.set(self.zero)
        self.fired_with_draws.set(self.zero)
        self.overflow.set((self.total.get() - ceiling).intrinsic("maxnum", 0))
        now = self._proposed_ceiling(ceiling)
        fired = self._choose(step, is_due, now, length)
        if self.proposer:
            self.proposer.weigh(length.test(">", 0).choose((candidates - ceiling) * length, 0))
            thinned = self.overflow.get().test(">", 0).choose(ceiling / self.total.get(), 1)
            of_the_candidate = is_due.choose(now / candidates * thinned, 1).intrinsic("maxnum", LEAST_RATIO)
            self._weigh_the_choice(self.proposer, of_the_candidate, *fired)
        if any(self.jumps.draws):
            with self.kernel.when(self.fired_with_draws.get().test(">", 0).any()):
                self._draw_sizes(step)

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
            self.draws.follow(self.path.so_far.get(), step)
            ceiling = self._ceiling(step, per_step)
            stop_on_a_fault(ceiling, now)
            candidates = self._proposed_ceiling(ceiling) if self.proposer else ceiling
            wait = -log_of_normal(self.draws.get("uniform", step, Purpose.JUMP, WAIT)) / candidates
        is_due = candidates.test(">", 0) & wait.test("<", left.get())
        length = is_due.choose(wait, left.get())
        with self._during(Piece(step, number, now, length)):
            yield length
        with self._during(Piece(step, number, now + length, self.zero)):
            if self.jumps.ceiling:
                self._find_rates(step)
                stop_on_a_fault(ceiling, now + length)
            self._jump(step, is_due & left.get().test(">", 0), ceiling, candidates, length)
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
        if self.path.events:
            self.path.events.foresee(step)
        left = Local((is_alive & self._is_followed(step)).choose(dt, 0))
        for number in kernel.while_any(lambda: left.get().test(">", 0)):
            begun = Piece(step, number, begins + (dt - left.get()), left.get())
            for _ in self.piece(begun, left, on_fault, before_landing):
                yield
