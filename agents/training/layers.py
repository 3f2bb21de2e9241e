"""Turns a feed-forward SB3 policy, with its wrappers, into the layers of an agent file."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

from mcra_gym.support.checks import InputError

from ..network import Layer, run_network
from .models.policy import ModelPolicy
from .models.transforms import Normalize

ACTIVATION_LAYERS = {"tanh": nn.Tanh, "relu": nn.ReLU}


def layers_of(policy: ModelPolicy) -> tuple[list[Layer], str]:
    """The layers that make the deterministic action, and how their output becomes one."""
    network, wrapping = getattr(policy.model, "policy", policy.model), policy.wrapping
    layers: list[Layer] = []
    for transform in wrapping.transforms:
        if isinstance(transform, Normalize):
            layers += _normalizing(transform)
        elif transform.name != "RescaleAction":
            raise InputError(f"an agent file cannot hold the wrapper {transform.name}")
    layers += _network(network)
    space, own = wrapping.spaces[1], network.action_space
    output = "rescale" if network.squash_output else "clip"
    if isinstance(space, spaces.Discrete):
        output = "argmax"
    elif output == "clip" and wrapping.actions:
        gain = (space.high - space.low) / (own.high - own.low)
        layers.append(_elementwise(gain, space.low - gain * own.low, "identity"))
    _check(policy, layers, output)
    return layers, output


def _network(network: Any) -> list[Layer]:
    layers: list[Layer] = []
    for module in nn.Sequential(*_modules(network)).modules():
        if isinstance(module, nn.Linear):
            weight = module.weight.detach().cpu().numpy()
            bias = weight[:, 0] * 0 if module.bias is None else module.bias.detach().cpu().numpy()
            layers.append((np.ascontiguousarray(weight.T), bias, "identity"))
        elif type(module) in ACTIVATION_LAYERS.values():
            activation = type(module).__name__.lower()
            if layers and layers[-1][2] == "identity":
                layers[-1] = (*layers[-1][:2], activation)
            else:
                raise InputError(f"its {type(module).__name__} does not follow a Linear layer")
        elif not isinstance(module, nn.Sequential):
            raise InputError(f"it has a {type(module).__name__} layer, not only Tanh and ReLU")
    if hasattr(network, "quantile_net"):  # an action's value is the mean of its quantiles
        weight, bias, activation = layers.pop()
        shape = network.quantile_net.n_quantiles, -1
        weight, bias = weight.reshape(len(weight), *shape).mean(1), bias.reshape(shape).mean(0)
        layers.append((weight, bias, activation))
    return layers


def _modules(network: Any) -> list[nn.Module]:
    extractor = getattr(network, "features_extractor_class", None)
    if extractor is FlattenExtractor and not hasattr(network, "lstm_actor"):
        if hasattr(network, "q_net"):
            return [network.q_net.q_net]
        if hasattr(network, "quantile_net"):
            return [network.quantile_net.quantile_net]
        if hasattr(getattr(network, "mlp_extractor", None), "policy_net"):
            squash = [nn.Tanh()] * network.squash_output
            return [network.mlp_extractor.policy_net, network.action_net, *squash]
        if hasattr(network, "action_net"):
            return [network.action_net]
        actor: Any = getattr(network, "actor", None)
        if hasattr(actor, "mu"):
            is_sampled = hasattr(actor, "latent_pi")
            return [actor.latent_pi, actor.mu, nn.Tanh()] if is_sampled else [actor.mu]
    raise InputError("only a feed-forward MlpPolicy fits an agent file")


def _normalizing(scaler: Normalize) -> list[Layer]:
    """Two ReLU layers clip a score z at c, since c − relu(2c − relu(z + c)) is that."""
    mean, gain, clip = scaler.statistics.mean, 1 / scaler.deviation, scaler.clip
    # The gain of a constant feature is huge, so its mean goes first, and what float32 misses next.
    rounded, ones = mean.astype(np.float32), np.ones(len(mean))
    centred, rest = _elementwise(ones, -rounded, "identity"), (rounded - mean) * gain
    if math.isinf(clip):
        return [centred, _elementwise(gain, rest, "identity")]
    return [
        centred,
        _elementwise(gain, rest + clip, "relu"),
        _elementwise(-ones, 2 * clip * ones, "relu"),
        _elementwise(-ones, clip * ones, "identity"),
    ]


def _elementwise(gain: Any, shift: Any, activation: str) -> Layer:
    return np.diag(gain).astype(np.float32), shift.astype(np.float32), activation


def _check(policy: ModelPolicy, layers: list[Layer], output: str) -> None:
    """A subclass may compute something else with the same layers."""
    observations, actions = policy.wrapping.spaces
    low, high = observations.low, observations.high.clip(max=64)
    probes = np.random.default_rng(0).uniform(low, high, (200, len(low))).astype(np.float32)
    try:
        found = run_network(layers, output, actions, probes)
    except ValueError as error:
        raise InputError(f"its layers do not follow one another: {error}") from error
    # Rounding may tip a near tie between two discrete actions.
    if np.isclose(found, policy.predict(probes), rtol=1e-3, atol=1e-3).mean() < 0.98:
        raise InputError("its layers alone do not give its actions")
