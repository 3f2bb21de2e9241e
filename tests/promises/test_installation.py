"""The package as users get it: built, installed elsewhere, and used outside the checkout."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = ("mcra_gym", "baselines", "agents")


def run(*command, **options):
    finished = subprocess.run(command, capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def loaded_modules(code):
    return set(run(sys.executable, "-c", f"{code}; import sys; print(*sys.modules)").split())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder into which pip has built and installed a git repository of the sources."""
    if not shutil.which("git"):
        pytest.skip("needs git")
    repository, site = tmp_path_factory.mktemp("repository"), tmp_path_factory.mktemp("site")
    for name in (*SOURCES, "tests"):
        shutil.copytree(ROOT / name, repository / name, ignore=shutil.ignore_patterns("__py*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, repository)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for action in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Sources"]):
        run(*git, *action)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile"]
    run(*install, "--target", site, f"git+{repository.as_uri()}")
    return site


def test_importing_loads_nothing_heavy():
    assert not loaded_modules("import mcra_gym") & {"torch", "matplotlib", "numba", "scipy", "PIL"}


def test_the_shipped_agent_runs_without_torch():
    modules = loaded_modules("import mcra_gym; mcra_gym.evaluate('PPO', slots=100)")
    assert not modules & {"torch", "stable_baselines3"}


@pytest.mark.slow
def test_the_install_is_one_package_with_every_source_file(site):
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {
        "bin",
        "mcra_gym",
    }
    for source in SOURCES:
        home = site / "mcra_gym" / source.removeprefix("mcra_gym")
        for path in (ROOT / source).rglob("*.*"):
            if "__pycache__" not in path.parts and not path.name.startswith("."):
                assert (home / path.relative_to(ROOT / source)).exists()


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(site, tmp_path):
    # Permissions do not stop root, but a file in the place of each cache folder stops everyone.
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    settings |= {"PYTHONPATH": str(site), "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    code = """if True:
        import json, gymnasium, mcra_gym, mcra_gym.baselines
        result = mcra_gym.evaluate("PPO", slots=10_000)
        print(json.dumps([mcra_gym.baselines.__file__, result.stable]))"""
    path, stable = json.loads(run(sys.executable, "-c", code, cwd=tmp_path, env=settings))
    assert Path(path).is_relative_to(site)
    assert stable
    assert not list(site.rglob("*.nbc"))


@pytest.mark.parametrize(
    "name",
    """mcra_gym .agents .agents.training .baselines .benchmarking .cli .control .envs .evaluation
    .rendering .scenario .theory .traces""".split(),  # noqa: SIM905
)
def test_a_public_package_has_the_names_that_it_lists(name):
    if name.startswith(".agents"):
        pytest.importorskip("stable_baselines3")
    package = importlib.import_module(name, "mcra_gym")
    assert [getattr(package, each) for each in package.__all__]
