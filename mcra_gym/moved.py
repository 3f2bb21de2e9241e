"""Keeps the module paths of earlier releases importing, for programs and for stored pickles."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVES = {  # (old folder, new folder): modules, with `old:new` for one that was renamed
    ("", "support."): "checks jit parallel plotting storage terminal",
    ("", "scenario."): "keywords:options traffic",
    ("", "control."): "loading tracking",
    ("", "modes."): "policy",
    ("channel.", "slot."): "sampling:streams slot:fused",
    ("control.", "support."): "calls",
    ("envs.", "envs."): "acting:controller_policy upcoming:next_episode",
    ("envs.", "modes."): "actions observations policy regret outlook:system_observation "
    "failures:expected_backlog",
    ("scenario.", "scenario."): "laws:random_systems",
    ("traces.", "traces."): "moments:datetimes meaning:detection",
    ("benchmarking.", "benchmarking."): "cells:jobs parcels:snapshots",
    ("benchmarking.", "reports."): "paper speed",
    ("rendering.", "reports."): "watching",
    ("agents.", "agents.training."): "curriculum export figures learning models recipes regret "
    "validation vec_env",
}
MOVED = {
    f"mcra_gym.{old}{name.split(':')[0]}": f"mcra_gym.{new}{name.split(':')[-1]}"
    for (old, new), names in _MOVES.items()
    for name in names.split()
}


class OldPaths:
    """A finder and loader for `sys.meta_path`. An old path gives the very module of the new one."""

    def find_spec(self: Any, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
