"""The fused path is the stages, draw for draw; and a law of K gives what it says."""

import numpy as np
import pytest
from agreement import assert_frequencies, assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from simulations import started

from mcra_gym import InputError, evaluate
from mcra_gym.channel.state import State
from mcra_gym.slot.fused import fused_count
from mcra_gym.slot.own_receiver import LaneReceiver
from mcra_gym.slot.placing import Offer
from mcra_gym.slot.receiver_code import receiving_record
from mcra_gym.slot.scratch import HEARD, new_scratch
from mcra_gym.slot.stages import in_stages, place_and_receive
from mcra_gym.slot.streams import STREAM, seed_streams
from mcra_gym.support.jit import allocating

STAGES, FUSED, PAPER = range(3)


@allocating
def _play(path, streams, kinds, sizes, error_prob, attempts, scratch, outcomes):
    transmitters, replicas, channels = sizes
    offer = Offer(
        transmitters,
        replicas,
        False,
        np.zeros(0),
        channels,
        error_prob,
        len(attempts) > 0,
        attempts,
        attempts,
    )
    receiver = LaneReceiver(kinds[0], streams[1], np.zeros(0))
    if path == STAGES:
        return in_stages(streams[0], offer, receiver, scratch, outcomes)
    if path == FUSED:
        return place_and_receive(streams[0], offer, receiver, scratch, outcomes)
    return fused_count(streams[0], transmitters, replicas, channels, error_prob, scratch, outcomes)


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.data(), st.integers(1, 64), st.floats(0, 0.9), st.booleans(), st.booleans())
def test_the_fused_path_is_the_stages_draw_for_draw(data, channels, error_prob, cancels, ramps):
    replicas = data.draw(st.integers(1, min(channels, 5)) | st.integers(1, channels))
    transmitters = data.draw(st.integers(0, channels) | st.integers(0, 12 * channels // replicas))
    transmitters = min(transmitters, 63 * channels // replicas)
    seed = data.draw(st.integers(0, 2**32))
    attempts = np.random.default_rng(seed).integers(1, 4, 2 * transmitters * ramps + 4, np.int32)
    attempts = attempts[::2][: transmitters * ramps]

    def play(path):
        streams, scratch = np.zeros(2, STREAM), new_scratch()
        seed_streams(streams, np.array([seed, 0], np.uint64), 0)
        outcomes, kinds = np.zeros(channels, np.int8), receiving_record(None, cancels, channels)
        sizes = transmitters, replicas, channels
        reception = _play(path, streams, kinds, sizes, error_prob, attempts, scratch, outcomes)
        listed = [] if cancels or path == PAPER else scratch[HEARD, : reception.heard].tolist()
        return tuple(reception), outcomes.tolist(), streams.tobytes(), listed

    assert play(FUSED) == play(STAGES)
    if not (cancels or ramps):
        assert play(PAPER)[:3] == play(STAGES)[:3]


@pytest.mark.parametrize(
    ("keywords", "has_stages"),
    [
        ({"channels": 64, "cancellation": True}, False),
        ({"lifetime": 3, "power_ramping": True}, False),
        ({"population": 30}, False),
        ({"channels": 65}, True),
        ({"channel_range": (60, 70)}, True),
        ({"lifetime": 3, "cancellation": True}, True),
    ],
)
def test_the_stages_are_left_out_only_where_no_slot_needs_them(keywords, has_stages):
    usual, complete = started(8, **keywords), started(8, **keywords)
    assert usual.kind.has_stages is has_stages
    complete.kind = State
    for simulator in (usual, complete):
        for replicas in [1, 2, 3, 4] * 5:
            simulator.step(0.9, replicas)
    assert usual.state.seen.tolist() == complete.state.seen.tolist()
    assert usual.state.channel_streams.tolist() == complete.state.channel_streams.tolist()


def test_each_transmitter_draws_its_own_replicas():
    simulator = started(20_000, load=0, initial_backlog=2, error_prob=0)
    simulator.step(1, {1: 0.5, 4: 0.3, 10: 0.2})
    law = np.zeros(11)
    law[[1, 4, 10]] = 0.5, 0.3, 0.2
    sent = simulator.state.hidden["replicas_sent"]
    assert_frequencies(np.bincount(sent, minlength=21), np.convolve(law, law))
    assert (simulator.view().replicas == 4).all()  # the mean of 3.7


@pytest.mark.parametrize("crowd", [40, 170, 10**6])
def test_the_energy_of_a_jam_follows_the_law(crowd):
    simulator = started(500, load=0, initial_backlog=crowd)
    simulator.step(1, {1: 0.5, 4: 0.3, 10: 0.2})
    assert_mean(simulator.state.hidden["replicas_sent"], 3.7 * crowd)


def test_a_law_waits_for_its_interval_and_delay_like_any_announcement():
    simulator = started(2, load=0, initial_backlog=10**6, feedback_interval=2, feedback_delay=3)
    each = []
    for replicas in [{1: 0.5, 2: 0.5}, 7, 3, {1: 0.5, 9: 0.5}, {2: [1, 0], 5: [0, 1]}, 1, 1, 1, 1]:
        simulator.step(1, replicas)
        each.append((simulator.state.hidden["replicas_sent"] / 10**6).round(1).tolist())
    assert each == [[1, 1]] * 3 + [[1.5, 1.5]] * 2 + [[3, 3]] * 2 + [[2, 5]] * 2


def test_a_law_with_one_value_is_that_value():
    law, common = (
        evaluate(f"Fixed(p=0.8, replicas={replicas})", slots=100_000, load=0.05, energy_price=0.1)
        for replicas in ("{2: 1}", "2")
    )
    assert_mean(np.subtract(law.run_costs, common.run_costs), 0)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({}, "at least one K"),
        ({1: 0.5, 2: 0.4}, "sum to 1"),
        ({1: 1.5, 2: -0.5}, "at least 0"),
        ({1: np.nan}, "sum to 1"),
        ({0: 1}, "from 1 to 10"),
        ({11: 1}, "from 1 to 10"),
        ({1: [1, 1, 1]}, r"shape \(2,\)"),
    ],
)
def test_a_bad_law_is_refused_before_any_lane_moves(law, message):
    simulator = started(2)
    with pytest.raises(InputError, match=message):
        simulator.step(1, law)
    assert not simulator.view().slot.any()
