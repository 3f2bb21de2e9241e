"""How new keywords change those of a scenario that exists."""

from collections.abc import Iterable

from mcra_gym.scenario.classes import Keywords, checked_classes
from mcra_gym.scenario.options import ALTERNATIVES, KEYWORDS, TRAFFIC_KEYWORDS
from mcra_gym.support import checks


def is_class_keyword(name: object) -> bool:
    """Whether it has the form of `urgent.load`, which changes one class."""
    return isinstance(name, str) and "." in name


def bare_keyword(name: str) -> str:
    """Without any class."""
    return name.rpartition(".")[2]


def is_keyword(name: object) -> bool:
    return name in KEYWORDS or is_class_keyword(name)


def check_keywords(given: Iterable[str], others: Iterable[str] = ()) -> None:
    """Raise for the first of `given` that is neither a scenario's nor among `others`."""
    checks.known_keywords((n for n in given if not is_class_keyword(n)), [*KEYWORDS, *others])


def merged(base: Keywords, keywords: Keywords) -> Keywords:
    """A new keyword replaces the ones of `base` that it could not stand beside."""
    for alternatives in ALTERNATIVES:
        if any(keywords.get(name) is not None for name in alternatives):
            base = {name: value for name, value in base.items() if name not in alternatives}
    if (traffic := keywords.get("traffic")) is not None:
        kept = TRAFFIC_KEYWORDS.get(traffic, ()) if isinstance(traffic, str) else ()
        unfit = {name for names in TRAFFIC_KEYWORDS.values() for name in names} - set(kept)
        base = {name: value for name, value in base.items() if name not in {*unfit, "duration"}}
    return base | keywords


def with_class_keywords(keywords: Keywords) -> Keywords:
    """`keywords`, with each such as `urgent.load` moved into `classes`.

    Where there are no classes yet, they make them.
    """
    plain = {name: value for name, value in keywords.items() if not is_class_keyword(name)}
    if len(plain) == len(keywords):
        return keywords
    classes = {} if plain.get("classes") is None else checked_classes(plain["classes"])
    changes: dict[str, Keywords] = {}
    for dotted in filter(is_class_keyword, keywords):
        name, _, keyword = dotted.rpartition(".")
        if classes:
            checks.one_of("class", name, classes)
        changes.setdefault(name, {})[keyword] = keywords[dotted]
    changed = {name: merged(classes.get(name, {}), own) for name, own in changes.items()}
    return plain | {"classes": classes | changed}
