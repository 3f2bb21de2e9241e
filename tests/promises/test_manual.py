"""The manual's examples and the notebooks run as they stand."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from trainings import TINY_FLAGS

from mcra_gym.benchmarking import SUITES
from mcra_gym.cli import build_parser, main
from mcra_gym.control.loading import controller_names, known_names
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.modes.rewards import REWARD_MODES
from mcra_gym.registration import ENVIRONMENTS
from mcra_gym.scenario import NAMED_SCENARIOS
from mcra_gym.scenario.random_systems import LAWS
from mcra_gym.traces import EXAMPLE_TRACE

ROOT = Path(__file__).parents[2]
PAGES = [*(ROOT / f"{name}.md" for name in ("README", "CONTRIBUTING", "CHANGELOG"))]
PAGES += sorted(ROOT.glob("docs/*.md"))
OWN_PAGES = [page for page in PAGES if page.name != "outside-tools.md"]  # see tests/outside
SMALL_BUDGETS = {
    "benchmark": ["--slots", "1000", "--workers", "1"],
    "tune": ["--effort", "0.01"],
    "reproduce": ["--slots", "1000", "--workers", "1"],
    "train": [*TINY_FLAGS[2:], "--workers", "1"],
}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


def commands(page):
    lines = "\n".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.split()[:1] == ["mcra"]]


def pages_with(find):
    return pytest.mark.parametrize("page", list(filter(find, OWN_PAGES)), ids=lambda p: p.name)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pages_with(lambda page: blocks(page, "python"))
@pytest.mark.slow
def test_python_examples_run(page):
    code = "\n".join(blocks(page, "python"))
    signs = {"stable_baselines3": "stable_baselines3", "moviepy": "RecordVideo"}
    for needed, sign in (signs | {"onnxruntime": "onnxruntime"}).items():
        if sign in code:
            pytest.importorskip(needed)
    exec(compile(code, page.name, "exec"), {"__name__": "example"})


@pytest.mark.slow
@pages_with(commands)
def test_commands_run_on_a_small_budget(page):
    shutil.copy(EXAMPLE_TRACE, "log.csv")
    for arguments in commands(page):
        build_parser().parse_args(arguments)
        # The results take an hour, and the cluster has a test of its own.
        if page.name == "results.md" or "--cluster" in arguments:
            continue
        if arguments[0] in ("train", "export"):
            pytest.importorskip("stable_baselines3")
        assert main([*arguments, *SMALL_BUDGETS.get(arguments[0], [])]) == 0, arguments


def test_the_table_of_keywords_is_the_declared_one(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    (table,) = runpy.run_path(str(ROOT / "docs" / "measure.py"))["options"]()
    assert table.markdown() in (ROOT / "docs" / "scenarios.md").read_text("utf-8")


def test_every_id_scenario_suite_and_mode_is_in_its_reference():
    references = {
        "environment.md": [*ENVIRONMENTS, *OBS_MODES, *ACTION_MODES, *LAWS],
        "environment.md devices.md": REWARD_MODES,
        "scenarios.md procedure.md physics.md controls.md classes.md": NAMED_SCENARIOS,
        "benchmarking.md devices.md": SUITES,
        "controllers.md": controller_names(),
        "controllers.md devices.md": known_names(),
    }
    for pages, names in references.items():
        text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages.split())
        assert not [name for name in names if f"`{name}`" not in text], pages


def test_the_example_recipe_is_valid():
    from mcra_gym.agents.training.recipes import make_recipe

    (text,) = blocks(ROOT / "docs" / "training.md", "toml")
    Path("mine.toml").write_text(text)
    assert make_recipe("ppo", "mine.toml").scenario().feedback_delay == 8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_a_notebook_has_its_outputs_and_runs(path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.execute(notebook, cwd=".", timeout=600)
