import math

import gymnasium
import numpy as np
import pytest
from agreement import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from simulations import started

import mcra_gym
from mcra_gym import Announcement, InputError
from mcra_gym.control.announcement import under_way
from mcra_gym.scenario.options import CONTROLS

ELASTIC = {"controls": ("p", "replicas", "channels")}


def test_an_announcement_has_a_field_for_each_control():
    assert Announcement._fields == CONTROLS


@pytest.mark.parametrize(("channels", "opened"), [(10, 1), (10, 4), (100, 70)])
def test_a_replica_on_the_open_channels_is_delivered_as_in_slotted_aloha(channels, opened):
    rate = 0.6 * opened
    system = {"channels": channels, "load": rate / channels, "max_attempts": 1} | ELASTIC
    result = mcra_gym.evaluate(f"Fixed(channels={opened})", slots=40_000, warmup=0, **system)
    assert_mean(result.run_losses, 1 - 0.8 * math.exp(-rate / opened))
    assert result.open_channels == opened


def test_closed_channels_play_as_a_smaller_system_does():
    small, closed = started(4, channels=4, load=0.25), started(4, load=0.1, **ELASTIC)
    for slot in range(200):
        small.step(0.9, min(1 + slot % 6, 4))
        closed.step(0.9, 1 + slot % 6, 4)
        for name in ("idle", "single", "collided", "delivered", "replicas"):
            assert (closed.state.seen[name] == small.state.seen[name]).all()


def test_a_field_that_is_no_control_has_no_effect():
    system = {"controls": ("p",), "backoff": (1, 9), "utilization": 0.6}
    plain, wordy = started(4, **system), started(4, **system)
    for _ in range(100):
        plain.step(0.8)
        wordy.step(0.8, {2: 0.5, 99: 0.5}, 3, -1)
    assert wordy.state.seen.tolist() == plain.state.seen.tolist()
    assert wordy.state.hidden["total_backlog"].all()


def test_an_announced_backoff_reaches_only_the_devices_that_fail_after_it():
    # All collide on the one channel: 50 devices in slot 0, and 50 more in slot 1.
    system = {"channels": 1, "traffic": [50, 50], "backoff": (3, 400), "controls": ("p", "backoff")}
    simulator = started(20, **system)
    simulator.step(1.0, 1, None, 400)
    simulator.step(1.0, 1, None, 3)
    ready = []
    for _ in range(400):
        ready.append(simulator.view(oracle=True).active)
        simulator.step(0.0, 1, None, 3)
    woken = np.diff(ready, axis=0)  # row i: those who are first ready in slot i + 3
    assert not woken[0].any()
    assert (woken[2] >= 50).all()
    assert (ready[-1] == 100).all()
    assert_mean(ready[200] - 50, 50 * 199 / 398)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 5), st.integers(1, 4), st.integers(0, 2**32))
def test_every_field_takes_the_same_way_through_interval_and_delay(delay, interval, seed):
    system = {"feedback_delay": delay, "feedback_interval": interval, "backoff": (0, 9)}
    simulator, random = started(2, controls=CONTROLS, **system), np.random.default_rng(seed)
    made = []

    def for_slot(slot):
        sent = slot - delay
        return (1.0, 1, 10, 9) if sent < 0 else made[sent - sent % interval]

    for slot in range(25):
        made.append((random.random(), *random.integers((1, 1, 0), (11, 11, 10)).tolist()))
        p, replicas, channels, backoff = made[-1]
        simulator.step(p, {replicas: 1.0} if slot % 3 else replicas, channels, backoff)
        view, (p, replicas, channels, backoff) = simulator.view(), for_slot(slot)
        applied = view.p[1], view.replicas[1], view.open_channels[1], view.backoff[1]
        assert applied == (p, min(replicas, channels), channels, backoff)
        assert view.idle[1] + view.single[1] + view.collided[1] == channels
        assert simulator.state.hidden["replicas_sent"][1] % min(replicas, channels) == 0
        for ahead in range(delay):
            assert under_way(view.queue[1], slot + 1, ahead).item()[:4] == for_slot(
                slot + 1 + ahead
            )


def test_each_open_channel_adds_its_price_to_the_reward_and_the_cost():
    env = gymnasium.make("MCRA-v0", scenario="elastic")
    env.reset(seed=0)
    counts, reward, *_, info = env.step((1.0, 2, 6))
    assert counts[:3].sum() == 6
    assert reward == pytest.approx(-(info["backlog"] + 0.2 * 6) / 10)
    result = mcra_gym.evaluate("Fixed(replicas=2, channels=8)", scenario="elastic", slots=2000)
    assert result.cost == pytest.approx(result.backlog + 0.2 * 8 / 10)
    assert result.cost_ci[0] < result.cost < result.cost_ci[1]


def test_a_pass_pays_for_its_channels_only_until_its_last_device_has_left():
    system = {"traffic": [12, 0, 0], "channel_price": 1.0, "slots": 100}
    result = mcra_gym.evaluate("Fixed(p=0.3)", **system)
    assert result.cost - result.backlog == pytest.approx(result.drain_time / 3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"controls": ("p", "replica")}, "Did you mean 'replicas'"),
        ({"controls": ("p", "p")}, "each control once"),
        ({"controls": ("p", "backoff")}, "give its range too"),
        ({"channel_price": -1}, "channel_price"),
    ],
)
def test_bad_controls_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        mcra_gym.Scenario(**keywords)


@pytest.mark.parametrize("given", [["p", "channels"], {"channels", "p"}, "p, channels"])
def test_controls_are_a_list_a_set_or_a_text(given):
    assert mcra_gym.Scenario(controls=given).controls == ("p", "channels")


@pytest.mark.parametrize(
    ("announcement", "message"),
    [
        (Announcement(channels=11), "channels must be from 1 to 10, got 11"),
        (Announcement(channels=math.nan), "channels must be from 1 to 10, got nan"),
        (Announcement(backoff=1), "backoff must be from 2 to 6, got 1"),
    ],
)
def test_a_control_out_of_range_is_refused_before_any_lane_moves(announcement, message):
    simulator = started(2, controls=CONTROLS, backoff=(2, 6))
    with pytest.raises(InputError, match=message):
        simulator.step(*announcement)
    assert not simulator.state.seen["slot"].any()
