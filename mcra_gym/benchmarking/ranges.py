"""The arguments that `tune` searches, as a unit cube."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mcra_gym.control import Range, Setting
from mcra_gym.control.calls import Call
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

MAX_ARGUMENTS = 8

_RIM = 0.06  # of each side of the cube stands for the end of the range, often the best value
_DIGITS = 4  # few enough to print, so that the printed values are the ones that were scored


class Axis(NamedTuple):
    name: str
    span: Range | None
    is_whole: bool
    choices: tuple[Any, ...]

    def value(self, place: float, others: Mapping[str, Any]) -> Any:
        if self.span is None:
            return self.choices[min(int(place * len(self.choices)), len(self.choices) - 1)]
        low, high, log, times = self.span
        share = min(max((place - _RIM) / (1 - 2 * _RIM), 0), 1)
        value = low * (high / low) ** share if log else low + (high - low) * share
        if self.is_whole:
            return round(value)
        value = min(max(float(f"{value:.{_DIGITS}g}"), float(low)), float(high))
        return float(f"{value * others[times]:.{_DIGITS}g}") if times else value


class Space:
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
        checks.whole_number("the number of tuned arguments", len(spans), 1, MAX_ARGUMENTS)
        axes = [_axis(n, span, parameters.get(n)) for n, span in spans.items()]
        self.axes = sorted(axes, key=lambda axis: bool(axis.span and axis.span.times))
        self._check_axes()

    def values(self, point: Sequence[float]) -> dict[str, Any]:
        values = dict(self.given)
        for axis, place in zip(self.axes, point, strict=True):
            values[axis.name] = axis.value(float(place), self.defaults | values)
        return values

    def default_values(self) -> dict[str, Any] | None:
        """The factory's own defaults, unless the caller's ranges rule them out."""
        names = [axis.name for axis in self.axes]
        if self._is_narrowed or not self.defaults.keys() >= set(names):
            return None
        return self.given | {name: self.defaults[name] for name in names}

    def refusal(self, values: dict[str, Any]) -> Exception | None:
        try:
            controller = self.factory(**values)
            if hasattr(controller, "reset"):
                controller.reset(self.setting, 1)
        except (TypeError, ValueError) as error:
            return error
        return None

    def _check_axes(self) -> None:
        """Arguments may limit each other, but each end of a range must be valid somewhere."""
        plain = [a.name for a in self.axes if not (a.span and a.span.times)]
        for axis in self.axes:
            if axis.span and axis.span.times not in (None, *plain, *self.given, *self.defaults):
                raise InputError(f"the range of {axis.name} is times the unknown {axis.span.times}")
        for axis in self.axes:
            for end in (0, 1):
                points = ([end if a is axis else rest for a in self.axes] for rest in (0.5, 0, 1))
                errors = [self.refusal(self.values(point)) for point in points]
                if all(errors):
                    raise InputError(
                        f"{self.name} refuses an end of the range of {axis.name}: {errors[0]}"
                    )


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


def _axis(name: str, span: Any, parameter: inspect.Parameter | None) -> Axis:
    entries = span.tolist() if hasattr(span, "tolist") else span
    if not isinstance(entries, tuple | list) or len(entries) == 0:
        raise InputError(f"the range of {name} must be (low, high) or choices, got {span!r}")
    is_pair = len(entries) == 2 and all(_is_number(entry) for entry in entries)
    if not (is_pair or isinstance(span, Range)):
        return Axis(name, None, False, tuple(entries))
    span = Range(*entries)
    low, high = (checks.real_number(f"the range of {name}", end, -1e15, 1e15) for end in span[:2])
    if low >= high:
        raise InputError(f"the range of {name} must have low < high, got ({low:g}, {high:g})")
    if span.log and low * high <= 0:
        raise InputError(f"the range of {name} is logarithmic, so it cannot reach zero")
    is_real = parameter is not None and (
        isinstance(parameter.default, float) or parameter.annotation in (float, "float")
    )
    is_whole = all(isinstance(end, numbers.Integral) for end in span[:2])
    return Axis(name, span, is_whole and not is_real and not span.times, ())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
