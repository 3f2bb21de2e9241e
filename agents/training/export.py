"""Writes a feed-forward SB3 policy as an agent file."""

import os
from pathlib import Path
from typing import Any

from mcra_gym.modes.actions import ACTION_MODES, DiscreteActions
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import MAX_CHANNELS, InputError
from mcra_gym.support.waiting import waiting

from ..folders import AGENT, LEARNER, MODEL, locate, read_run
from ..network import Agent, write_agent
from .layers import layers_of
from .models.policy import ModelPolicy


@waiting("exporting the agent")
def export_agent(
    model: Any,
    path: str | Path,
    *,
    overwrite: bool = False,
    channels: int | None = None,
    normalizer: Any = None,
) -> Path:
    """Write `model` to `path` (.json) and its weights beside it (.npz).

    Args:
        model: an SB3 model, its policy, its `.zip`, a `ModelPolicy` or a training folder.
        path: of the agent file.
        overwrite: whether to replace a file that exists.
        channels: M, needed only for discrete actions learned outside a training folder, whose space
            does not tell it.
        normalizer: as for `ModelPolicy`.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", gymnasium.make("MCRA-Train-v1"))
        >>> mcra_gym.agents.export_agent(model, "mine.json").name
        'mine.json'
    """
    path = Path(path)
    if path.suffix != ".json":
        raise InputError(f"an agent file's name must end in .json, got {path}")
    for file in (path, path.with_suffix(".npz")):
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists: choose another name, or ask to overwrite it")
    origin: dict[str, Any] = {"versions": storage.versions()}
    if isinstance(model, str | os.PathLike) and (folder := locate(model)).is_dir():
        run = read_run(folder)
        if (folder / LEARNER).exists():  # these learners keep nothing but an agent file
            if channels is not None or normalizer is not None:
                raise InputError(f"channels and normalizer do not apply to the agent in {folder}")
            agent = Agent(folder / AGENT)
            storage.make_folder(path.parent)
            write_agent(path, agent.layers, agent.description)
            return path
        origin = {key: run[key] for key in ("recipe", "seed", "versions")}
        model, channels = folder / MODEL, run["max_channels"]
    if isinstance(model, ModelPolicy) and normalizer is not None:
        raise InputError("give the normalizer to ModelPolicy, which holds the model's wrappers")
    policy = model if isinstance(model, ModelPolicy) else ModelPolicy(model, normalizer=normalizer)

    algorithm, steps = type(policy.model).__name__, getattr(policy.model, "num_timesteps", None)
    try:
        layers, output = layers_of(policy)
    except InputError as error:
        raise InputError(
            f"cannot export this {algorithm}: {error}. Evaluate the model itself"
        ) from error
    encoding = {
        "obs_mode": policy.obs_mode,
        "action_mode": policy.action_mode,
        "max_channels": _channels(policy, channels),
        "output": output,
    }
    storage.make_folder(path.parent)
    write_agent(path, layers, encoding | {"algorithm": algorithm, "steps": steps} | origin)
    return path


def _channels(policy: ModelPolicy, given: int | None) -> int:
    """The M that the policy's spaces imply, or the largest M if they are the same for all."""
    observations, actions = policy.wrapping.spaces
    given = None if given is None else checks.channel_count(given)
    if policy.obs_mode in ("counts", "oracle"):
        fitting = [int(observations.high[0])]
    elif policy.action_mode == "literal":
        fitting = [int(actions.high[1])]
    elif ACTION_MODES[policy.action_mode].is_normalized:
        return given or MAX_CHANNELS
    else:
        tried = [given] if given else range(1, MAX_CHANNELS + 1)
        fitting = [m for m in tried if DiscreteActions(m).space == actions]
    if not fitting or (given and given not in fitting):
        raise InputError(f"the model's spaces do not fit channels={given or 'any number'}")
    if len(fitting) > 1:
        raise InputError("this action space fits several numbers of channels: give channels")
    return fitting[0]
