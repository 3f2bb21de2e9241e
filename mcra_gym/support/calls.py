"""Names with arguments, such as `Fixed(p=0.5, replicas=1)`. They are parsed, never evaluated."""

import ast
import importlib
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

MAX_LENGTH = 2000

_NAME_THEN_BRACKET = re.compile(r"\s*([\w.:-]+)\s*(\(.*)", re.DOTALL)


class Call(NamedTuple):
    name: str
    positional: tuple[Any, ...]
    keywords: dict[str, Any]

    def __str__(self) -> str:
        named = (f"{name}={value!r}" for name, value in self.keywords.items())
        return f"{self.name}({', '.join([*map(repr, self.positional), *named])})"

    def arguments_for(self, factory: Callable[..., Any]) -> dict[str, Any]:
        """The arguments by name, or an error that names the one which `factory` does not take."""
        parameters = inspect.signature(factory).parameters.values()
        places = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        known = places + [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        takes = f" It takes {', '.join(known) or 'none'}."
        if len(self.positional) > len(places):
            raise InputError(f"{self} has too many arguments.{takes}")
        arguments = dict(zip(places, self.positional, strict=False))
        for name in self.keywords:
            if name in arguments:
                raise InputError(f"{self} gives {name} twice")
            if name not in known and all(p.kind is not p.VAR_KEYWORD for p in parameters):
                hint = checks.suggestion(name, known) or takes
                raise InputError(f"{self.name} has no argument {name!r}.{hint}")
        return arguments | self.keywords


def parse_call(text: str) -> Call | None:
    """None if `text` is not a name followed by a bracket."""
    if not (match := _NAME_THEN_BRACKET.fullmatch(text)):
        return None
    if len(text) > MAX_LENGTH:
        raise InputError(f"{match[1]} and its arguments must fit in {MAX_LENGTH:,} characters")
    try:
        call = ast.parse(f"name{match[2].rstrip()}", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        call = None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise InputError(f"cannot read {text!r}: write it like Fixed(p=0.5, replicas=1)")
    keywords = {}
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg in keywords:
            raise InputError(f"{text!r} must name {keyword.arg or 'each argument'} once")
        keywords[keyword.arg] = _literal(f"{keyword.arg} of {match[1]}", keyword.value)
    positional = tuple(_literal(f"an argument of {match[1]}", node) for node in call.args)
    return Call(match[1], positional, keywords)


def _literal(what: str, node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, RecursionError):
        raise InputError(
            f"{what} must be a literal, such as a number or a text in quotes, "
            f"got {ast.unparse(node)}"
        ) from None


def imported(name: str) -> Any:
    """What `module:attribute` names."""
    module_name, _, attribute = name.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot import {module_name!r} for {name}: {error!r}") from error
    if not hasattr(module, attribute):
        hint = checks.suggestion(
            attribute, (k for k, v in vars(module).items() if not inspect.ismodule(v))
        )
        raise InputError(f"module {module_name!r} has no {attribute!r}.{hint}")
    return getattr(module, attribute)
