"""The rule that real cells use."""

from collections.abc import Mapping

from mcra_gym.control import Controller, Range, Setting, View
from mcra_gym.scenario.replica_laws import law_table
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError


class Fixed(Controller):
    """The same p and K in every slot. With K = 1 it is a static barring factor.

    `replicas` may be a law, such as {2: 0.5, 3: 0.5}, from which each transmitter draws its K.
    """

    def __init__(self, p: float = 1.0, replicas: int | Mapping[int, float] = 1) -> None:
        self.p = checks.real_number("p", p, 0, 1)
        self.replicas: int | dict[int, float]
        if isinstance(replicas, Mapping):
            law_table(replicas, checks.MAX_CHANNELS)
            self.replicas = {int(k): float(chance) for k, chance in sorted(replicas.items())}
        else:
            self.replicas = checks.whole_number("replicas", replicas, 1, checks.MAX_CHANNELS)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        return {
            "p": Range(1e-4, 1.0, log=True),
            "replicas": Range(1, setting.max_channels, log=True),
        }

    def reset(self, setting: Setting, lanes: int) -> None:
        most = max(self.replicas) if isinstance(self.replicas, dict) else self.replicas
        if most > setting.max_channels:
            raise InputError(
                f"replicas must be at most the {setting.max_channels} channels, got {most}"
            )

    def act(self, view: View) -> tuple[float, int | dict[int, float]]:
        return self.p, self.replicas
