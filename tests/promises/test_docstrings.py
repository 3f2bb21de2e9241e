"""The API reference lists every public name, and each function's example runs as it stands."""

import doctest
import importlib.util
import inspect
import pkgutil
import re
from pathlib import Path

import gymnasium
import pytest

import mcra_gym
from mcra_gym import theory

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
PATHS = re.findall(r"(?m)^::: (.*)", PAGE)
HAS_TRAINING = importlib.util.find_spec("stable_baselines3") is not None
ENTRIES = [pkgutil.resolve_name(p) for p in PATHS if HAS_TRAINING or ".training." not in p]
FUNCTIONS = pytest.mark.parametrize(
    "function", [e for e in ENTRIES if not inspect.isclass(e)], ids=lambda f: f.__name__
)


@pytest.mark.parametrize(
    "package", [mcra_gym, theory, mcra_gym.receivers, mcra_gym.agents, mcra_gym.baselines]
)
def test_every_public_name_is_listed(package):
    assert set(package.__all__) - {path.rpartition(".")[2] for path in PATHS} <= {
        "receivers",
        "theory",
    }


@FUNCTIONS
def test_every_argument_is_explained(function):
    section = inspect.getdoc(function).partition("\nArgs:\n")[2].partition("\n\n")[0]
    assert re.findall(r"(?m)^    \**(\w+):", section) == [*inspect.signature(function).parameters]


@FUNCTIONS
def test_the_example_gives_what_it_shows(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"gymnasium": gymnasium, "mcra_gym": mcra_gym, "theory": theory}
    example = doctest.DocTestParser().get_doctest(function.__doc__, names, "", None, 0)
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0
