"""From whatever names a controller to the controller."""

import functools
import importlib.metadata
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from mcra_gym.control.interface import Controller
from mcra_gym.control.model_based import warn_of_hidden_gaps
from mcra_gym.scenario import Scenario
from mcra_gym.support import checks, lazy
from mcra_gym.support.calls import Call, imported, parse_call
from mcra_gym.support.checks import InputError

ENTRY_POINT_GROUP = "mcra_gym.controllers"


def controller_names() -> list[str]:
    return sorted(importlib.metadata.entry_points(group=ENTRY_POINT_GROUP).names)


def load_controller(source: Any) -> Controller:
    """The controller that `source` stands for.

    Args:
        source: a name or `module:Class`, with any literal arguments; a class, a controller object
            or an SB3 model; or the path of a training folder, an agent's `.json` or an SB3 `.zip`.
            Loading a `.zip` runs code.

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
    if model_behind(source) is not None:
        return cast(Controller, lazy.loader("model")(source))
    raise InputError(
        "a controller must be a name, a path, an SB3 model or an object with act(view), "
        f"got {source!r}. A function from observations to actions goes in mcra_gym.EnvPolicy"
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


def is_oracle(controller: Controller) -> bool:
    return getattr(controller, "oracle", False) is True


def tuned_values(controller: Controller) -> dict[str, Any] | None:
    values = getattr(controller, "tuned", None)
    return dict(values) if isinstance(values, dict) else None


def saved_path(source: Any) -> Path | None:
    """The file or folder that `source` stands for, if any. Names come before paths."""
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and source and source not in controller_names()
    ):
        for name in (source, f"{os.fspath(source)}.zip"):  # model.save adds the suffix
            if os.path.exists(name):  # noqa: PTH110  (never raises)
                return Path(name)
    return None


def _find(source: str | os.PathLike[str]) -> Any:
    if path := saved_path(source):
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
    if name in controller_names() and (
        Path(f"{name}.zip").is_file() or Path(name, "run.json").is_file()
    ):
        message = f"{name} is the shipped controller of that name; for your own, write ./{name}"
        warnings.warn(message, stacklevel=4)
    return _named(name)


def _named(name: str) -> Any:
    if ":" in name:
        return imported(name)
    checks.one_of("controller", name, controller_names())
    return importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)[name].load()
