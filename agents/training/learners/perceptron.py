"""The ReLU network that the gradient learners train, and its optimizers."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from mcra_gym.support.checks import whole_number

from ...network import Layer
from .base import float32_layer
from .muon import Muon


def new_linears(inputs: int, net_arch: Sequence[int], outputs: int) -> nn.ModuleList:
    widths = [inputs, *(whole_number("net_arch", width, 1, 4096) for width in net_arch), outputs]
    return nn.ModuleList([nn.Linear(*sizes) for sizes in itertools.pairwise(widths)])


def descend(muon: Muon, adam: torch.optim.Adam, rate: float) -> None:
    muon.step(rate)
    adam.param_groups[0]["lr"] = rate
    adam.step()


def features(linears: nn.ModuleList, values: torch.Tensor) -> torch.Tensor:
    """What the last layer reads."""
    *hidden, _ = linears
    for linear in hidden:
        values = linear(values).relu()
    return values


def plain_layers(linears: nn.ModuleList, gain: Any = 1) -> list[Layer]:
    """The network as an agent file holds it, with its outputs multiplied by `gain`."""
    arrays = [each.detach().numpy() for each in linears.parameters()]
    *hidden, (weight, bias) = zip(arrays[::2], arrays[1::2], strict=True)
    last = float32_layer(weight.T * gain, bias * gain, "identity")
    return [*(float32_layer(weight.T, bias, "relu") for weight, bias in hidden), last]
