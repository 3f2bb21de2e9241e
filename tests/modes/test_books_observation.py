import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcra_gym import Scenario
from mcra_gym.envs import SYSTEM_NAMES, RandomAccessEnv, RandomAccessVectorEnv
from mcra_gym.filters.procedure_estimates import ESTIMATES
from mcra_gym.modes.books_observation import BOOKS_NAMES
from mcra_gym.scenario.random_systems import any_procedure

LANES = 32
MATCHING_LOG_P = BOOKS_NAMES.index("matching_log_p")


def played(slots, **keywords):
    """The estimates and the hidden state, after `slots` at a little below the matching p."""
    envs = RandomAccessVectorEnv(LANES, obs_mode="books", action_mode="normalized", **keywords)
    observations, actions = envs.reset(seed=0)[0], np.zeros(envs.action_space.shape)
    for _ in range(slots):
        actions[:, 0] = observations[:, MATCHING_LOG_P] - 0.01
        observations = envs.step(actions)[0]
    memory = envs.engine.arrays.observer.memory[:, : ESTIMATES.itemsize // 4]
    return memory.copy().view(ESTIMATES)[:, 0], envs.engine.state.hidden


@pytest.mark.slow
def test_it_begins_with_the_system_observation():
    keywords = {"scenario": "lte", "feedback_delay": 3}
    books, system = (RandomAccessEnv(obs_mode=mode, **keywords) for mode in ("books", "system"))
    for env in (books, system):
        env.reset(seed=1)
    for slot in range(300):
        ours, theirs = (env.step((1 - slot % 7 / 10, 1 + slot % 2))[0] for env in (books, system))
        assert np.array_equal(ours[: len(SYSTEM_NAMES)], theirs)
    assert len(set(BOOKS_NAMES)) == len(ours)


@pytest.mark.parametrize("cell", ["lte", "lte-3gpp", "lte-3gpp-deaf"])
@pytest.mark.slow
def test_the_books_hold_the_barred_devices(cell):
    estimates, hidden = played(1500, scenario=cell)
    assert hidden["backlog"].min() > 10_000
    booked = estimates["books"]["barred"] + estimates["waiting"]
    assert np.median(booked / hidden["backlog"]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "procedure", [{"backoff": (1, 12)}, {"lifetime": 20}, {"max_attempts": 3, "backoff": (1, 4)}]
)
def test_the_estimates_follow_an_overload_in_which_devices_back_off_or_give_up(procedure):
    burst = {"channels": 20, "traffic": "beta", "devices": 6000, "duration": 1000}
    estimates, hidden = played(400, **burst, **procedure)
    assert np.median(estimates["waiting"] / hidden["backlog"]) == pytest.approx(1, abs=0.25)


def test_a_deaf_cell_sees_that_a_crowd_has_cleared_once_it_bars():
    envs = RandomAccessVectorEnv(LANES, obs_mode="books", scenario="lte-deaf")
    envs.reset(seed=0)
    for p in [1.0] * 384 + [0.7] * 96 + [0.35] * 200:  # a mild overload, and then a light load
        observations = envs.step(np.tile([p, 1], (LANES, 1)))[0]
    assert envs.engine.state.hidden["replicas_sent"].max() < 40
    assert observations[:, BOOKS_NAMES.index("waiting_load")].max() < -0.4


def test_a_new_episode_forgets_the_old_one_and_its_rules():
    used = RandomAccessEnv(obs_mode="books", action_mode="normalized", scenario="lte-deaf")
    used.reset(seed=0)
    for _ in range(900):
        used.step((-0.1, 0))
    system = Scenario(barring_slots=30, max_attempts=4, feedback_delay=2)
    fresh = RandomAccessEnv(obs_mode="books", action_mode="normalized", scenario=system)
    used.reset(seed=1, options={"scenario": system})
    fresh.reset(seed=1)
    for _ in range(100):
        assert np.array_equal(used.step((-0.05, 0))[0], fresh.step((-0.05, 0))[0])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.booleans())
def test_it_stays_in_its_space_under_any_actions(seed, is_deaf):
    random = np.random.default_rng(seed)
    system = any_procedure(random.random) | {"collisions_as_idle": is_deaf}
    env = RandomAccessEnv(obs_mode="books", **system)
    env.reset(seed=seed)
    for _ in range(8):
        action = random.choice([0, 0.01, 0.5, 1]), random.choice([1, 2, system["channels"]])
        for _ in range(40):
            assert (np.abs(env.step(action)[0]) <= 1).all()
