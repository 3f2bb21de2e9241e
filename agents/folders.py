"""The layout of a training folder, and loading whatever a training leaves behind.

A file is read as what its name says, so only a path that ends in `.zip` can run code.
"""

import zipfile
from pathlib import Path
from typing import Any, cast

from mcra_gym.control import Controller
from mcra_gym.control.trained_system import FORMAT_VERSION, RUN
from mcra_gym.support import lazy, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.waiting import waiting

from .network import FEED_FORWARD, RECURRENT, UNIVERSAL, Agent, read_description
from .recurrent import RecurrentAgent
from .universal import UniversalAgent

MODEL = "model.zip"  # the best on the validation seed
CHECKPOINT = "checkpoint.zip"  # the latest
AGENT = "agent.json"
LEARNER = "learner.pkl"  # the checkpoint of a learner that is not SB3's, which has no MODEL
FILES = (RUN, MODEL, CHECKPOINT, LEARNER, AGENT, "agent.npz", "curve.csv", "curve.png")
LEARNER_LOCK = ".learner.lock"  # a learner on a cluster can outlive the command that began it

AgentFile = Agent | RecurrentAgent | UniversalAgent
_AGENTS: dict[str, type[AgentFile]] = {
    FEED_FORWARD: Agent,
    RECURRENT: RecurrentAgent,
    UNIVERSAL: UniversalAgent,
}


def read_run(folder: Path) -> dict[str, Any]:
    if not (folder / RUN).exists():
        if seeds := seed_folders(folder):
            raise InputError(f"{folder} holds several training seeds: pick one, such as {seeds[0]}")
        models = sorted(folder.glob("*.zip"))
        hint = f". For a model in it, name the file, such as {models[0]}" if models else ""
        raise InputError(f"{folder} is not a training folder: it has no {RUN}{hint}")
    keys = ("recipe", "seed", "all_seeds", "versions", "max_channels")
    return storage.read_document(folder / RUN, "training", FORMAT_VERSION, keys)


def seed_folders(folder: Path) -> list[Path]:
    """The runs of a training with several seeds.

    Args:
        folder: the `out` of `train`.

    Examples:
        >>> mcra_gym.agents.seed_folders(Path("runs/spread"))  # doctest: +SKIP
    """
    runs = [run.parent for run in folder.glob(f"seed-*/{RUN}")]
    return sorted(runs, key=lambda run: (len(run.name), run.name))


def is_model_file(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and not path.is_dir()


def run_of_model(path: Path) -> dict[str, Any] | None:
    """The `run.json` of the training that wrote this `.zip`, if one did."""
    is_ours = path.name in (MODEL, CHECKPOINT) and (path.parent / RUN).exists()
    return read_run(path.parent) if is_ours else None


def check_model_file(path: Path, has_env: bool) -> None:
    """Refuse a path that may not be loaded as an SB3 model, or whose environment is unknown."""
    if not is_model_file(path):
        raise InputError(
            f"{path} is not named as a model: loading one runs code, so its path must end in .zip"
        )
    if not path.is_file():
        raise InputError(f"no such model file: {path}")
    if not has_env and run_of_model(path) is None:
        raise InputError(
            f"{path} does not record the environment of its training. On the command line, add "
            "--env ID with the id that it was trained on, or --env devices for a model of devices. "
            f"In Python, pass mcra_gym.agents.ModelPolicy({str(path)!r}, env), with env made and "
            "wrapped as in training"
        )


def policy_file(path: Path) -> Path:
    """The file that holds the policy of `path`."""
    if not path.is_dir():
        if path.suffix.lower() == ".onnx":
            raise InputError(f"{path} is for other programs: pass the agent file or its folder")
        if path.suffix.lower() in (".pkl", ".pt", ".pth"):
            raise InputError(
                f"{path} is not a whole model: pass the .zip that model.save writes, or load "
                "this yourself and pass mcra_gym.agents.WrappedPolicy(function, env)"
            )
        return path.with_suffix(".json") if path.suffix.lower() == ".npz" else path
    read_run(path)
    for name in (AGENT, MODEL):
        if (path / name).exists():
            return path / name
    raise InputError(f"the training in {path} has saved no model yet: resume it")


@waiting("loading the agent")
def load_agent(path: str | Path) -> Controller:
    """A trained agent, as a controller.

    Args:
        path: a training folder, an agent's `.json`, or a training's `.zip` (which runs code).

    Examples:
        >>> from mcra_gym.agents.shipped import WEIGHTS
        >>> mcra_gym.agents.load_agent(WEIGHTS / "ppo-anywhere.json").obs_mode
        'system'
    """
    file = policy_file(Path(path))
    if not is_model_file(file):
        return open_agent_file(file)
    return cast(Controller, lazy.loader("model")(file))


def open_agent_file(path: Path) -> AgentFile:
    if zipfile.is_zipfile(path):
        raise InputError(
            f"{path} is not JSON but a zip archive. If it is an SB3 model that you trust, give it "
            "a name that ends in .zip: loading it runs code"
        )
    return _AGENTS[read_description(path)["network"]](path)
