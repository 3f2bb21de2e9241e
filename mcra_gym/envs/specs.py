"""Keywords in a form that survives `EnvSpec.to_json`, and makes the same environment."""

import enum
from collections.abc import Mapping
from typing import Any, Self

from mcra_gym.scenario import Scenario
from mcra_gym.scenario.classes import Classes, checked_classes
from mcra_gym.scenario.traffic import traffic_fields
from mcra_gym.slot.receiver import Receiver
from mcra_gym.support import checks


class _Numbers(list[Any]):
    """Every wrapper copies the spec deeply, which would take seconds for a long trace."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def json_value(value: Any) -> Any:
    """`value` in plain types. Functions have no such form, and stay as they are."""
    if isinstance(value, Scenario):
        value = value.keywords()
    if isinstance(value, Classes):
        value = checked_classes(value)
    if isinstance(value, Receiver):
        return value.text() or value
    value = traffic_fields(value) or value
    if isinstance(value, Mapping):
        return {name: json_value(item) for name, item in value.items()}
    if isinstance(value, list | tuple) and value and isinstance(value[0], str | Scenario | Mapping):
        return [json_value(item) for item in value]
    if isinstance(value, enum.Enum):
        return value.value
    plain = checks.plain(value)
    if isinstance(value, tuple):
        return tuple(plain)
    return _Numbers(plain) if isinstance(plain, list) else plain
