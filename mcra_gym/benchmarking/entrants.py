"""The controllers of a benchmark, each with a label and a fingerprint."""

import functools
import hashlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import joblib

from mcra_gym.benchmarking.snapshots import Snapshot, class_settings
from mcra_gym.benchmarking.tuning import SelfTuning
from mcra_gym.control.loading import (
    by_label,
    is_oracle,
    known_names,
    load_controller,
    saved_path,
)
from mcra_gym.scenario import Scenario
from mcra_gym.support import checks, lazy
from mcra_gym.support.calls import parse_call
from mcra_gym.support.checks import InputError

AK, PLANNER, BEST = "AK", "Planner", "best"
PLANNER_OR_AK = "Planner or AK"  # the default reference, if Planner covers only some scenarios
PAPER_CONTROLLERS = ("H1", "HK", "A1", "AK")
RIVALS = ("A1-tuned", "AK-tuned", "Fixed-tuned", "Bayes", "Planner")
# Told no more than Universal. docs/universal_figures.py tuned the last two over any-physics.
BLIND_RIVALS = (
    "A1",
    "AK-blind",
    "Bayes-blind",
    "A1(a=-0.544, b=0.276)",
    "AK-blind(floor=7, a=-0.51, b=0.227)",
)
DEVICE_RIVALS = (
    *("Aloha-tuned", "ThresholdAloha-tuned", "Backoff-tuned", "AlohaQ-tuned", "RoundRobin-tuned"),
    "OldestFirst",  # an oracle, so it is shown but never the best
)


class Entrant(NamedTuple):
    """A controller as it takes part in a benchmark."""

    label: str
    group: str  # the training seeds of one agent share it
    snapshot: Snapshot
    fingerprint: str
    origin: list[str]  # the name that it was given by, if any, and its class
    is_reusable: bool  # whether origin and fingerprint cover all that decides its actions
    is_classical: bool  # shipped, and neither learned nor an oracle
    is_added: bool = False  # as a rival, and not named by the user

    def describe(self) -> dict[str, Any]:
        names = {"label": self.label, "group": self.group, "added": self.is_added}
        return names | {"fingerprint": self.fingerprint, "reusable": self.is_reusable}


def rivals_in(scenarios: Collection[Scenario]) -> tuple[str, ...]:
    """Those that the reference `best` brings in."""
    has_procedure = any(scenario.has_procedure for scenario in scenarios)
    has_population = any(scenario.population for scenario in scenarios)
    sets_channels = any("channels" in scenario.controls for scenario in scenarios)
    rules = ("ACB-tuned",) * has_procedure + ("Proportional-tuned",) * sets_channels
    rules += ("Priority-tuned",) * any(each.classes and not each.has_barring for each in scenarios)
    return RIVALS + rules + DEVICE_RIVALS * has_population


@functools.cache
def _planner() -> Any:
    return load_controller(PLANNER)


def planner_covers(scenario: Scenario) -> bool:
    return bool(_planner().covers(scenario))


def _default_reference(scenario: Scenario) -> str:
    if scenario.classes:
        return "ACB-tuned" if scenario.has_barring else "Priority-tuned"
    return PLANNER if planner_covers(scenario) else AK


def default_references(scenarios: Mapping[str, Scenario], with_ak: bool) -> dict[str, str]:
    """For each scenario Planner, or with classes a tuned rule for them, or else AK."""
    references = {name: _default_reference(each) for name, each in scenarios.items()}
    for name, reference in references.items():
        if reference == AK and not with_ak:
            raise InputError(
                f"Planner does not cover {name} and AK is left out, so name a reference with "
                "--reference (reference= in Python)"
            )
    return references


