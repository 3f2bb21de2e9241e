"""From whatever names a controller to the controller."""

import functools
import importlib.metadata
import json
import os
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from mcra_gym.control.devices import DEVICE_SPACE_LABEL, DevicePolicy
from mcra_gym.control.interface import Controller
from mcra_gym.control.model_based import warn_of_hidden_gaps
from mcra_gym.scenario import Scenario
from mcra_gym.support import checks, lazy
from mcra_gym.support.calls import Call, imported, parse_call
from mcra_gym.support.checks import InputError

ENTRY_POINT_GROUP = "mcra_gym.controllers"
_DEVICE_GROUP = "mcra_gym.device_policies"


def controller_names() -> list[str]:
    return sorted(importlib.metadata.entry_points(group=ENTRY_POINT_GROUP).names)


def known_names() -> list[str]:
    """Those of the base station's controllers, and of the device policies."""
    return list(_entry_points())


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
            or an SB3 model; or the path of a training folder, an agent's `.json` or an SB3 `.zip`.
            Loading a `.zip` runs code. A device policy counts as a controller.

    Examples:
        >>> mcra_gym.load_controller("Fixed(p=0.5, replicas=2)").replicas
        2
    """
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
    if (model := model_behind(source)) is not None:
        if hasattr(model.observation_space, DEVICE_SPACE_LABEL):
            return cast(Controller, lazy.loader("device_model")(model))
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
    fit = getattr(controller, "for_scenario", None)
    return callable(fit) and not getattr(fit, "is_optional", False)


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


def is_oracle(controller: Controller | DevicePolicy) -> bool:
    return getattr(controller, "oracle", False) is True


def tuned_values(controller: Controller) -> dict[str, Any] | None:
    values = getattr(controller, "tuned", None)
    return dict(values) if isinstance(values, dict) else None


def saved_path(source: Any) -> Path | None:
    """The file or folder that `source` stands for, if any. Names come before paths."""
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and source and source not in known_names()
    ):
        for name in (source, f"{os.fspath(source)}.zip"):  # model.save adds the suffix
            if os.path.exists(name):  # noqa: PTH110  (never raises)
                return Path(name)
    return None


def _find(source: str | os.PathLike[str]) -> Any:
    if path := saved_path(source):
        # A folder of logs often has the name of its model.
        if _is_device_model(file := path if path.is_file() else Path(f"{path}.zip")):
            checks.optional_module("stable_baselines3", "train")
            return lazy.loader("device_model")(file)
        return lazy.loader("path")(path)
    name = os.fspath(source)
    if (call := parse_call(name)) and not name.endswith((".zip", ".json")):
        factory, arguments = find_factory(call)
        try:
            return factory(**arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot make {call}: {error}") from error
    if "/" in name or "\\" in name or name.endswith((".zip", ".json")):
        raise InputError(f"no such file or folder: {name}")
    if name in known_names() and (
        Path(f"{name}.zip").is_file() or Path(name, "run.json").is_file()
    ):
        message = f"{name} is the shipped controller of that name; for your own, write ./{name}"
        warnings.warn(message, stacklevel=4)
    return _named(name)


def _is_device_model(file: Path) -> bool:
    """SB3 lists the attributes of a model's spaces as text. A damaged file is refused later."""
    try:
        with zipfile.ZipFile(file) as archive:
            return DEVICE_SPACE_LABEL in json.loads(archive.read("data"))["observation_space"]
    except Exception:
        return False


def _named(name: str) -> Any:
    if ":" in name:
        return imported(name)
    entries = _entry_points()
    return entries[checks.one_of("controller", name, entries)].load()
