import numpy as np
import pytest
from simulations import started

from mcra_gym.channel import copies
from mcra_gym.control.announcement import UNLIMITED, plain_control

SYSTEMS = [
    {"load": 0.25},
    {"scenario": "blind", "redraw_slots": 4},
    {"channel_range": (60, 70), "feedback_delay": 3, "feedback_interval": 2, "feedback_loss": 0.2},
    {"traffic": "beta", "devices": 200, "duration": 60},
    {"load": 0.35, "cancellation": True, "max_attempts": 5, "backoff": (0, 4), "barring_slots": 6},
]


def shadow_of(simulator, lane, device_rows=500):
    shadow = copies.fitted_shadow(copies.new_shadow(1), simulator.state, device_rows)
    copies.copy_lane(simulator.state, lane, shadow, 0)
    return shadow


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_a_copy_plays_ahead_exactly_what_its_lane_then_plays(system):
    simulator = started(3, **system)
    for _ in range(20):
        simulator.step(0.6, 2)
    shadow, ahead = shadow_of(simulator, 2), []
    for _ in range(20):
        assert copies.advance_copy(shadow, 0, plain_control(0.8, 1, UNLIMITED))
        ahead.append(repr((shadow.seen[0], shadow.hidden[0])))
    for expected in ahead:
        simulator.step(0.8, 1)
        assert repr((simulator.state.seen[2], simulator.state.hidden[2])) == expected


def test_after_the_delay_is_skipped_a_control_applies_at_once():
    shadow = shadow_of(started(1, feedback_delay=3, feedback_interval=4), 0)
    assert copies.skip_feedback_delay(shadow, 0, plain_control(0.5, 2, UNLIMITED))
    assert shadow.seen[["slot", "p"]][0].tolist() == (3, 1.0)
    copies.advance_copy(shadow, 0, plain_control(0.25, 3, UNLIMITED))
    assert shadow.seen[["p", "replicas"]][0].tolist() == (0.25, 3)


def test_a_copy_without_room_for_its_devices_stays_put():
    shadow = shadow_of(started(1, lifetime=3, initial_backlog=100), 0, device_rows=10)
    assert not copies.advance_copy(shadow, 0, plain_control(1.0, 1, UNLIMITED))
    assert np.array_equal(shadow.seen["slot"], [0])
