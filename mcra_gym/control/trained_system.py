"""The system in which controllers run: the user's, or the one that a training folder brings."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mcra_gym import receivers
from mcra_gym.control.loading import saved_path
from mcra_gym.scenario import RandomTraffic, Scenario, make_scenario
from mcra_gym.scenario.options import KEYWORDS, LOAD_KEYWORDS
from mcra_gym.support import lazy, storage
from mcra_gym.support.calls import parse_call
from mcra_gym.support.checks import InputError

RUN = "run.json"
FORMAT_VERSION = 3  # of a training. Since 2 its recipe may have a receiver, and since 3 start_from

_POLICY_FILES = ("agent.json", "agent.npz", "model.zip", "checkpoint.zip")
_DEFAULT_SYSTEM = "paper"  # as a `scenario`, since a command line has no empty dict
# What a training may draw from a range, and the keywords by which a user settles each.
_RANGES = {
    "channels": ("channels", "channel_range"),
    "load": (*LOAD_KEYWORDS, "traffic"),
    "utilization": (*LOAD_KEYWORDS, "traffic"),
    "error_prob": ("error_prob", "error_prob_range"),
}


def system_for(controllers: Any, scenario: Any, keywords: dict[str, Any]) -> Scenario:
    """`scenario`, or else the system of the training folders, changed by `keywords`.

    `controllers` is one, or any nesting of lists and mappings of them. Without a scenario or a
    folder, the keywords change the paper's system.
    """
    if scenario is not None:
        is_default = isinstance(scenario, str) and scenario == _DEFAULT_SYSTEM
        return make_scenario(None if is_default else scenario, **keywords)
    if not (trainings := list(trainings_among(controllers))):
        return make_scenario(**keywords)
    first, system = trainings[0], trainings[0].changed(keywords)
    for other in trainings[1:]:
        if (its_own := other.changed(keywords)).describe() != system.describe():
            raise InputError(
                f"{first.folder} was trained with {keywords_text(system.describe())}, but "
                f"{other.folder} with {keywords_text(its_own.describe())}: give a scenario for both"
            )
    return system


def keywords_text(value: Any) -> str:
    """How output shows a value, or a dict of them such as `Scenario.describe` gives."""
    if isinstance(value, dict):
        given = ((name, item) for name, item in value.items() if item is not None)
        return ", ".join(f"{name} {_item_text(item)}" for name, item in given)
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _item_text(item: Any) -> str:
    return f"({keywords_text(item)})" if isinstance(item, dict) else keywords_text(item)


class Training(NamedTuple):
    """What a run.json says of the systems in which its agent learned."""

    folder: Path
    system: dict[str, Any]  # as `Scenario.describe` gave it
    ranges: dict[str, tuple[float, float]]  # from which each episode drew these keywords
    draws_systems: bool  # whether each episode drew a whole system, from a law or a list

    def changed(self, keywords: dict[str, Any]) -> Scenario:
        if self.draws_systems and not keywords:
            raise InputError(
                f"{self.folder} was trained on many systems: name one, by a scenario or by keywords"
            )
        scenario = make_scenario(self._kept(keywords), **self._with_duration(keywords))
        for name, (low, high) in self.ranges.items():
            value = getattr(scenario, name)
            is_settled = value is None or keywords.keys() & _RANGES[name]
            if not (is_settled or low <= round(value, 12) <= high):
                raise InputError(
                    f"{self.folder} was trained with {name} from {low:g} to {high:g}, and would "
                    f"run with {value:.5g}: give {name}"
                )
        return scenario

    def _kept(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """The stored keywords that `keywords` build on."""
        for name, is_users in (("receiver", is_users_receiver), ("traffic", _is_users_traffic)):
            if name not in keywords and is_users(self.system.get(name)):
                raise InputError(
                    f"{self.folder} was trained with your own {name} ({self.system[name]}), of "
                    f"which it keeps no copy: give the {name} again, or another scenario"
                )
        for name, own in self.system.get("classes", {}).items():
            is_given = keywords.keys() & {"classes", f"{name}.traffic"}
            if _is_users_traffic(own.get("traffic")) and not is_given:
                raise InputError(
                    f"{self.folder} was trained with your own traffic in the class {name!r}, of "
                    f"which it keeps no copy: give '{name}.traffic' again, or another scenario"
                )
        kept = dict(self.system)
        if (span := keywords.get("channel_range")) is not None:
            low, high = KEYWORDS["channel_range"].kind.check("channel_range", span)
            if not low <= kept["channels"] <= high:
                del kept["channels"]
        return kept

    def _with_duration(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Traffic that is given again lasts as long as it did."""
        traffic = keywords.get("traffic")
        takes_duration = callable(traffic) or isinstance(traffic, RandomTraffic)
        if takes_duration and _is_users_traffic(self.system.get("traffic")):
            return {"duration": self.system.get("duration")} | keywords
        return keywords


def trainings_among(controllers: Any) -> Iterator[Training]:
    """One for each training folder or policy in one, and for each seed of a folder of several."""
    if isinstance(controllers, Mapping | list | tuple):
        for each in controllers.values() if isinstance(controllers, Mapping) else controllers:
            yield from trainings_among(each)
    elif (path := saved_path(controllers)) and path.is_dir():
        yield from map(_read, [path] if (path / RUN).exists() else lazy.loader("seeds")(path))
    elif path and path.name in _POLICY_FILES and (path.parent / RUN).exists():
        yield _read(path.parent)


def _read(folder: Path) -> Training:
    recipe = storage.read_document(folder / RUN, "training", FORMAT_VERSION, ("recipe",))["recipe"]
    try:
        system = {"channels": recipe["system"]["channels"], **recipe["system"]}
        ends = {name: recipe[f"over_{name}"] for name in _RANGES}
        ranges = {name: (float(pair[0]), float(pair[1])) for name, pair in ends.items() if pair}
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder / RUN} is damaged: its recipe has no valid system") from error
    # An agent for a burst or a log only practises in the ranges, and is scored in its one system.
    has_end = isinstance(system.get("traffic"), str)
    return Training(folder, system, {} if has_end else ranges, bool(recipe.get("systems")))


def is_users_receiver(text: Any) -> bool:
    """A user's is described by its name and a digest. No text but a shipped one's is ever made."""
    if text is None:
        return False
    call = parse_call(text) if isinstance(text, str) and text.endswith(")") else None
    return not (call and call.name in receivers.__all__)


def _is_users_traffic(text: Any) -> bool:
    """A log or a function is described by its kind and a digest."""
    return isinstance(text, str) and ":" in text
