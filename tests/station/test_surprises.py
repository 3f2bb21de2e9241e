"""Counts that can be, however unlikely, leave every controller able to serve the cell again."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from logged_runs import REAL_CONTROLLERS

from mcra_gym import BaseStation
from mcra_gym.station.counts import MAX_DELIVERED

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning"),
]  # models outside their scope

SYSTEMS = {
    "silent and flawless": {"channels": 4, "load": 0.0, "error_prob": 0.0},
    "one channel": {"channels": 1},
    "unknown": {"channels": 4, "load": None, "error_prob": None, "errors_as_collisions": True},
    "unknown noma": {"scenario": None, "channels": 4, "receiver": "PowerLevels(2)"},
    "late": {"channel_range": (3, 6), "feedback_delay": 3, "feedback_interval": 4},
    "rounded": {"channels": 4, "load": None, "barring_factors": True},
    "cell": {"channels": 8, "load": None, "barring_slots": 20, "max_attempts": 4, "grants": 2},
    "deaf": {"channels": 4, "backoff": (1, 5), "collisions_as_idle": True},
    "noma": {"scenario": "noma"},
    "rounded noma": {"scenario": "noma", "barring_factors": True},
    "deaf noma": {"scenario": "noma", "max_attempts": 1, "collisions_as_idle": True},
}
# The others have no memory, or are these with other numbers.
ADAPTIVE = [name for name in REAL_CONTROLLERS if name != "Fixed" and not name.endswith("-tuned")]
# A1's walk comes down about as fast as it went up, and the longest surprise has 240 slots.
RECOVERY_SLOTS = 1000

share = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)
# For some slots: the busy share of the channels, the single share of those, the share delivered of
# the most that can be, and where M then lies in its range.
stretches = st.lists(st.tuples(st.integers(1, 60), share, share, share, share), max_size=4)
JAM, ALL_LOST, ALL_DELIVERED = (60, 1, 0, 0, 0), (60, 1, 1, 0, 1), (60, 1, 1, 1, 0)


@pytest.mark.parametrize(
    ("controller", "system"),
    [
        (name, each)
        for name in ADAPTIVE
        for each in SYSTEMS
        if name != "Bayes" or "deaf" not in each
    ],
)
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(stretches)
@example([JAM, JAM])
@example([ALL_LOST, ALL_DELIVERED, (1, 0, 0, 0, 0), (1, 1, 0, 0, 1)])
def test_p_stays_a_number_and_comes_back_from_zero(controller, system, stretches):
    station = BaseStation(controller, **{"scenario": "paper"} | SYSTEMS[system])
    setting = station.setting
    channels, (fewest, most) = setting.channels, setting.channel_range
    for slots, busy_share, single_share, delivered_share, place in stretches:
        for _ in range(slots):
            busy = round(busy_share * channels)
            single = round(single_share * busy)
            collided = 0 if setting.collisions_as_idle else busy - single
            limit = MAX_DELIVERED if setting.receiver else min(single, setting.grants or single)
            counts = channels - single - collided, single, collided, int(limit * delivered_share**8)
            channels = fewest + round(place * (most - fewest))
            p, _ = station.observe(*counts, channels)
            assert 0 <= p <= 1
    # The cell is now empty. Any p that is seen to bring no load must rise.
    assert any(station.observe(channels, 0, 0, 0)[0] >= 0.05 for _ in range(RECOVERY_SLOTS))
