"""The keywords of the scenarios that have a name."""

import math
from typing import Any

REALISTIC: dict[str, dict[str, Any]] = {
    "burst": {"channels": 54, "traffic": "beta", "devices": 10_000},
    "burst-overload": {"channels": 54, "traffic": "beta", "devices": 30_000},
    "blind": {"utilization_range": (0.1, 0.9), "error_prob_range": (0.0, 0.4)},
    "delayed": {"utilization": 0.7, "feedback_delay": 4},
    "periodic": {"utilization": 0.7, "feedback_interval": 16},
    "lossy": {"utilization": 0.6, "feedback_loss": 0.1, "errors_as_collisions": True},
    "varying": {"utilization": 0.6, "channel_range": (5, 15)},
}
# 3GPP TR 37.868's cell at 5 ms a slot, with a barring time of 4 s and an announcement every 80 ms.
_LTE = REALISTIC["burst-overload"] | {
    "error_prob": 1 / math.e,
    "power_ramping": True,
    "max_attempts": 10,
    "backoff": (1, 5),
    "grants": 15,
    "barring_slots": 800,
    "feedback_interval": 16,
    "drop_penalty": 4000,
}
_DEAF = {"errors_as_collisions": True, "collisions_as_idle": True}
PROCEDURE: dict[str, dict[str, Any]] = {
    "urgent": {"utilization": 0.3, "lifetime": 2},
    "lte": _LTE,
    "lte-deaf": _LTE | _DEAF,
    "coded": {"channels": 32, "load": 0.345, "cancellation": True},
}
# The standard has 16 barring factors, and changes them at most every 640 ms. A device sends one
# preamble an attempt, and reads a new factor in the next broadcast, 80 ms later.
_STANDARD = _LTE | {
    "barring_factors": True,
    "feedback_interval": 128,
    "controls": ("p",),
    "feedback_delay": 16,
}
STANDARD_CELLS: dict[str, dict[str, Any]] = {
    "lte-3gpp": _STANDARD,
    "lte-3gpp-deaf": _STANDARD | _DEAF,
}
PHYSICS: dict[str, dict[str, Any]] = {
    "capture": {"error_prob": 0.0, "load": 0.55, "receiver": "Capture(20, 3, successive=True)"},
    "jammed": {"load": 0.12, "receiver": "Jammer(4, 0.02)"},
    "noma": {"channels": 8, "load": 0.375, "receiver": "PowerLevels(2)"},
}
_ELASTIC = {"controls": ("p", "replicas", "channels"), "channel_price": 0.2}
# NR bars by access category, never bars category 0, and can keep preambles for some (TS 38.331).
_METERS = {"barring_slots": 800, "backoff": (1, 385), "controls": ("p", "channels", "backoff")}
_ALARMS = {"lifetime": 10, "backoff": (1, 1), "weight": 25, "controls": ()}
WITH_CLASSES: dict[str, dict[str, Any]] = {
    "priority": {"classes": {"urgent": {"load": 0.04, "weight": 20}, "bulk": {"load": 0.17}}},
    "priority-light": {"classes": {"urgent": {"load": 0.02, "weight": 20}, "bulk": {"load": 0.08}}},
    "nr": {name: value for name, value in _STANDARD.items() if name not in _METERS}
    | {
        "classes": {
            "meters": _METERS,  # their burst is the scenario's, so that `devices` changes it
            "alarms": {"traffic": "uniform", "devices": 3000, "duration": 6000} | _ALARMS,
        }
    },
}
NAMED_SCENARIOS = (
    REALISTIC | PROCEDURE | STANDARD_CELLS | PHYSICS | {"elastic": _ELASTIC} | WITH_CLASSES
)
