"""Opens station files of format version 1, which name older modules and layouts.

There each filter kept its own copy of the announcements under way. Those copies are dropped, since
the station's queue holds the same.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcra_gym.control import Controller, Setting
from mcra_gym.control.announcement import NO_LAW, UNLIMITED, Limits
from mcra_gym.modes.actions import LiteralActions
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.scenario.options import USUAL_CONTROLS

MOVED = {
    "mcra_gym.baselines.ak_estimate": "mcra_gym.filters.ak_estimate",
    "mcra_gym.baselines.occupancy": "mcra_gym.filters.occupancy",
    "mcra_gym.baselines.planner.posterior": "mcra_gym.filters.joint_posterior",
}
_OBS_MODES = ("counts", "history", "features", "oracle", "system", "books")  # by their numbers
_ANNOUNCED, _IN_FORCE, _UNDER_WAY = 1, 2, 3  # rows of the laws, whose first entry marks a law


def announcements(saved: dict[str, Any], setting: Setting) -> dict[str, Any]:
    """As `Announcer.to_dict` gives them. The laws go behind the rows that new ones take."""
    laws = [law for law in saved["laws"] if law]
    spare = [laws[0]] * (setting.feedback_delay + 2) if laws else [[1.0]]

    def row(old: int) -> int:
        return len(spare) + old if laws and laws[old][0] else NO_LAW

    names = ("slot", "channels", "p", "replicas", "announced_p", "announced_replicas")
    seen = {name: saved[name] for name in names} | {"open_channels": saved["channels"]}
    seen |= {"law": row(_IN_FORCE), "announced_law": row(_ANNOUNCED)}
    unset = setting.max_channels, (setting.backoff or (0, 0))[1]
    pairs = enumerate(saved["in_flight"], _UNDER_WAY)
    queue = [(p, int(replicas), *unset, row(old)) for old, (p, replicas) in pairs]
    return {"seen": seen, "queue": queue, "laws": spare + laws}


def upgrade_object(unpickled: Any) -> None:
    """Give an object whose attributes were just set those that it has gained."""
    if isinstance(unpickled, LiteralActions):
        type(unpickled).__init__(unpickled, Limits(vars(unpickled).pop("max_channels")))
    elif isinstance(unpickled, EnvPolicy):
        unpickled.controls = USUAL_CONTROLS
    elif isinstance(unpickled, Controller) and _is_recurrent(vars(unpickled).get("network")):
        vars(unpickled)["_network"] = vars(unpickled)["network"]


def _is_recurrent(network: Any) -> bool:
    """By its name, since this layer cannot import the agents."""
    return type(network).__module__ == "mcra_gym.agents.recurrent"


def _observer(kind: None, layout: Any, memory: Any, trackers: Any) -> Any:
    mode, constants = OBS_MODES[_OBS_MODES[layout["mode"][0]]], layout["constants"]
    fitted = np.zeros(1, mode.layout_type)
    for old in (layout, constants):
        for name in set(old.dtype.names) & set(fitted.dtype.names or ()):
            fitted[name] = old[name]
    size = len(mode.first_memory(Setting(channel_range=(1, 1))))
    return mode(fitted, memory[:, :size].copy(), trackers)


def _without(*places: int) -> Callable[..., Any]:
    return lambda kind, *fields: kind(*(each for n, each in enumerate(fields) if n not in places))


def _model(kind: Any, channels: int, controls: Any, *fields: Any) -> Any:
    """Every action had all channels open, and its chances were in the row of its K."""
    actions = np.column_stack([controls, np.full(len(controls), channels), controls[:, 1]])
    return kind(channels, actions, *fields, 0.0)


def _search(kind: Any, *fields: Any) -> Any:
    """Its last field was the tables of a chain, and is now the most replicas."""
    return kind(*fields[:-1], UNLIMITED)


# For each named tuple that has changed: whether its class still exists, and a function from that
# class and the old fields to the new tuple.
TUPLES: dict[tuple[str, str], tuple[bool, Callable[..., Any]]] = {
    ("mcra_gym.modes.observations", "Observer"): (False, _observer),
    ("mcra_gym.baselines.planner.counting", "Memory"): (True, _without(3)),
    ("mcra_gym.baselines.planner.model", "Model"): (True, _model),
    ("mcra_gym.baselines.planner.procedure.controller", "Memory"): (True, _without(4)),
    ("mcra_gym.baselines.planner.procedure.search", "Search"): (True, _search),
    ("mcra_gym.baselines.planner.procedure.streaks", "Streaks"): (False, lambda *_: None),
}
