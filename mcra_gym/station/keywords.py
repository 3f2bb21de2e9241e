"""From a station's keywords to its controller, and to what that controller is told."""

import contextlib
import copy
from dataclasses import fields, replace
from typing import Any

from mcra_gym.control import Controller, Setting
from mcra_gym.control.devices import DevicePolicy
from mcra_gym.control.loading import (
    controller_label,
    fitted_to,
    is_oracle,
    load_controller,
    sees_scenario,
)
from mcra_gym.control.trained_system import Training, system_for, trainings_among
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.classes import ByClass, checked_classes
from mcra_gym.scenario.keywords import with_class_keywords
from mcra_gym.scenario.options import KEYWORDS, LOAD_KEYWORDS, PublicOptions
from mcra_gym.support.checks import InputError

PUBLIC_KEYWORDS = (*(item.name for item in fields(PublicOptions)), "utilization", "classes")
# What may be unknown, and the keywords that tell it.
_TOLD_BY = {"load": ("load", "utilization"), "error_prob": ("error_prob",)}
_TRAFFIC_KEYWORDS = ("traffic", "devices", "duration")


def controller_and_setting(
    source: Any, scenario: Any, keywords: dict[str, Any]
) -> tuple[Controller, Setting]:
    """A controller of the station's own, still to be reset, and what it is told."""
    for each in (keywords, *_class_keywords(keywords).values()):
        _refuse_hidden(each)
    system, unknown = _system_and_unknowns(source, scenario, keywords)
    told, setting = Setting.of(system), _setting_without(unknown, system, keywords)
    of_classes = (system.classes.given if system.classes else {}).values()
    stated = [keywords, *(of_classes if scenario is None else ())]
    for each, own in zip(stated, [setting, *setting.members], strict=False):
        if each.get("utilization") is not None and None in (own.load, own.error_prob):
            raise InputError(
                "utilization stands for a known load and error_prob: give error_prob too, "
                "or give load instead"
            )

    controller, label = load_controller(source), controller_label(source)
    if sees_scenario(controller) and setting != told:
        hidden = [name for name in _TOLD_BY if getattr(setting, name) is None]
        raise InputError(
            f"{label} tunes itself by simulating the system, which an unknown "
            f"{' and '.join(hidden)} rules out. Give that, or a scenario that describes what you "
            "expect, such as 'blind', or the controller that `mcra tune` prints"
        )
    fitted = fitted_to(system, controller)
    if isinstance(fitted, DevicePolicy):
        raise InputError(f"{label} is a device policy, and announces no (p, K)")
    if is_oracle(fitted):
        raise InputError(
            f"{label} is an oracle: it needs the number of active devices, "
            "which a base station cannot count"
        )
    # A station runs for long, and any other use of the same object would reset its memory.
    with contextlib.suppress(Exception):  # it may hold an open file or a device
        fitted = copy.deepcopy(fitted)
    return fitted, setting


def _setting_without(
    unknown: dict[str, Any], system: Scenario, keywords: dict[str, Any]
) -> Setting:
    """A class's own load is known, unless that load or the scenario's is given as None."""
    setting = replace(Setting.of(system), **unknown)
    if not (system.classes and setting.classes):
        return setting
    classes: ByClass[Setting] = ByClass()
    stated = _class_keywords(keywords)
    for name, own in setting.classes.items():
        has_own = bool(system.classes.given[name].keys() & _TOLD_BY["load"])
        is_withheld = None in (keywords.get("load", 0), stated.get(name, {}).get("load", 0))
        is_known = not is_withheld and (has_own or "load" not in unknown)
        classes[name] = replace(replace(own, **unknown), load=own.load if is_known else None)
    is_known = all(own.load is not None for own in classes.values())
    return replace(setting, classes=classes, load=system.load if is_known else None)


def _class_keywords(keywords: dict[str, Any]) -> dict[str, dict[str, Any]]:
    classes = with_class_keywords(keywords).get("classes")
    return {} if classes is None else checked_classes(classes)


def _system_and_unknowns(
    source: Any, scenario: Any, keywords: dict[str, Any]
) -> tuple[Scenario, dict[str, Any]]:
    """The system, and None for its load and γ where the station is not told them."""
    unknown = dict.fromkeys(name for name in _TOLD_BY if keywords.get(name, 0) is None)
    given = {name: value for name, value in keywords.items() if name not in unknown}
    if scenario is not None:
        return system_for(source, scenario, given), unknown
    training = _public_part(next(trainings_among(source), None))
    stated = (training.system if training else {}) | given
    for name, tellers in _TOLD_BY.items():
        if all(stated.get(teller) is None for teller in tellers):
            unknown[name] = None
    return training.changed(given) if training else system_for(source, None, given), unknown


def _public_part(training: Training | None) -> Training | None:
    """Without its traffic, and without a load or γ that differed between its episodes."""
    if training is None:
        return None
    varied = [
        name
        for name, tellers in _TOLD_BY.items()
        if training.draws_systems or training.ranges.keys() & tellers
    ]
    hidden = {*_TRAFFIC_KEYWORDS, *varied}
    return training._replace(
        system={name: value for name, value in training.system.items() if name not in hidden},
        ranges={name: ends for name, ends in training.ranges.items() if name == "channels"},
    )


def _refuse_hidden(keywords: dict[str, Any]) -> None:
    for name, value in keywords.items():
        if name in KEYWORDS and name not in PUBLIC_KEYWORDS and value is not None:
            advice = "Leave it out"
            if name == "error_prob_range":
                advice = "Say that γ is unknown: error_prob=None, or --error-prob unknown"
            elif name in (*LOAD_KEYWORDS, *_TRAFFIC_KEYWORDS):
                advice = "Say that the load is unknown: load=None, or --load unknown"
            raise InputError(f"{name} is hidden from a base station, which only counts. {advice}")
