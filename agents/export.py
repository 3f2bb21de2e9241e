"""Writes a feed-forward SB3 policy as an agent file."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

from mcra_gym import storage
from mcra_gym.checks import MAX_CHANNELS, InputError
from mcra_gym.envs.actions import DiscreteActions

from .folders import MODEL, read_run
from .models import ModelPolicy, load_model
from .network import Layer, write_agent

ACTIVATION_LAYERS = {"tanh": nn.Tanh, "relu": nn.ReLU}


def export_agent(
    model: Any, path: str | Path, *, overwrite: bool = False, channels: int | None = None
) -> Path:
    """Write `model` to `path` (.json) and its weights beside it (.npz).

    `model` is an SB3 model, its `.zip`, or a training folder. `channels` is needed only for
    discrete actions learned outside a training folder, whose space does not tell M.
    """
    path = Path(path)
    if path.suffix != ".json":
        raise InputError(f"an agent file's name must end in .json, got {path}")
    for file in (path, path.with_suffix(".npz")):
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists: choose another name, or ask to overwrite it")
    origin: dict[str, Any] = {"versions": storage.versions()}
    if isinstance(model, str | Path) and Path(model).is_dir():
        run = read_run(Path(model))
        origin = {key: run[key] for key in ("recipe", "seed", "versions")}
        model, channels = Path(model) / MODEL, run["max_channels"]
    if isinstance(model, str | Path):
        model = load_model(Path(model))

    policy = ModelPolicy(model)
    layers, output = _network(model)
    encoding = {
        "obs_mode": policy.obs_mode,
        "action_mode": policy.action_mode,
        "max_channels": channels or _channels(policy),
        "output": output,
    }
    budget = {"algorithm": type(model).__name__, "steps": int(model.num_timesteps)}
    storage.make_folder(path.parent)
    write_agent(path, layers, encoding | budget | origin)
    return path


def _network(model: Any) -> tuple[list[Layer], str]:
    """The layers that make the deterministic action, and how their output becomes one."""
    policy = model.policy
    if hasattr(policy, "lstm_actor") or policy.features_extractor_class is not FlattenExtractor:
        raise InputError("only a feed-forward MlpPolicy can be exported")
    if model.get_vec_normalize_env() is not None and model.get_vec_normalize_env().norm_obs:
        raise InputError(
            "a policy behind VecNormalize cannot be exported: evaluate the model itself"
        )
    if hasattr(policy, "q_net"):
        modules = [policy.q_net.q_net]
    elif hasattr(policy, "mlp_extractor"):
        modules = [policy.mlp_extractor.policy_net, policy.action_net]
        modules += [nn.Tanh()] * policy.squash_output
    elif hasattr(policy.actor, "latent_pi"):
        modules = [policy.actor.latent_pi, policy.actor.mu, nn.Tanh()]
    else:
        modules = [policy.actor.mu]

    layers: list[Layer] = []
    for module in nn.Sequential(*modules).modules():
        if isinstance(module, nn.Linear):
            weight, bias = (part.detach().cpu().numpy() for part in (module.weight, module.bias))
            layers.append((np.ascontiguousarray(weight.T), bias, "identity"))
        elif type(module) in ACTIVATION_LAYERS.values():
            layers[-1] = (*layers[-1][:2], type(module).__name__.lower())
        elif not isinstance(module, nn.Sequential):
            raise InputError(f"cannot export a {type(module).__name__} layer, only Tanh and ReLU")
    if isinstance(model.action_space, spaces.Discrete):
        return layers, "argmax"
    return layers, "rescale" if policy.squash_output else "clip"


def _channels(policy: ModelPolicy) -> int:
    """M, as far as the policy depends on it."""
    observations, actions = policy.model.observation_space, policy.model.action_space
    if policy.obs_mode in ("counts", "oracle"):
        return int(observations.high[0])
    if policy.action_mode == "literal":
        return int(actions.high[1])
    if policy.action_mode == "normalized":
        return MAX_CHANNELS
    fitting = [m for m in range(1, MAX_CHANNELS + 1) if DiscreteActions(m).space == actions]
    if len(fitting) != 1:
        raise InputError("this action space fits several numbers of channels: give channels")
    return fitting[0]
