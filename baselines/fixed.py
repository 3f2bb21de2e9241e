"""The rule that real cells use."""

from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Range, Setting, View
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError


class Fixed(Controller):
    """The same p and K in every slot. With K = 1 it is a static barring factor."""

    def __init__(self, p: float = 1.0, replicas: int = 1) -> None:
        self.p = checks.real_number("p", p, 0, 1)
        self.replicas = checks.whole_number("replicas", replicas, 1, checks.MAX_CHANNELS)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        return {
            "p": Range(1e-4, 1.0, log=True),
            "replicas": Range(1, setting.max_channels, log=True),
        }

    def reset(self, setting: Setting, lanes: int) -> None:
        if self.replicas > setting.max_channels:
            raise InputError(
                f"replicas must be at most the {setting.max_channels} channels, got {self.replicas}"
            )

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        return self.p, self.replicas
