"""The arguments that `tune` searches. Each is one coordinate of a unit cube."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

from mcra_gym.control import Range, Setting
from mcra_gym.support import checks
from mcra_gym.support.calls import Call
from mcra_gym.support.checks import InputError

MAX_ARGUMENTS = 12

# The best value is often an end of its range, so this much at each end of a coordinate maps to it.
_MARGIN = 0.06
_DIGITS = 4  # few enough to print, so that the printed values are the ones that were scored


class Argument(NamedTuple):
    """One tuned argument, with either a `span` or a list of `choices`."""

    name: str
    span: Range | None
    is_whole: bool
    choices: tuple[Any, ...]

    @property
    def is_constant(self) -> bool:
        """Whether it has only one value, as `replicas` has on one channel."""
        return self.span[0] == self.span[1] if self.span else len(self.choices) == 1

    def value(self, place: float, others: Mapping[str, Any]) -> Any:
        if self.span is None:
            return self.choices[min(int(place * len(self.choices)), len(self.choices) - 1)]
        low, high, log, times = self.span
        share = min(max((place - _MARGIN) / (1 - 2 * _MARGIN), 0), 1)
        value = low * (high / low) ** share if log else low + (high - low) * share
        if self.is_whole:
            return round(value)
        value = min(max(float(f"{value:.{_DIGITS}g}"), float(low)), float(high))
        return float(f"{value * others[times]:.{_DIGITS}g}") if times else value


class SearchSpace:
    """The arguments of `factory` that have a range and are not among the `given` ones."""

    def __init__(
        self,
        name: str,
        factory: Callable[..., Any],
        given: dict[str, Any],
        ranges: Mapping[str, Any] | None,
        setting: Setting,
    ) -> None:
        self.name, self.factory, self.given, self.setting = name, factory, given, setting
        parameters = inspect.signature(factory).parameters
        self.defaults = {n: p.default for n, p in parameters.items() if p.default is not p.empty}
        chosen = _as_mapping("ranges", {} if ranges is None else ranges)
        self._is_narrowed = bool(chosen)
        if both := chosen.keys() & given.keys():
            raise InputError(f"{min(both)} has both a value and a range: give one")
        spans = {n: s for n, s in _declared(factory, setting).items() if n not in given} | chosen
        Call(name, (), spans).arguments_for(factory)
        if not spans:
            raise InputError(
                f"{name} has nothing to tune: give the class an attribute `ranges`, or pass "
                "ranges={'name': (low, high)} (--range on the command line)"
            )
        self._laws = {n: _support(n, s) for n, s in spans.items() if isinstance(s, Set)}
        for law, members in self._laws.items():
            del spans[law]
            spans |= {f"{law}[{member}]": Range(0.0, 1.0) for member in members[:-1]}
        self._dicts = {n: list(s) for n, s in spans.items() if isinstance(s, Mapping)}
        for whole in self._dicts:
            spans |= {f"{whole}[{key!r}]": span for key, span in spans.pop(whole).items()}
        checks.whole_number("the number of tuned arguments", len(spans), 1, MAX_ARGUMENTS)
        arguments = [_argument(n, span, parameters.get(n)) for n, span in spans.items()]
        self._arguments = sorted(
            arguments, key=lambda argument: bool(argument.span and argument.span.times)
        )
        self.searched = [each for each in self._arguments if not each.is_constant]
        self._check_ranges()

    def values(self, point: Sequence[float]) -> dict[str, Any]:
        values = dict(self.given)
        places = {each.name: place for each, place in zip(self.searched, point, strict=True)}
        for argument in self._arguments:
            place = float(places.get(argument.name, 0))
            values[argument.name] = argument.value(place, self.defaults | values)
        for law, members in self._laws.items():
            values[law] = _law(members, [values.pop(f"{law}[{each}]") for each in members[:-1]])
        for whole, keys in self._dicts.items():
            values[whole] = {key: values.pop(f"{whole}[{key!r}]") for key in keys}
        return values

    def default_values(self) -> dict[str, Any] | None:
        """The factory's own defaults, unless the caller's ranges rule them out."""
        names = [argument.name for argument in self._arguments]
        names = [
            *self._dicts,
            *(name for name in names if name.partition("[")[0] not in self._dicts),
        ]
        if self._is_narrowed or not self.defaults.keys() >= set(names):
            return None
        return self.given | {name: self.defaults[name] for name in names}

    def special_case(self) -> "SearchSpace | None":
        """A part of the space that the factory wants searched on its own, if it has one."""
        declare = getattr(self.factory, "__dict__", {}).get("_special_case")
        held = declare(self.setting) if declare and not self._is_narrowed else {}
        names = {argument.name for argument in self.searched}
        if not names & held.keys() or names <= held.keys():
            return None
        return SearchSpace(self.name, self.factory, held | self.given, None, self.setting)

    def refusal(self, values: dict[str, Any]) -> Exception | None:
        """The error with which the controller refuses these values, if it does."""
        try:
            controller = self.factory(**values)
            if hasattr(controller, "reset"):
                controller.reset(self.setting, 1)
        except (TypeError, ValueError) as error:
            return error
        return None

    def _check_ranges(self) -> None:
        """Arguments may limit each other, but each end of a range must be valid somewhere."""
        absolute = [a.name for a in self._arguments if not (a.span and a.span.times)]
        for argument in self._arguments:
            if argument.span and argument.span.times not in (
                None,
                *absolute,
                *self.given,
                *self.defaults,
            ):
                raise InputError(
                    f"the range of {argument.name} is times the unknown {argument.span.times}"
                )
        for argument in self._arguments:
            for end in (0, 1):
                points = (
                    [end if a is argument else rest for a in self.searched] for rest in (0.5, 0, 1)
                )
                errors = [self.refusal(self.values(point)) for point in points]
                if all(errors):
                    raise InputError(
                        f"{self.name} refuses an end of the range of {argument.name}: {errors[0]}"
                    )


def _support(name: str, members: Set[Any]) -> list[int]:
    if len(members) < 2:
        raise InputError(f"a law for {name} needs at least two values, got {members!r}")
    return sorted(checks.whole_number(f"each value of a law for {name}", k, 1) for k in members)


def _law(members: list[int], shares: list[float]) -> dict[int, float]:
    """Each member takes its share of the chance that is left, and the last takes the rest."""
    law, left = {}, 1.0
    for member, share in zip(members, [*shares, 1.0], strict=True):
        law[member] = round(left * share, _DIGITS)
        left = round(left - law[member], _DIGITS)
    return {member: chance for member, chance in law.items() if chance > 0}


def _declared(factory: Callable[..., Any], setting: Setting) -> dict[str, Any]:
    """A subclass that takes fewer arguments than its parent inherits only their ranges."""
    declared = getattr(factory, "ranges", {})
    if callable(declared):
        if list(inspect.signature(declared).parameters)[:1] == ["self"]:
            raise InputError("ranges(setting) must be a static method or a class method")
        declared = declared(setting)
    spans, parameters = _as_mapping("ranges", declared), inspect.signature(factory).parameters
    if "ranges" in vars(factory) or any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return spans
    return {name: span for name, span in spans.items() if name in parameters}


def _as_mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map each argument's name to its range, got {value!r}")
    return {str(key): item for key, item in value.items()}


def _argument(name: str, span: Any, parameter: inspect.Parameter | None) -> Argument:
    entries = span.tolist() if hasattr(span, "tolist") else span
    if not isinstance(entries, tuple | list) or len(entries) == 0:
        raise InputError(f"the range of {name} must be (low, high) or choices, got {span!r}")
    is_pair = len(entries) == 2 and all(_is_number(entry) for entry in entries)
    if not (is_pair or isinstance(span, Range)):
        return Argument(name, None, False, tuple(entries))
    span = Range(*entries)
    low, high = (checks.real_number(f"the range of {name}", end, -1e15, 1e15) for end in span[:2])
    if low > high:
        raise InputError(
            f"the range of {name} must have low < high or one value, got ({low:g}, {high:g})"
        )
    if span.log and low * high <= 0:
        raise InputError(f"the range of {name} is logarithmic, so it cannot reach zero")
    is_real = parameter is not None and (
        isinstance(parameter.default, float) or parameter.annotation in (float, "float")
    )
    is_whole = all(isinstance(end, numbers.Integral) for end in span[:2])
    return Argument(name, span, is_whole and not is_real and not span.times, ())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
