"""Draws paths of the chain given that they have the event, by Doob's transform.

Each move is taken in proportion to its own chance, times the chance of the event from where it leads.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.interpreter import Array
from raretail_engine.samplers.listing.chain import Indices, Mask
from raretail_engine.samplers.listing.effort import seconds_for
from raretail_engine.samplers.listing.questions import Projection, Sets, can_reach
from raretail_engine.samplers.listing.transients import Transient, poisson_weights

GRID_HALVINGS = 7  # Where rates are stiff, paths are drawn only at the ends of so many halvings of the horizon.
QUICK_SECONDS = 0.1  # Steps that take no more are preferred to a grid, since they show each jump.
KEPT_EVERY = 64  # Of the chances by the steps that are left. The others are worked out again.
WHOLE_WAIT_JUMPS = 1000  # A longer wait is shown only from when it last left its commonest state.


class Drawn(NamedTuple):
    """Each path's changes of state, in order of time. The first is its start."""

    path: Indices
    time: Array
    state: Indices
    jump: Indices  # -1 where that is not known.
    end_times: Array

    def states_at(self, times: Array) -> Indices:
        """`times` has a row for each path."""
        firsts = np.searchsorted(self.path, np.arange(len(times) + 1))
        spans = zip(firsts, firsts[1:], times, strict=False)
        return np.array([self.state[a + np.searchsorted(self.time[a:b], own, "right") - 1] for a, b, own in spans])


