"""Events, running extremes and delays that vary: what they mean, and that their probabilities are right."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.models import tiles
from tests.specs import (
    admitted,
    assert_agrees,
    brute_force,
    fault_in,
    final_values,
    finished,
    finished_with_restarts,
    genealogical,
    jumping,
    one_variable,
    runner_of,
)
from validation.events import DIVIDING, SPIKING, chance_of_spikes
from validation.trust.events import drawdown_by, spikes_by

pytestmark = pytest.mark.slow

NEURON = {"model": SPIKING, "horizon": 5, "observable": "spikes", "inclusive": True, "seed": 1}
COUNTING = {"x": {"initial": 0, "step": "x + 1"}, "a": {"initial": 1}, "b": {"initial": 2}}


def assert_share(flags, truth):
    assert abs(flags.mean() - truth) < 4 * math.sqrt(truth * (1 - truth) / len(flags))


def of_a_map(events, observable, horizon=5, **spec):
    (value,) = final_values({"state": COUNTING, "events": events}, observable, horizon=horizon, **spec)
    return value


def test_assignments_use_the_values_from_before_and_a_test_fires_only_as_it_turns_true():
    assert of_a_map([{"when": "x >= 2", "set": {"a": "b", "b": "a"}}], "10*a + b") == 21
    assert of_a_map([{"when": "x >= 0", "set": {"a": 7}}], "a") == 1
    assert of_a_map([{"when": "x % 2 == 1", "change": {"a": 1}}], "a") == 4


def test_events_at_one_time_fire_together_and_those_that_they_set_off_follow():
    events = [
        {"when": "a == 6", "set": {"b": "100*b"}},
        {"at": 2, "set": {"a": 3, "b": "a"}},
        {"every": 2, "set": {"a": "a + 4"}},
        {"at": [2], "change": {"a": 1}},
    ]
    assert of_a_map(events, "a + b", horizon=2) == 6 + 100


@pytest.mark.parametrize(("over", "expected"), [("final", 0), ("max", 2), ("sum", 3)])
def test_a_map_is_observed_after_its_events(over, expected):
    assert of_a_map([{"at": 3, "set": {"x": 0}}], {"expression": "x", "over": over}, horizon=3) == expected


@pytest.mark.parametrize("spin_up", [0, 1])
def test_doses_come_at_their_times_from_zero_to_the_horizon(spin_up):
    times = np.linspace(0, 2.1, 22)
    events = [{"at": "doses", "change": {"x": 1}}, {"every": 0.7, "change": {"x": 10}}]
    model = one_variable(drift="-x") | {"events": events, "parameters": {"doses": times}}
    (value,) = final_values(model, "x", horizon=2.1, spin_up=spin_up)
    assert value == pytest.approx(np.exp(times - 2.1).sum() + 10 * np.exp([-1.4, -0.7, 0]).sum(), rel=1e-6)


def test_times_that_no_step_can_meet_get_short_steps_and_a_warning():
    model = one_variable(drift="-x") | {"events": [{"at": "pi/4", "set": {"x": 1}}]}
    assert final_values(model, "x")[0] == pytest.approx(math.exp(math.pi / 4 - 1), rel=3e-4)
    assert "fall between steps" in admitted({"model": model, "horizon": 1}).quote.warnings[0]


def test_a_spike_is_found_between_steps_and_its_reset_loses_no_time():
    """With 64 steps, a reset at the end of a step would leave the second share a third too low."""
    spikes = final_values(SPIKING, "spikes", 400_000, horizon=5)
    for count in (1, 5):
        assert_share(spikes >= count, chance_of_spikes(count))


def test_after_a_reset_the_rest_of_the_step_has_the_new_drift():
    """With the old one, 64 steps would leave this share a quarter too low."""
    leaking = SPIKING | {"state": SPIKING["state"] | {"v": {"initial": 0, "drift": "2 - 2*v", "noise": 0.7}}}
    spikes = final_values(leaking, "spikes", 100_000, horizon=3)
    assert_share(spikes >= 6, spikes_by(3, 6, lambda v: 2 - 2 * v, 0.7))


def test_an_event_without_noise_is_placed_within_its_step():
    """A ball that is dropped from 1 lands at the root of 2, and leaves at half its speed. There are 64 steps."""
    state = {"x": {"initial": 1, "drift": "v"}, "v": {"initial": 0, "drift": -1}}
    (height,) = final_values({"state": state, "events": [{"when": "x < 0", "set": {"v": "-v/2"}}]}, "x", horizon=2)
    since = 2 - math.sqrt(2)
    assert height == pytest.approx(since / math.sqrt(2) - since**2 / 2, abs=5e-4)
    clocks = one_variable(initial=[0, 0.1], drift=1) | {"events": [{"when": "x >= 0.3", "set": {"x": 0}}]}
    assert final_values(clocks, "sum(x)", horizon=10)[0] == pytest.approx(0.1 + 0.2, abs=1e-5)


def test_each_site_of_a_grid_fires_by_itself_and_a_change_counts_them_all():
    state = {"v": SPIKING["state"]["v"] | {"size": [2, 3]}, "spikes": {"initial": 0}}
    model = {"state": state, "events": [{"when": "v > 1", "set": {"v": 0}, "change": {"spikes": 1}}]}
    spikes = final_values(model, "spikes", 20_000, horizon=5)
    assert abs(spikes.mean() - 6 * sum(map(chance_of_spikes, range(1, 15)))) < 4 * stats.sem(spikes)


def test_a_cascade_goes_round_a_ring_at_one_time():
    events = [{"at": 1, "set": {"x[0]": 1}}, {"when": "x == 1", "set": {"x[i+1]": 1}}]
    assert final_values(one_variable(size=1500, step="x") | {"events": events}, "sum(x)")[0] == 1500


def test_a_jump_can_set_and_can_set_an_event_off():
    model = jumping(
        {"n": 0, "laps": 0}, (3, {"n": 1}), events=[{"when": "n >= 2", "set": {"n": 0, "laps": "laps + 1"}}]
    )
    assert_share(final_values(model, "laps", 20_000) >= 2, stats.poisson.sf(3, 3))
    cleared = one_variable(drift=1) | {"jumps": [{"rate": 2, "set": {"x": 0}}]}
    assert_share(final_values(cleared, "x", 20_000) > 0.5, math.exp(-1))


def test_a_chain_with_a_jump_that_sets_is_solved():
    jumps = [{"rate": 1, "change": {"x": 1}}, {"rate": 1, "set": {"x": 0}}]
    result = raretail.estimate({"model": one_variable() | {"jumps": jumps}, "long_run": True, "thresholds": [29.5]})
    assert result.tail.points[0].solved
    assert result.tail.points[0].probability == pytest.approx(2.0**-30, rel=1e-3)


def test_jumps_beside_a_noise_leave_its_spikes_as_they_are():
    model = SPIKING | {"state": SPIKING["state"] | {"n": {"initial": 0}}, "jumps": [{"rate": 9, "change": {"n": 1}}]}
    assert_share(final_values(model, "spikes", 100_000, horizon=5) >= 4, chance_of_spikes(4))


@pytest.mark.parametrize("method", [brute_force(10), "splitting"], ids=["shared time", "own clocks"])
def test_an_endless_cascade_fails_with_the_name_of_an_event(method):
    events = [
        {"name": "flip", "when": "x > 0.5", "set": {"x": 0}},
        {"name": "flop", "when": "x < 0.1", "set": {"x": 1}},
    ]
    spec = {
        "model": one_variable(initial=0.4, drift=1, noise=0.01) | {"events": events},
        "horizon": 1,
        "method": method,
    }
    with pytest.raises(
        raretail.JobFailedError, match=r"t = 0\.(0[89]|1).* model\.events\[.\] \(fl.p\) was still being set off"
    ):
        raretail.estimate(spec | {"thresholds": [2]})


@pytest.mark.parametrize(
    ("event", "field", "words"),
    [
        ({"set": {"x": 0}}, "", "exactly one of"),
        ({"at": 1, "every": 1, "set": {"x": 0}}, "", "exactly one of"),
        ({"at": 1}, ".change", "is required"),
        ({"at": [2, 1], "set": {"x": 0}}, ".at", "increase"),
        ({"every": 0, "set": {"x": 0}}, ".every", "above 0"),
        ({"when": "1 > 0", "set": {"x": 0}}, ".when", "never changes"),
        ({"when": "t == 1", "set": {"x": 0}}, ".when", "`at`"),
        ({"when": "uniform() < x", "set": {"x": 0}}, ".when", "random draws belong"),
        ({"when": "ring > 1", "set": {"x": 0}}, ".set", "use `change`"),
        ({"at": 1, "set": {"y": 0}}, ".set.y", "not a variable"),
        ({"at": 1, "set": {"x": 0}, "change": {"x": 1}}, "", "both"),
    ],
)
def test_an_event_that_cannot_be_meant_is_refused(event, field, words):
    state = {"x": {"initial": 0, "drift": 1}, "ring": {"initial": 0, "size": 3}}
    fault = fault_in({"model": {"state": state, "events": [event]}, "horizon": 3, "observable": "x"})
    assert (fault.field, words in fault.message) == (f"model.events[0]{field}", True)


RANDOM_RESETS = SPIKING | {"events": [{"when": "v > 1", "set": {"v": "normal(0, 0.4)", "spikes": "spikes + 1"}}]}
BUSY = NEURON | {"model": RANDOM_RESETS, "observable": {"expression": "running_max(v) - v + spikes", "over": "max"}}
BUSY |= {"thresholds": [5], "method": genealogical(1, particles=200, selections=8, boost_draws=True)}


def test_neither_a_pause_nor_the_width_of_a_vector_changes_a_run(monkeypatch):
    runner = runner_of(BUSY)
    whole = finished(runner.start(0, 1)).summarise().tallies
    assert (finished_with_restarts(runner)[0].summarise().tallies == whole).all()
    monkeypatch.setattr(tiles, "host", lambda: SimpleNamespace(vector_bytes=8))
    assert finished(runner_of(BUSY).start(0, 1)).summarise().tallies == pytest.approx(whole, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        {"target_relative_error": 0.02},
        {"name": "splitting", "particles": 4000, "replicas": 30, "score": "spikes + v"},
        {
            "name": "importance",
            "particles": 20_000,
            "shifts": [{"share": 0.9, "pushes": [{"draw": 0, "times": [0, 5], "rates": [1.8, 1.8]}]}],
        },
    ],
    ids=["auto", "splitting", "importance"],
)
def test_rare_bursts_of_spikes(method):
    assert_agrees(
        raretail.estimate(NEURON | {"thresholds": [7], "method": method}).tail.points[0],
        chance_of_spikes(7),
        resolves=0.15,
    )


@pytest.mark.slow
def test_cells_that_divide_keep_a_poisson_count():
    spec = {
        "model": DIVIDING,
        "horizon": 10,
        "thresholds": [75.5],
        "seed": 1,
        "method": {"target_relative_error": 0.02},
    }
    result = raretail.estimate(spec)
    assert_agrees(result.tail.points[0], stats.poisson.sf(75, 38.75))
    assert (np.array(result.trajectories(count=5).observable)[:, -1] > 75).all()


@pytest.mark.slow
def test_a_rare_branch_in_an_event_is_not_left_out():
    events = [{"every": 0.25, "change": {"x": "where(uniform() < 1e-7, 30, 0)"}}]
    spec = {"model": one_variable(drift="-x", noise=1) | {"events": events}, "horizon": 1, "thresholds": [4], "seed": 1}
    truth = 4e-7 + stats.norm.sf(4, scale=math.sqrt((1 - math.exp(-2)) / 2))
    assert_agrees(raretail.estimate(spec).tail.points[0], truth, resolves=0.45)


@pytest.mark.slow
def test_the_time_to_a_third_spike_and_to_the_level_of_a_reset():
    spec = {
        "model": SPIKING,
        "passage_time": True,
        "inclusive": True,
        "seed": 1,
        "method": {"target_relative_error": 0.01},
    }
    for observable, threshold, truth in (("spikes", 3, 6), ("v", 1, 2)):
        point = raretail.estimate(spec | {"observable": observable, "thresholds": [threshold]}).passage_times.points[0]
        assert point.status == "ok"
        assert abs(point.mean / truth - 1) < 4 * point.relative_error < 0.05


@pytest.mark.slow
def test_the_bias_of_an_event_without_noise_is_measured_and_made_small():
    """It decays from its uncertain start to 1, and is then raised by 1."""
    model = one_variable(initial="1 + exponential()", drift="-x") | {"events": [{"when": "x < 1", "change": {"x": 1}}]}
    spec = {"model": model, "horizon": 0.5, "tail": "lower", "thresholds": [1.02], "seed": 1}
    point = raretail.estimate(spec | {"method": {"target_relative_error": 0.02}}).tail.points[0]
    assert_agrees(point, math.exp(1 - math.exp(0.5)) - math.exp(1 - 1.02 * math.exp(0.5)), resolves=0.12)


def test_a_running_extreme_counts_what_happens_between_steps_and_nothing_before_time_zero():
    wandering = one_variable(noise=1)
    assert_share(final_values(wandering, "running_min(x)", 100_000) < -1, 2 * stats.norm.sf(1))
    (value,) = final_values(one_variable(drift=-1), "running_max(x)", spin_up=2)
    assert value == pytest.approx(-2)


def test_running_extremes_nest_and_follow_jumps():
    swinging = one_variable(initial=2, step="where(t == 0, 5, where(t == 1, 1, 4))")
    assert final_values(swinging, "running_max(running_max(x) - x)", horizon=4)[0] == 4
    falling = jumping({"n": 3}, ("50*n", {"n": -1}))
    assert final_values(falling, "running_max(n) - running_min(n)")[0] == 3


@pytest.mark.slow
def test_a_deep_drawdown():
    spec = {"model": one_variable(drift=0.5, noise=1), "horizon": 4, "thresholds": [7], "seed": 1}
    spec |= {
        "observable": {"expression": "running_max(x) - x", "over": "max"},
        "method": {"target_relative_error": 0.025},
    }
    assert_agrees(raretail.estimate(spec).tail.points[0], drawdown_by(4, 7, 0.5), resolves=0.15)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"observable": "running_max(x)", "model": one_variable(size=3, noise=1)}, "reduce it"),
        ({"paths": ["running_max(x)"]}, "must also be in"),
        ({"model": one_variable(drift="a") | {"let": {"a": "running_max(b)", "b": "a"}}}, "circular"),
        ({"model": one_variable(drift="lag(x, 1 + x)")}, "give the longest too"),
        ({"model": one_variable(drift="lag(x, 3, 2)")}, "not between 0 and the longest"),
    ],
)
def test_what_cannot_be_kept_is_refused(keys, words):
    assert words in fault_in({"model": one_variable(noise=1), "horizon": 1} | keys).message


def test_each_path_looks_back_by_its_own_delay():
    state = {"x": {"initial": 0, "drift": 1}, "delay": {"initial": "uniform(0.5, 2)"}}
    state["y"] = {"initial": 0, "drift": "lag(x, delay, 2)"}
    assert np.abs(final_values({"state": state}, "y - (4 - delay)^2/2", 100, horizon=4)).max() < 1e-3


def test_a_delay_beyond_the_longest_fails_the_job():
    spec = {"model": one_variable(drift="1 + 0*lag(x, x, 0.5)"), "horizon": 1, "dt": 0.01, "method": brute_force(2)}
    with pytest.raises(raretail.JobFailedError, match=r"drift has a delay of 0\.5\d*, which is not between 0 and the"):
        raretail.estimate(spec)


@pytest.mark.parametrize("noise", [0.3, None])
@pytest.mark.parametrize("observable", [{"expression": "x", "over": "max"}, "running_max(x)"])
def test_no_extreme_sees_beyond_a_reset(observable, noise):
    x = {"initial": "uniform(0, 0.2)", "drift": "2 - x", "noise": noise}
    model = {"state": {"x": x}, "events": [{"when": "x > 1", "set": {"x": 0}}]}
    highest = final_values(model, observable, particles=500, horizon=3)
    assert np.median(highest) == pytest.approx(1, abs=0.002)
    assert highest.max() < 1.002


def test_a_short_window_of_time_is_not_passed_over():
    events = [{"when": "t >= 3.02 and t <= 3.03", "change": {"n": 1}}]
    model = {"state": {"x": {"initial": 0}, "n": {"initial": 0}}, "jumps": [{"rate": 0.1, "change": {"x": 1}}]}
    assert (final_values(model | {"events": events}, "n", particles=50, horizon=103) == 1).all()
    events = [{"when": "t % 24 < 0.1", "change": {"n": 1}}]
    assert (final_values(model | {"events": events}, "n", particles=50, horizon=250) == 10).all()


def test_an_event_at_the_start_leaves_the_past_as_it_was_and_starts_the_running_extremes():
    state = {"x": {"initial": 0, "step": "x"}, "y": {"initial": 0, "step": "y + lag(x, 2)"}}
    model = {"state": state, "events": [{"at": 0, "set": {"x": 1}}]}
    assert final_values(model, "10*y + running_min(x)", horizon=5) == [31]


def test_no_two_times_of_an_event_share_a_step():
    model = {"state": {"x": {"initial": 0, "drift": 0}}, "events": [{"at": [1.001, 1.002], "change": {"x": 1}}]}
    assert final_values(model, "x", horizon=365) == [2]
    with pytest.raises(raretail.SpecError, match=r"shortest time between an event's firings, 0\.001"):
        final_values(model, "x", horizon=365, dt=0.5)
