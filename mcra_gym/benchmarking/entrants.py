"""The controllers of a benchmark, each with a label and a fingerprint of what it is."""

import hashlib
import inspect
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import joblib

from mcra_gym.benchmarking.parcels import Parcel
from mcra_gym.benchmarking.tuning import SelfTuning
from mcra_gym.control.calls import parse_call
from mcra_gym.control.loading import (
    controller_label,
    controller_names,
    is_oracle,
    load_controller,
    saved_path,
)
from mcra_gym.support import checks, lazy
from mcra_gym.support.checks import InputError

REFERENCE = "AK"
BEST = "best"
PAPER_CONTROLLERS = ("H1", "HK", "A1", "AK")
RIVALS = ("A1-tuned", "AK-tuned", "Fixed-tuned", "Bayes", "Planner")


class Entrant(NamedTuple):
    label: str
    group: str  # the training seeds of one agent share it
    fingerprint: str  # tells another controller from this one, whose results are not replaced
    parcel: Parcel  # its digest tells whether a stored score applies
    is_classical: bool  # shipped, and neither learned nor an oracle

    def describe(self) -> dict[str, str]:
        names = {"label": self.label, "group": self.group}
        return names | {"fingerprint": self.fingerprint, "digest": self.parcel.digest}


def make_entrants(
    controllers: Any, reference: str = REFERENCE, rivals: tuple[str, ...] = RIVALS
) -> list[Entrant]:
    """From a list, or a mapping from labels to a controller or a list of its training seeds.

    AK joins them, and so does the reference; for `best`, all the `rivals` that it is the best of.
    """
    if isinstance(controllers, Mapping):
        labelled = [(str(label), source) for label, source in controllers.items()]
    else:
        sources = controllers if isinstance(controllers, list | tuple) else [controllers]
        labelled = [(controller_label(source), source) for source in sources]
    labels = [label for label, _ in labelled]
    if REFERENCE not in labels:
        labelled.insert(0, (REFERENCE, REFERENCE))
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"two controllers are called {label!r}: give each its own label")
    entrants = [
        _entrant(member_label, label, member)
        for label, source in labelled
        for member_label, member in _members(label, source)
    ]
    return entrants + [_entrant(name, name, name) for name in _missing(reference, entrants, rivals)]


def _missing(reference: str, entrants: list[Entrant], rivals: tuple[str, ...]) -> list[str]:
    """The names that must still take part, for `reference` to be among the entrants."""
    labels = [entrant.label for entrant in entrants]
    if reference == BEST:
        for entrant in entrants:
            if entrant.label == BEST or (entrant.label in rivals and not entrant.is_classical):
                raise InputError(f"reference='best' needs the label {entrant.label!r}: rename it")
        return [name for name in rivals if name not in labels]
    if reference in labels:
        return []
    if seeds := [entrant.label for entrant in entrants if entrant.group == reference]:
        raise InputError(f"the reference must be one controller: choose from {', '.join(seeds)}")
    if not parse_call(reference):
        checks.one_of("reference", reference, dict.fromkeys([*labels, BEST, *controller_names()]))
    return [reference]


def _members(label: str, source: Any) -> list[tuple[str, Any]]:
    if isinstance(source, list | tuple):
        return [(f"{label}/{index}", member) for index, member in enumerate(source)]
    path = saved_path(source)
    seeds = lazy.loader("seeds")(path) if path else []
    return [(f"{label.rstrip('/')}/{seed.name}", seed) for seed in seeds] or [(label, source)]


def _entrant(label: str, group: str, source: Any) -> Entrant:
    controller = load_controller(source)
    is_shipped = type(controller).__module__.startswith("mcra_gym.baselines.")
    is_classical = (is_shipped or isinstance(controller, SelfTuning)) and not is_oracle(controller)
    return Entrant(label, group, _fingerprint(controller), Parcel(controller), is_classical)


def _fingerprint(controller: Any) -> str:
    """Changes with a controller's weights, public attributes or source file."""
    kind = type(controller)
    try:
        if hasattr(controller, "fingerprint"):
            return hashlib.sha256(controller.fingerprint()).hexdigest()[:16]
        public = {k: v for k, v in getattr(controller, "__dict__", {}).items() if k[0] != "_"}
        values = _value_hash(public)
    except Exception:  # it holds something that does not pickle
        values = ""
    return hashlib.sha256(f"{kind.__qualname__} {values} {_code(kind)}".encode()).hexdigest()[:16]


def _value_hash(value: Any) -> str:
    try:
        return str(joblib.hash(value))
    except (pickle.PicklingError, AttributeError):  # it holds a lambda or a local class
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()


def _code(kind: type) -> str:
    if kind.__module__.startswith("mcra_gym."):
        return ""  # the package's version is among the settings
    try:
        return Path(inspect.getfile(kind)).read_text(encoding="utf-8", errors="replace")
    except (OSError, TypeError):  # defined in a notebook or at a prompt
        methods = [value.__code__ for value in vars(kind).values() if inspect.isfunction(value)]
        return str([(code.co_code, code.co_consts, code.co_names) for code in methods])