def make_entrants(
    controllers: Any, reference: str, rivals: tuple[str, ...], with_ak: bool, goal: dict[str, Any]
) -> list[Entrant]:
    """From a list, or a mapping from labels to a controller or a list of its training seeds.

    AK and the reference are added if they are missing. The reference `best` adds all the `rivals`.
    Those that tune themselves do so for `goal`, which has the metric and the deadline.
    """
    sources = by_label(controllers)

    def added(name: str) -> Entrant:
        return _entrant(name, name, name, goal)._replace(is_added=True)

    entrants = [added(AK)] if with_ak and AK not in sources else []
    entrants += [
        _entrant(member_label, label, member, goal)
        for label, source in sources.items()
        for member_label, member in _members(label, source)
    ]
    wanted = PLANNER if reference == PLANNER_OR_AK else reference
    return entrants + [added(name) for name in _missing(wanted, entrants, rivals)]


def _missing(reference: str, entrants: list[Entrant], rivals: tuple[str, ...]) -> list[str]:
    """The names that must still take part, for `reference` to be among the entrants."""
    labels = [entrant.label for entrant in entrants]
    if reference == BEST:
        for entrant in entrants:
            is_the_rival = entrant.is_classical or entrant.origin[0] == entrant.label
            if entrant.label == BEST or (entrant.label in rivals and not is_the_rival):
                raise InputError(f"reference='best' needs the label {entrant.label!r}: rename it")
        return [name for name in rivals if name not in labels]
    if reference in labels:
        return []
    if seeds := [entrant.label for entrant in entrants if entrant.group == reference]:
        raise InputError(f"the reference must be one controller: choose from {', '.join(seeds)}")
    if not parse_call(reference):
        checks.one_of("reference", reference, dict.fromkeys([*labels, BEST, *known_names()]))
    return [reference]


def _members(label: str, source: Any) -> list[tuple[str, Any]]:
    if isinstance(source, list | tuple):
        return [(f"{label}/{index}", member) for index, member in enumerate(source)]
    path = saved_path(source)
    seeds = lazy.loader("seeds")(path) if path else []
    return [(f"{label.rstrip('/')}/{seed.name}", seed) for seed in seeds] or [(label, source)]


def _entrant(label: str, group: str, source: Any, goal: dict[str, Any]) -> Entrant:
    controller = load_controller(source)
    if isinstance(controller, SelfTuning) and controller.metric is None:
        controller = controller.for_metric(**goal)
    kind = type(controller)
    name = source if isinstance(source, str) and not saved_path(source) else ""
    # `module:Class` is a user's code, which can change while its name stays.
    has_shipped_name = name.partition("(")[0].strip() in known_names()
    declared = _declared_fingerprint(label, controller)
    is_baseline = kind.__module__.startswith("mcra_gym.baselines.")
    return Entrant(
        label,
        group,
        Snapshot(controller, f"the controller {label!r}"),
        fingerprint=hashlib.sha256(declared or _public_attributes(controller)).hexdigest()[:16],
        origin=[name, kind.__qualname__, *class_settings(kind)],
        is_reusable=declared is not None or (has_shipped_name and _is_shipped(kind.__module__)),
        is_classical=(is_baseline or isinstance(controller, SelfTuning))
        and not is_oracle(controller),
    )


def _declared_fingerprint(label: str, controller: Any) -> bytes | None:
    """What the controller's own `fingerprint()` returns, if it has one."""
    method = getattr(controller, "fingerprint", None)
    if not callable(method):
        return None
    if _is_shipped(getattr(method, "__module__", "")) and not _is_shipped(
        type(controller).__module__
    ):
        return None  # an inherited one knows nothing of what the user's subclass adds
    try:
        value = method()
        return value if isinstance(value, bytes | None) else str(joblib.hash(value)).encode()
    except Exception as error:
        raise InputError(f"the fingerprint() of {label!r} failed: {error!r}") from error


def _is_shipped(module_name: Any) -> bool:
    return str(module_name).partition(".")[0] == "mcra_gym"


def _public_attributes(controller: Any) -> bytes:
    public = {k: v for k, v in getattr(controller, "__dict__", {}).items() if k[0] != "_"}
    # A lambda or an open file has no hash that another process would find again.
    hashed = _hash(public) or _hash({name: _hash(value) for name, value in public.items()})
    return f"{type(controller).__qualname__} {hashed} ".encode()


def _hash(value: Any) -> str | None:
    try:
        return str(joblib.hash(value))
    except Exception:
        return None
