import pytest

import mcra_gym


@pytest.mark.outside
@pytest.mark.parametrize("action_mode", ["channel", "set"])
def test_torchrl_wraps_the_parallel_env(action_mode):
    from torchrl.envs import MarlGroupMapType, PettingZooWrapper, check_env_specs

    keywords = {"population": 3, "channels": 4, "load": 0.75, "max_cycles": 20}
    env = PettingZooWrapper(
        mcra_gym.parallel_env(action_mode=action_mode, **keywords),
        group_map=MarlGroupMapType.ALL_IN_ONE_GROUP,
        return_state=True,
        seed=0,
    )
    check_env_specs(env)
    after = env.rollout(50)["next"]
    assert after["agents", "observation"].shape == (20, 3, 16)
    assert after["truncated"][-1].all()
    assert after["agents", "reward"].sum() == after["agents", "info", "delivered"][:, 0].sum() > 0
