"""The ReLU network that the gradient learners train, and its optimizers."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from mcra_gym.modes.decoding import LOG_P_RANGE
from mcra_gym.support.checks import whole_number

from ...network import Layer
from .base import float32_layer
from .muon import Muon

# The network gives log p and roughly log K, since equal errors in these cost about the same.
TO_ACTION = np.array([1 / LOG_P_RANGE, 1 / 3], np.float32)


def new_linears(inputs: int, net_arch: Sequence[int], seed: int) -> nn.ModuleList:
    widths = [inputs, *(whole_number("net_arch", width, 1, 4096) for width in net_arch), 2]
    torch.manual_seed(seed)
    return nn.ModuleList([nn.Linear(*sizes) for sizes in itertools.pairwise(widths)])


def new_optimizers(linears: Any) -> tuple[Muon, torch.optim.Adam]:
    """Muon for the weights of the hidden layers, and Adam for the rest."""
    *hidden, last = linears
    others = [last.weight, *(linear.bias for linear in linears)]
    return Muon([linear.weight for linear in hidden]), torch.optim.Adam(others, betas=(0.9, 0.995))


def descend(muon: Muon, adam: torch.optim.Adam, rate: float) -> None:
    muon.step(rate)
    adam.param_groups[0]["lr"] = rate
    adam.step()


def forward(linears: nn.ModuleList, values: torch.Tensor) -> torch.Tensor:
    *hidden, last = linears
    for linear in hidden:
        values = linear(values).relu()
    outputs: torch.Tensor = last(values)
    return outputs


def plain_layers(linears: nn.ModuleList) -> list[Layer]:
    """The network as an agent file holds it, with normalized actions as its outputs."""
    arrays = [array.numpy() for array in linears.state_dict().values()]
    *hidden, (weight, bias) = zip(arrays[::2], arrays[1::2], strict=True)
    last = float32_layer(weight.T * TO_ACTION, bias * TO_ACTION, "identity")
    return [*(float32_layer(weight.T, bias, "relu") for weight, bias in hidden), last]
