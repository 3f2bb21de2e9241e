"""Some devices follow given rules, and the others a policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control.devices import DevicePolicy, DeviceView, as_choices, population_of
from mcra_gym.control.interface import Setting
from mcra_gym.control.loading import controller_label, is_oracle, load_controller, refuse_shared
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError


class FixedDevices:
    """The devices that follow rules, from a mapping of device numbers to the rule of those."""

    def __init__(self, fixed: Mapping[Any, Any]) -> None:
        if not isinstance(fixed, Mapping):
            raise InputError(
                "fixed must map device numbers to their rule, as in {range(4): 'RoundRobin'}, "
                f"got {fixed!r}"
            )
        self.groups = [(_numbers(key), device_policy(rule)) for key, rule in fixed.items()]
        self.numbers = [number for numbers, _ in self.groups for number in numbers]
        if len(set(self.numbers)) < len(self.numbers):
            raise InputError(f"fixed names device {np.bincount(self.numbers).argmax()} twice")
        refuse_shared([rule for _, rule in self.groups])

    def others(self, setting: Setting) -> NDArray[np.int64]:
        """The numbers of the devices that have no rule."""
        population = population_of(setting)
        checks.whole_number("a fixed device", max(self.numbers, default=0), 0, population - 1)
        return np.setdiff1d(np.arange(population), self.numbers)

    def reset(self, setting: Setting, lanes: int) -> None:
        self._channels, self._others = setting.channels, self.others(setting)
        for _, rule in self.groups:
            rule.reset(setting, lanes)

    def joined(self, choices: NDArray[np.int16], view: DeviceView) -> NDArray[np.int16]:
        """The choices of all devices, given those of the others."""
        parts: list[tuple[Any, NDArray[np.int16]]] = [(self._others, choices)]
        for numbers, rule in self.groups:
            # A rule acts for all devices, so that it need not know which of them follow it.
            parts.append(
                (numbers, as_choices(rule.act(view), view.shape, self._channels)[:, numbers])
            )
        joined = np.zeros((*view.shape, max(part.shape[2] for _, part in parts)), np.int16)
        for numbers, part in parts:
            joined[:, numbers, : part.shape[2]] = part
        return joined


class MixedPolicy(DevicePolicy):
    """`policy` for all devices but those in `fixed`, which maps device numbers to their rule.

    A key of `fixed` is a number, a range or a tuple, as in `{range(4): "RoundRobin"}`.
    """

    def __init__(self, policy: Any, fixed: Mapping[Any, Any]) -> None:
        self.policy, self.fixed = device_policy(policy), FixedDevices(fixed)
        members = [self.policy, *(rule for _, rule in self.fixed.groups)]
        refuse_shared(members)
        self.oracle = any(map(is_oracle, members))

    def reset(self, setting: Setting, lanes: int) -> None:
        self._channels, self._others = setting.channels, self.fixed.others(setting)
        self.fixed.reset(setting, lanes)
        self.policy.reset(setting, lanes)

    def act(self, view: DeviceView) -> Any:
        choices = as_choices(self.policy.act(view), view.shape, self._channels)
        joined = self.fixed.joined(choices[:, self._others], view)
        if joined.shape[2] == 1:
            return joined[..., 0]
        picks = np.zeros((*view.shape, 1 + self._channels), bool)
        np.put_along_axis(picks, joined, True, axis=2)
        return picks[..., 1:]


def device_policy(source: Any) -> DevicePolicy:
    policy = load_controller(source)
    if not isinstance(policy, DevicePolicy):
        raise InputError(
            f"{controller_label(source)} is no device policy, such as 'Aloha(p=0.3)' or what "
            "mcra_gym.tune makes of one"
        )
    return policy


def _numbers(key: Any) -> list[int]:
    numbers = key if isinstance(key, range | tuple | frozenset) else [key]
    return [checks.whole_number("a fixed device", number, 0, 10**6) for number in numbers]
