"""What the commands read: the system of a training folder, and files that they must not replace."""

import contextlib
import importlib.util
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import mcra_gym
from mcra_gym.cli.options import SWITCH, scenario_keywords
from mcra_gym.scenario.options import KEYWORDS

OVERWRITE: dict[str, Any] = {"help": "replace files that exist, but never an input", **SWITCH}
_INPUT_FLAGS = ("trace", "recipe", "receiver", "reference", "normalizer")


def system_keywords(controllers: Any, options: dict[str, Any]) -> dict[str, Any]:
    """`scenario_keywords`, with a log fitted to the channels that a training folder brings."""
    from mcra_gym.control.trained_system import system_for

    if "trace" in options:
        given = scenario_keywords({name: options[name] for name in KEYWORDS if name in options})
        system = system_for(controllers, options.get("scenario"), {"traffic": "poisson"} | given)
        options = options | {"scenario": system}
    return scenario_keywords(options)


def input_files(sources: Iterable[Any], options: dict[str, Any]) -> Iterator[Path]:
    """The files behind a command's controllers or folders, and behind the flags in `options`."""
    for given in (*sources, *map(options.get, _INPUT_FLAGS)):
        for source in given if isinstance(given, list) else [given]:
            if isinstance(source, str):
                yield from _files_behind(source)


def _files_behind(source: str) -> Iterator[Path]:
    """Those that do not exist do no harm."""
    from mcra_gym.benchmarking.store import REPORTS, SETTINGS

    yield (path := Path(source))
    if path.suffix.lower() in (".json", ".npz"):  # an agent is both
        yield from (path.with_suffix(".json"), path.with_suffix(".npz"))
    if os.path.isdir(path):  # noqa: PTH112  (never raises)
        for folder in (path, *path.glob("seed-*/")):
            yield from (folder / name for name in mcra_gym.agents.folders.FILES)
        yield from (path / name for name in (SETTINGS, *REPORTS))
        yield from (*path.glob("jobs/*.json"), *path.glob("cells/*.json"))
    elif ":" in (name := source.partition("(")[0]):
        with contextlib.suppress(Exception):  # loading it will say what is wrong
            spec = importlib.util.find_spec(name.partition(":")[0].strip())
            if spec and spec.origin:
                yield Path(spec.origin)
