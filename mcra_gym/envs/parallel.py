"""The way to the PettingZoo environment, which can be imported without PettingZoo."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mcra_gym.support import checks

if TYPE_CHECKING:
    from mcra_gym.envs.pettingzoo_env import DeviceParallelEnv


def parallel_env(
    config: Mapping[str, Any] | None = None, /, **keywords: Any
) -> "DeviceParallelEnv":
    """A PettingZoo `ParallelEnv` whose agents are the devices. It needs the extra `pettingzoo`.

    Args:
        config: keywords as one dict, which is how RLlib passes its `env_config`.
        **keywords: those of `DeviceVectorEnv` but `lanes`, and so of `Scenario`, with `population`.
            `max_cycles` is PettingZoo's name for `max_episode_steps`.

    Examples:
        >>> env = mcra_gym.parallel_env(population=12, channels=4, load=3)  # doctest: +SKIP
    """
    checks.optional_module("pettingzoo", "pettingzoo")
    from mcra_gym.envs.pettingzoo_env import DeviceParallelEnv

    return DeviceParallelEnv(config, **keywords)
