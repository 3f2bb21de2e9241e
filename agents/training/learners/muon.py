"""The Muon optimizer of Jordan et al. (2024), in float32.

torch's own works in bfloat16, which is ten times slower on a processor that must emulate it.
"""

import math
from collections.abc import Sequence

import torch

_MOMENTUM = 0.95
# Five Newton-Schulz steps with this polynomial take each singular value near to 1.
_QUINTIC = (3.4445, -4.775, 2.0315)
_ADAM_RMS = 0.2  # the usual size of Adam's step, so that one learning rate serves both
# The momentum of a dead unit decays to subnormal numbers, which many processors multiply slowly.
_NEGLIGIBLE = 1e-9


class Muon:
    """Orthogonalizes each update, so that the gradient of common systems hides no rare ones."""

    def __init__(self, matrices: Sequence[torch.Tensor]) -> None:
        self._momenta = [(matrix, torch.zeros_like(matrix)) for matrix in matrices]

    def step(self, rate: float) -> None:
        for matrix, momentum in self._momenta:
            assert matrix.grad is not None
            ahead = matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
            size = rate * _ADAM_RMS * math.sqrt(max(matrix.shape))
            matrix.data.sub_(_orthogonalized(ahead), alpha=size)

    def decay(self, share: float) -> None:
        """Its steps do not shrink, so over a long training the weights would only grow."""
        for matrix, _ in self._momenta:
            matrix.data.mul_(1 - share)


def _orthogonalized(matrix: torch.Tensor) -> torch.Tensor:
    if len(matrix) > len(matrix.T):
        return _orthogonalized(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = (matrix / (matrix.square().sum().sqrt() + 1e-7)).hardshrink(_NEGLIGIBLE)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(
            gram.addmm(gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear
        )
    return matrix
