"""The rule that real cells use."""

from collections.abc import Mapping
from typing import Any

from mcra_gym.control import Announcement, Controller, Range, Setting, View
from mcra_gym.control.announcement import Limits, shortest_form
from mcra_gym.scenario.replica_laws import law_table
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError


class Fixed(Controller):
    """The same announcement in every slot. With K = 1 it is a static barring factor.

    `replicas` may be a law, such as {2: 0.5, 3: 0.5}, from which each transmitter draws its K.
    """

    channels: int | None = None  # unless it is given, as is the next
    backoff: int | None = None

    def __init__(
        self,
        p: float = 1.0,
        replicas: int | Mapping[int, float] = 1,
        channels: int | None = None,
        backoff: int | None = None,
    ) -> None:
        if channels is not None:
            self.channels = checks.channel_count(channels)
        if backoff is not None:
            self.backoff = checks.whole_number("backoff", backoff, 0)
        self.p = checks.real_number("p", p, 0, 1)
        self.replicas: int | dict[int, float]
        if isinstance(replicas, Mapping):
            law_table(replicas, checks.MAX_CHANNELS)
            self.replicas = {int(k): float(chance) for k, chance in sorted(replicas.items())}
        else:
            self.replicas = checks.whole_number("replicas", replicas, 1, checks.MAX_CHANNELS)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        ranges = Limits.for_all(setting).ranges.items()
        spans = {name: Range(low, high, log=low > 0) for name, (low, high) in ranges}
        return spans | ({"p": Range(1e-4, 1.0, log=True)} if "p" in spans else {})

    def reset(self, setting: Setting, lanes: int) -> None:
        most = max(self.replicas) if isinstance(self.replicas, dict) else self.replicas
        if most > setting.max_channels:
            raise InputError(
                f"replicas must be at most the {setting.max_channels} channels, got {most}"
            )

    def act(self, view: View) -> tuple[Any, ...]:
        return shortest_form(Announcement(self.p, self.replicas, self.channels, self.backoff))
