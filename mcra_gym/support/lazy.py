"""Names that load on first use, so that an import costs only what is used."""

import importlib
import importlib.metadata
import importlib.util
from collections.abc import Callable, Container
from typing import Any

from mcra_gym.support.checks import optional_module
from mcra_gym.support.waiting import waiting


def exports(
    package: str, homes: dict[str, str], need_sb3: Container[str] = ()
) -> Callable[[str], Any]:
    """A `__getattr__` for `package`, which imports each name from its module in `homes`.

    It also finds submodules. The names in `need_sb3` first check that Stable-Baselines3 is
    installed.
    """

    @waiting("loading its libraries")
    def find(name: str) -> Any:
        if name in need_sb3:
            optional_module("stable_baselines3", "train")
        if name in homes:
            return getattr(importlib.import_module(homes[name], package), name)
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find


def loader(name: str) -> Any:
    """A function that opens agents or models, from a layer that the caller may not import.

    pyproject.toml registers them as entry points.
    """
    return importlib.metadata.entry_points(group="mcra_gym.loaders")[name].load()
