"""Writes a feed-forward SB3 policy as an agent file."""

import os
from pathlib import Path
from typing import Any

from mcra_gym.control.announcement import Limits
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.scenario.options import USUAL_CONTROLS
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import MAX_CHANNELS, InputError

from ..folders import policy_file, run_of_model
from ..network import write_agent
from .layers import layers_of
from .models.device_model import DeviceModel
from .models.policy import ModelPolicy


def export_model(model: Any, path: Path, channels: int | None, normalizer: Any) -> None:
    origin: dict[str, Any] = {"versions": storage.versions()}
    if isinstance(model, str | os.PathLike):
        model = policy_file(Path(model))
        if run := run_of_model(model):
            origin = {key: run[key] for key in ("recipe", "seed", "versions")}
            channels = run["max_channels"]
    policy = model
    if not isinstance(model, ModelPolicy | DeviceModel):
        policy = ModelPolicy(model, normalizer=normalizer)
    elif normalizer is not None:
        raise InputError("give the normalizer to ModelPolicy, which holds the model's wrappers")
    if isinstance(policy, DeviceModel):
        raise InputError("an agent file holds a base station's policy, and this one is for devices")

    algorithm, steps = type(policy.model).__name__, getattr(policy.model, "num_timesteps", None)
    try:
        layers, output = layers_of(policy)
    except InputError as error:
        raise InputError(
            f"cannot export this {algorithm}: {error}. Evaluate the model itself"
        ) from error
    encoding: dict[str, Any] = {
        "obs_mode": policy.obs_mode,
        "action_mode": policy.action_mode,
        "max_channels": _channels(policy, channels),
        "output": output,
    }
    if policy.classes:
        encoding |= {"controls": None, "classes": policy.classes}
    elif (controls := policy.controls or USUAL_CONTROLS) != USUAL_CONTROLS:
        encoding |= {"controls": controls, "backoff": _backoff(policy)}
    storage.make_folder(path.parent)
    write_agent(path, layers, encoding | {"algorithm": algorithm, "steps": steps} | origin)


def _backoff(policy: ModelPolicy) -> tuple[int, int] | None:
    """Its range, if it is a control. An environment notes that on its spaces."""
    backoff: tuple[int, int] | None = vars(policy.wrapping.spaces[1]).get("backoff")
    return backoff


def _channels(policy: ModelPolicy, given: int | None) -> int:
    """The M that the policy's spaces imply, or the largest M if they are the same for all."""
    observations, actions = policy.wrapping.spaces
    given = None if given is None else checks.channel_count(given)
    mode, controls = ACTION_MODES[policy.action_mode], policy.controls or USUAL_CONTROLS
    limits = Limits(1, controls, _backoff(policy), policy.classes)
    depends_on_channels = {"replicas", "channels"} & {entry.control for entry in limits.columns}
    if policy.obs_mode in ("counts", "oracle"):
        fitting = [int(observations.high[0])]
    elif mode.is_normalized or not depends_on_channels:
        return given or MAX_CHANNELS
    else:
        tried = [given] if given else range(1, MAX_CHANNELS + 1)
        fitting = [m for m in tried if mode(limits._replace(max_channels=m)).space == actions]
    if not fitting or (given and given not in fitting):
        raise InputError(f"the model's spaces do not fit channels={given or 'any number'}")
    if len(fitting) > 1:
        raise InputError("this action space fits several numbers of channels: give channels")
    return fitting[0]