class _Walkers:
    def __init__(self, projection: Projection, count: int, rng: np.random.Generator) -> None:
        self.chain = projection.chain
        self.rng = rng
        self.state = np.zeros(count, np.intp)
        self.time = np.zeros(count)
        self.changes: list[tuple[NDArray[Any], ...]] = []

    def pick(self, weights: Array) -> Indices:
        """A column for each row."""
        reached = np.cumsum(weights, axis=1)
        marks = (1 - self.rng.random(len(weights))) * reached[:, -1]
        picks: Indices = (reached < marks[:, None]).sum(axis=1)
        return picks

    def put(self, paths: Indices, states: Indices, jumps: Indices | int = -1) -> None:
        self.state[paths] = states
        self.changes.append((paths, self.time[paths], states, jumps + 0 * paths))

    def begin(self, paths: Indices, weights: Array) -> None:
        self.put(paths, self.rng.choice(len(weights), len(paths), p=weights / weights.sum()))

    def jump(self, paths: Indices, chances: Array) -> None:
        chain = self.chain
        here = self.state[paths]
        column = self.pick(chain.rates[here] * chances[chain.targets[here]])
        self.put(paths, chain.targets[here, column].astype(np.intp), chain.jump_of_column[column])

    def drawn(self, end_times: Array) -> Drawn:
        columns = [np.concatenate(column) for column in zip(*self.changes, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return Drawn._make([*(column[order] for column in columns), end_times])


def _until_they_stop(projection: Projection, sets: Sets, walkers: _Walkers) -> None:
    chain = projection.chain
    totals = chain.rates.sum(axis=1)
    start = projection.start[0]
    moves = sets.moves & can_reach(projection.moves, sets.counts & ~sets.moves)
    everyone = np.arange(len(walkers.state))
    visits = projection.flow(moves, start, None).time * totals if projection.spec.passage_time else 0 * start
    if is_long := visits.sum() > WHOLE_WAIT_JUMPS:
        moves[visits.argmax()] = False
    chances = (sets.counts & ~sets.moves).astype(float)
    into_the_event = (projection.moves @ chances)[moves] / projection.fastest
    chances[moves] = projection.eliminated(*projection.within(moves)).chance_of(into_the_event)
    walkers.begin(everyone, 1.0 * (np.arange(len(chain)) == visits.argmax()) if is_long else start * chances)
    paths = everyone if is_long else everyone[moves[walkers.state]]
    while len(paths):
        chain.effort.spend(seconds_for(calls=20, entries=8 * len(paths) * chain.jumps.rows))
        walkers.time[paths] += walkers.rng.exponential(size=len(paths)) / totals[walkers.state[paths]]
        walkers.jump(paths, chances)
        paths = paths[moves[walkers.state[paths]]]


def _backwards(step: Any, kept: list[Array], count: int) -> Iterator[tuple[int, Array]]:
    """The chances by the steps that are left, from `count` of them down to none."""
    for block in reversed(range(count // KEPT_EVERY + 1)):
        chances = [kept[block]]
        for _ in range(min(KEPT_EVERY - 1, count - block * KEPT_EVERY)):
            chances.append(step @ chances[-1])
        yield from reversed(list(enumerate(chances, block * KEPT_EVERY)))


def _by_steps(projection: Projection, transient: Transient, held: Mask, sets: Sets, walkers: _Walkers) -> None:
    """Steps come at the times of a Poisson process, and some of them leave the state as it is."""
    weights = poisson_weights(transient.mean_steps)
    start = projection.start[0]
    kept = []
    chances = sets.counts[held].astype(float)
    for left in range(len(weights)):
        kept += [chances] * (left % KEPT_EVERY == 0)
        weights[left] *= start[held] @ chances
        chances = transient.step @ chances
    steps = walkers.rng.choice(len(weights), len(walkers.state), p=weights / weights.sum())
    stays, before, after = np.zeros((3, len(held)))
    stays[held] = transient.step.diagonal()
    for left, chances in _backwards(transient.step, kept, int(steps.max())):
        before, after = after, before
        after[held] = chances
        (paths,) = np.nonzero(steps > left)
        uniforms = walkers.rng.random((2, len(paths)))
        walkers.time[paths] += (transient.time - walkers.time[paths]) * (1 - uniforms[0] ** (1 / (left + 1)))
        here = walkers.state[paths]
        walkers.jump(paths[sets.moves[here] & (uniforms[1] * before[here] > stays[here] * after[here])], after)
        if len(beginning := np.flatnonzero(steps == left)):
            walkers.begin(beginning, start * after)


def _on_a_grid(projection: Projection, transient: Transient, held: Mask, sets: Sets, walkers: _Walkers) -> None:
    (states,) = np.nonzero(held)
    matrix, _ = transient.squared(projection.start[0][held], transient.squarings - GRID_HALVINGS)
    chances = [sets.counts[held].astype(float)]
    for _ in range(2**GRID_HALVINGS):
        chances.append(matrix @ chances[-1])
    everyone = np.arange(len(walkers.state))
    weights = np.zeros(len(held))
    weights[held] = projection.start[0][held] * chances.pop()
    walkers.begin(everyone, weights)
    for number, ahead in enumerate(reversed(chances), 1):
        paths = everyone[sets.moves[walkers.state]]
        walkers.time[paths] = transient.time * number / len(chances)
        walkers.put(paths, states[walkers.pick(matrix[np.searchsorted(states, walkers.state[paths])] * ahead)])


def draw(projection: Projection, level: float, count: int, rng: np.random.Generator) -> Drawn:
    """A path stops where `until` holds, or where it first passes the level."""
    sets = projection.sets(level)
    walkers = _Walkers(projection, count, rng)
    if not (horizon := projection.spec.horizon):
        _until_they_stop(projection, sets, walkers)
        return walkers.drawn(walkers.time)
    held = sets.moves | sets.counts
    rates, leaving = projection.within(held)
    is_moving = sets.moves[held]
    transient = Transient(
        rates * is_moving[:, None], leaving * is_moving, horizon, projection.chain.effort, QUICK_SECONDS
    )
    projection.chain.effort.spend(2 * transient.seconds)
    (_on_a_grid if transient.is_stiff else _by_steps)(projection, transient, held, sets, walkers)
    drawn = walkers.drawn(np.full(count, horizon))
    lasts = np.searchsorted(drawn.path, np.arange(count), "right") - 1
    has_ended = projection.chain.ends[drawn.state[lasts]]
    return drawn._replace(end_times=np.where(has_ended, drawn.time[lasts], horizon))


def routes_taken(drawn: Drawn, ranks: list[int]) -> Indices:
    """`ranks` has each jump's route, and a path's is the highest among its jumps."""
    routes = np.zeros(len(drawn.end_times), np.intp)
    np.maximum.at(routes, drawn.path, np.append(ranks, 0)[drawn.jump])
    return routes


def knows_its_jumps(drawn: Drawn) -> bool:
    return bool(np.count_nonzero(drawn.jump < 0) == len(drawn.end_times))
