"""From whatever names a controller to the controller."""

import functools
import importlib.metadata
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, cast

from mcra_gym.control.devices import DevicePolicy
from mcra_gym.control.interface import Controller
from mcra_gym.control.model_based import warn_of_hidden_gaps
from mcra_gym.scenario import Scenario
from mcra_gym.support import checks, lazy
from mcra_gym.support.calls import Call, imported, parse_call
from mcra_gym.support.checks import InputError

ENTRY_POINT_GROUP = "mcra_gym.controllers"
_DEVICE_GROUP = "mcra_gym.device_policies"


class LoadedPath(str):
    """A path whose controller is already loaded, so that results keep the path as their label."""

    controller: Controller


def controller_names() -> list[str]:
    return sorted(importlib.metadata.entry_points(group=ENTRY_POINT_GROUP).names)


def known_names() -> list[str]:
    """Those of the base station's controllers, and of the device policies."""
    return list(_entry_points())


@functools.cache  # finding them reads a file of every installed package
def _entry_points() -> dict[str, importlib.metadata.EntryPoint]:
    installed = importlib.metadata.entry_points()
    groups = (
        sorted(installed.select(group=g), key=lambda e: e.name)
        for g in (ENTRY_POINT_GROUP, _DEVICE_GROUP)
    )
    return {entry.name: entry for group in groups for entry in group}


def load_controller(source: Any) -> Controller:
    """The controller that `source` stands for.

    Args:
        source: a name or `module:Class`, with any literal arguments; a class, a controller object
            or an SB3 model; or the path of a training folder, its `.zip` or an agent's `.json`.
            Loading a `.zip` runs code. A device policy counts as a controller.

    Examples:
        >>> mcra_gym.load_controller("Fixed(p=0.5, replicas=2)").replicas
        2
    """
    if isinstance(source, LoadedPath):
        return source.controller
    if isinstance(source, str | os.PathLike):
        source = _find(source)
    if isinstance(source, type):
        try:
            source = source()
        except TypeError as error:
            raise InputError(
                f"cannot make a {source.__name__} without arguments: {error}"
            ) from error
    if callable(getattr(source, "act", None)):
        return cast(Controller, source)
    if model_behind(source) is not None:
        return cast(Controller, lazy.loader("model")(source))
    raise InputError(
        "a controller must be a name, a path, an SB3 model or an object with act(view), "
        f"got {source!r}. A function from observations to actions goes in mcra_gym.EnvPolicy, "
        "or for devices in mcra_gym.SharedPolicy"
    )


def model_behind(source: Any) -> Any:
    """The SB3 model or policy that `source` is, or is the `predict` of. Otherwise None."""
    if isinstance(source, functools.partial) and source.keywords == {"deterministic": True}:
        source = source.func
    if getattr(source, "__name__", None) == "predict":
        source = getattr(source, "__self__", None)
    return source if hasattr(source, "predict") and hasattr(source, "observation_space") else None


def fitted_to(scenario: Scenario, controller: Controller) -> Controller:
    """`controller`, or what it makes of itself for `scenario` if it tunes itself."""
    if sees_scenario(controller):
        controller = cast(Any, controller).for_scenario(scenario)
    warn_of_hidden_gaps(controller, scenario)
    return controller


def sees_scenario(controller: Controller) -> bool:
    """Whether scoring hands it the whole scenario, hidden keywords and all, to tune itself on."""
    return callable(getattr(controller, "for_scenario", None))


def find_factory(call: Call) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The class that `call` names, and its arguments by name."""
    factory = _named(call.name)
    if not callable(factory):
        raise InputError(f"{call.name} is an object, not a class, so it takes no arguments")
    return factory, call.arguments_for(factory)


def controller_label(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    if isinstance(source, type):
        return source.__name__
    source = model_behind(source) or source
    kind = type(source).__name__
    return f"{kind} model" if hasattr(source, "policy_class") else kind


def by_label(controllers: Any) -> dict[str, Any]:
    """From one controller, a list of them, or a mapping from labels."""
    if isinstance(controllers, Mapping):
        labels, sources = list(map(str, controllers)), list(controllers.values())
    else:
        sources = list(controllers) if isinstance(controllers, list | tuple) else [controllers]
        labels = list(map(controller_label, sources))
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"two controllers are called {label!r}: give each its own label")
    return dict(zip(labels, sources, strict=True))


def refuse_shared(controllers: Collection[Controller | DevicePolicy]) -> None:
    if len(set(map(id, controllers))) < len(controllers):
        raise InputError("a controller object keeps state, so it can be listed only once")


def is_oracle(controller: Controller | DevicePolicy) -> bool:
    return getattr(controller, "oracle", False) is True


def tuned_values(controller: Controller) -> dict[str, Any] | None:
    values = getattr(controller, "tuned", None)
    return dict(values) if isinstance(values, dict) else None


def saved_path(source: Any) -> Path | None:
    """The file or folder that `source` stands for, if any. Names come before paths."""
    is_path = isinstance(source, os.PathLike) or (
        isinstance(source, str) and source not in known_names()
    )
    return Path(source) if is_path and os.path.exists(source) else None  # noqa: PTH110  (never raises)


def _find(source: str | os.PathLike[str]) -> Any:
    if path := saved_path(source):
        return lazy.loader("path")(path)
    name = os.fspath(source)
    is_path = isinstance(source, os.PathLike) or name.endswith((".zip", ".json"))
    if not is_path and (call := parse_call(name)):
        factory, arguments = find_factory(call)
        try:
            return factory(**arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot make {call}: {error}") from error
    if (is_path or name not in known_names()) and saved_path(f"{name}.zip"):
        raise InputError(f"no such file or folder: {name}. For the model, write {name}.zip")
    if is_path or "/" in name or "\\" in name:
        raise InputError(f"no such file or folder: {name}")
    return _named(name)


def _named(name: str) -> Any:
    if ":" in name:
        return imported(name)
    entries = _entry_points()
    entry = entries[checks.one_of("controller", name, entries)]
    for own in _namesakes(name):
        checks.warn(f"took the shipped controller {name}; for your own, write ./{own}")
    return entry.load()


def _namesakes(name: str) -> list[str]:
    """A model or a training in the current folder that a user may have meant by `name`."""
    model, folder = Path(f"{name}.zip"), Path(name)
    is_training = any(folder.glob("run.json")) or any(folder.glob("seed-*/run.json"))
    return [model.name] * model.is_file() + [name] * is_training
