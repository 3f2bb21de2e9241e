"""The layout of a training folder, and loading whatever a training leaves behind."""

import os
import zipfile
from pathlib import Path
from typing import Any, cast

from mcra_gym.control import Controller
from mcra_gym.support import lazy, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.waiting import waiting

from .network import RECURRENT, Agent, read_description
from .recurrent import RecurrentAgent

FORMAT_VERSION = 2  # whose recipes may have a receiver, and say where it came from

RUN = "run.json"
MODEL = "model.zip"  # the best on the validation seed
CHECKPOINT = "checkpoint.zip"  # the latest
AGENT = "agent.json"
LEARNER = "learner.pkl"  # the checkpoint of a learner that is not SB3's, which has no MODEL
FILES = (RUN, MODEL, CHECKPOINT, LEARNER, AGENT, "agent.npz", "curve.csv", "curve.png")
LEARNER_LOCK = ".learner.lock"  # a learner on a cluster can outlive the command that began it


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


def locate(source: str | os.PathLike[str]) -> Path:
    """`source`, or its `.zip`: model.save adds that, and often to the name of a folder of logs."""
    path, archive = Path(source), Path(f"{Path(source)}.zip")
    is_whole = path.is_file() or (path / RUN).exists() or seed_folders(path)
    return archive if not is_whole and archive.is_file() else path


def _policy_file(path: Path) -> Path:
    """The file that holds the policy of `path`. Plain weights come before pickles."""
    if not path.is_dir():
        if path.suffix.lower() == ".onnx":
            raise InputError(f"{path} is for other programs: pass the agent file or its folder")
        if path.suffix.lower() in (".pkl", ".pt", ".pth"):
            raise InputError(
                f"{path} is not a whole model: pass the .zip that model.save writes, or load "
                "this yourself and pass the policy, or mcra_gym.EnvPolicy(function)"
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
        path: a training folder, an agent's `.json`, or an SB3 `.zip` (which runs code).

    Examples:
        >>> from mcra_gym.agents.shipped import WEIGHTS
        >>> mcra_gym.agents.load_agent(WEIGHTS / "ppo-anywhere.json").obs_mode
        'system'
    """
    file = _policy_file(locate(path))
    # model.save adds no .zip to a name with a dot, such as ppo_0.5.
    is_model = file.suffix.lower() == ".zip" or zipfile.is_zipfile(file)
    return cast(Controller, lazy.loader("model")(file)) if is_model else open_agent_file(file)


def open_agent_file(path: Path) -> Agent | RecurrentAgent:
    return RecurrentAgent(path) if read_description(path)["network"] == RECURRENT else Agent(path)
