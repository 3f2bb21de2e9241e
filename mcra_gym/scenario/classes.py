"""Traffic classes. Each is a scenario of its own, on the channels that all of them share."""

from collections.abc import Iterator, Mapping
from typing import Any, NoReturn, TypeVar

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

MAX_CLASSES = 8
MAX_NAME_LENGTH = 40
MAX_WEIGHT = 1e6

# What a class may set for itself. It takes the scenario's value of each that it leaves out.
CLASS_KEYWORDS = (
    *("load", "utilization", "traffic", "devices", "duration", "initial_backlog"),
    *("lifetime", "max_attempts", "backoff", "barring_slots", "drop_penalty", "controls"),
)
_EXAMPLE = "{'urgent': {'load': 0.04, 'weight': 20}, 'bulk': {'load': 0.17}}"

Keywords = dict[str, Any]
Value = TypeVar("Value")
System = Any  # a `Scenario`, whose module imports this one


class UnknownClassError(InputError, KeyError):
    __str__ = ValueError.__str__  # that of a KeyError would put the message in quotes


class ByClass(dict[str, Value]):
    """A value for each class. A wrong name gets the nearest right one."""

    def __missing__(self, name: object) -> NoReturn:
        hint = checks.suggestion(str(name), self)
        known = f"Choose from: {', '.join(self)}" if self else "This system has no classes"
        raise UnknownClassError(f"unknown class {name!r}.{hint} {known}")


class Classes(Mapping[str, System]):
    """The scenario of each class, by name and in the order of an action's numbers.

    Attributes:
        given: the keywords that each class has set for itself.
        inherited: those of the whole scenario that some class has taken.
    """

    def __init__(
        self, systems: dict[str, System], given: dict[str, Keywords], inherited: Keywords
    ) -> None:
        self._systems, self.given, self.inherited = ByClass(systems), given, inherited

    @property
    def lead(self) -> int:
        """The place of the class that stands for all, before a controller that knows of none.

        It is the first of the lightest, among those that have a control.
        """
        ranks = [(not each.controls, each.weight) for each in self.values()]
        return ranks.index(min(ranks))

    def __getitem__(self, name: str) -> System:
        return self._systems[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._systems)

    def __len__(self) -> int:
        return len(self._systems)

    def _key(self) -> tuple[Any, ...]:
        return tuple((name, each, each.weight) for name, each in self.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Classes) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return repr(self.given)


def checked_classes(value: Any) -> dict[str, Keywords]:
    """Each class's keywords, by name. Their values are checked once its scenario is made."""
    if isinstance(value, Classes):
        return {name: own_keywords(each) for name, each in value.items()}
    if not (isinstance(value, Mapping) and all(isinstance(v, Mapping) for v in value.values())):
        raise InputError(f"classes must map names to keywords, as in {_EXAMPLE}, got {value!r}")
    checks.whole_number("the number of classes", len(value), 1, MAX_CLASSES)
    for name, keywords in value.items():
        is_text = isinstance(name, str) and name.strip() and name.isprintable()
        if not is_text or len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"a class's name must be a line of 1 to {MAX_NAME_LENGTH} characters, got {name!r}"
            )
        for keyword in keywords:
            checks.one_of(f"keyword of the class {name!r}:", keyword, [*CLASS_KEYWORDS, "weight"])
    return {str(name): dict(keywords) for name, keywords in value.items()}


def own_keywords(system: Any) -> Keywords:
    """All that a class's scenario or setting has of its own, so that it inherits nothing."""
    own = {name: value for name, value in vars(system).items() if name in CLASS_KEYWORDS}
    return own | {"weight": system.weight}
