from functools import partial
from itertools import product
from typing import Any

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from rollouts import IDS, flattened, play, random_actions, same
from simulations import EVERY_OPTION

from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.modes.rewards import REWARD_MODES

every_autoreset_mode = pytest.mark.parametrize("mode", AutoresetMode, ids=lambda mode: mode.value)


def assert_lanes_equal_single_environments(env_id: str, mode: AutoresetMode, **keys: Any) -> None:
    """Gymnasium's own loop over single environments is the reference, through three episodes."""
    keys["max_episode_steps"] = 7
    native = gymnasium.make_vec(env_id, 3, autoreset_mode=mode, **keys)
    looped = SyncVectorEnv([partial(gymnasium.make, env_id, **keys)] * 3, autoreset_mode=mode)

    def reset_both(mask: np.ndarray) -> None:
        returned = [envs.reset(options={"reset_mask": mask}) for envs in (native, looped)]
        np.testing.assert_equal(*returned)

    np.testing.assert_equal(native.reset(seed=5), looped.reset(seed=5))
    truncations = 0
    for number, actions in enumerate(random_actions(native, 20)):
        step, expected = native.step(actions), looped.step(actions)
        finals = [list(returned[4].pop("final_obs", [])) for returned in (step, expected)]
        np.testing.assert_equal(*finals)
        np.testing.assert_equal(step, expected)
        truncations += step[3].sum()
        if number == 2:  # from here on the lanes end at different times
            reset_both(np.array([False, True, False]))
        if mode is AutoresetMode.DISABLED and step[3].any():
            reset_both(step[3])
    assert truncations >= 6


@every_autoreset_mode
@pytest.mark.parametrize("env_id", IDS)
def test_lanes_equal_single_environments_for_every_id(env_id: str, mode: AutoresetMode) -> None:
    assert_lanes_equal_single_environments(env_id, mode, initial_backlog=(0, 20))


@every_autoreset_mode
@pytest.mark.parametrize(("obs_mode", "action_mode"), list(product(OBS_MODES, ACTION_MODES)))
@pytest.mark.slow
def test_lanes_equal_single_environments_in_every_mode(
    obs_mode: str, action_mode: str, mode: AutoresetMode
) -> None:
    for reward_mode in (name for name, mode in REWARD_MODES.items() if not mode.needs_population):
        if (action_mode, reward_mode) == ("law", "regret"):  # refused: its formula is for one K
            continue
        modes = {"obs_mode": obs_mode, "action_mode": action_mode, "reward_mode": reward_mode}
        assert_lanes_equal_single_environments("MCRA-v0", mode, **modes, **EVERY_OPTION)


def test_the_autoreset_mode_belongs_to_the_instance() -> None:
    made = {
        mode: gymnasium.make_vec("MCRA-v0", autoreset_mode=mode.value) for mode in AutoresetMode
    }
    for mode, envs in made.items():
        assert envs.metadata["autoreset_mode"] is envs.autoreset_mode is mode
    assert gymnasium.make_vec("MCRA-v0").metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


@pytest.mark.parametrize(
    ("keywords", "ends"),
    [({}, [1000]), ({"max_episode_steps": 500}, [500, 1001]), ({"max_episode_steps": -1}, [])],
)
def test_the_vector_truncates_by_itself(keywords: dict[str, int], ends: list[int]) -> None:
    envs = gymnasium.make_vec("MCRA-Train-v0", 1, **keywords)
    envs.reset(seed=0)
    steps = play(envs, [np.zeros((1, 2))] * 1010)
    assert [number for number, step in enumerate(steps, start=1) if step[3][0]] == ends
    assert not any(step[2][0] for step in steps)


def test_a_next_step_reset_is_free() -> None:
    envs = gymnasium.make_vec("MCRA-v0", 1, max_episode_steps=1, initial_backlog=50)
    envs.reset(seed=0)
    last, (observations, rewards, _, truncated, info) = play(envs, [[[1, 2]]] * 2)
    assert last[1][0] < 0
    assert observations.tolist() == [[10, 0, 0, 0]]
    assert (rewards[0], truncated[0], info["backlog"][0]) == (0, False, 50)


def test_without_autoreset_a_truncated_lane_must_be_reset() -> None:
    envs = gymnasium.make_vec("MCRA-v0", 1, max_episode_steps=1, autoreset_mode="Disabled")
    envs.reset(seed=0)
    envs.step([[1, 2]])
    with pytest.raises(gymnasium.error.ResetNeeded, match="reset_mask"):
        envs.step([[1, 2]])


def test_a_reset_mask_stays_in_the_options_and_spares_the_other_lanes() -> None:
    envs = gymnasium.make_vec("MCRA-v0", 2, initial_backlog=500)
    envs.reset(seed=0)
    envs.step([[1, 1]] * 2)[0][:] = -1  # what the caller does with its arrays must not matter
    options = {"reset_mask": np.array([True, False])}
    observations, info = envs.reset(options=options)
    assert observations.tolist() == [[10, 0, 0, 0], [0, 0, 10, 0]]
    assert info["_backlog"].tolist() == options["reset_mask"].tolist() == [True, False]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.slow
def test_infos_are_masked_arrays_of_unchanging_types(env_id: str) -> None:
    envs = gymnasium.make_vec(env_id, 2)
    first = flattened(envs.reset(seed=0)[1])
    partial_reset = envs.reset(options={"reset_mask": np.array([True, False])})[1]
    for info in (partial_reset, envs.step(random_actions(envs, 1)[0])[4]):
        assert {k: (v.dtype, v.shape) for k, v in flattened(info).items()} == {
            k: (v.dtype, (2,)) for k, v in first.items()
        }
    keys = [key for key in first if not key.startswith("_")]
    assert [first[f"_{key}"].tolist() for key in keys] == [[True, True]] * len(keys)


def test_one_seed_stands_for_consecutive_seeds() -> None:
    envs = gymnasium.make_vec("MCRA-v0", 3, initial_backlog=(0, 10**6))
    assert same(envs.reset(seed=4), envs.reset(seed=[4, 5, 6]))
    assert not same(envs.reset(seed=4), envs.reset(seed=[4, 6, 5]))


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda actions: actions.astype(np.float32),
        lambda actions: actions.astype(">f8"),
        lambda actions: actions.repeat(2, axis=0)[::2],
    ],
    ids=["list", "fortran", "float32", "big-endian", "strided"],
)
def test_actions_may_be_laid_out_in_any_way(convert: Any) -> None:
    envs = gymnasium.make_vec("MCRA-v0", 3)
    envs.reset(seed=0)
    info = envs.step(convert(np.array([[0.25, 3], [0.5, 2], [1, 7]])))[4]
    assert (info["p"].tolist(), info["replicas"].tolist()) == ([0.25, 0.5, 1], [3, 2, 7])


def test_the_episode_statistics_wrapper_sums_whole_episodes() -> None:
    envs = gymnasium.make_vec("MCRA-v0", 1, max_episode_steps=5, load=0, initial_backlog=30)
    wrapped = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    wrapped.reset(seed=0)
    play(wrapped, [[[0, 1]]] * 11)
    assert (list(wrapped.length_queue), list(wrapped.return_queue)) == ([5, 5], [-15, -15])
