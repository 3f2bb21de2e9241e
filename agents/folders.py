"""The layout of a training folder, and loading whatever a training leaves behind."""

from pathlib import Path
from typing import Any

from mcra_gym import storage
from mcra_gym.checks import InputError
from mcra_gym.control import Controller

from .models import ModelPolicy, load_model
from .network import Agent

FORMAT_VERSION = 1

RUN = "run.json"
MODEL = "model.zip"  # the best on the validation seed
CHECKPOINT = "checkpoint.zip"  # the latest
AGENT = "agent.json"


def read_run(folder: Path) -> dict[str, Any]:
    if not (folder / RUN).exists():
        if seeds := seed_folders(folder):
            raise InputError(f"{folder} holds several training seeds: pick one, such as {seeds[0]}")
        raise InputError(f"{folder} is not a training folder: it has no {RUN}")
    keys = ("recipe", "seed", "all_seeds", "versions", "max_channels")
    return storage.read_document(folder / RUN, "training", FORMAT_VERSION, keys)


def seed_folders(folder: Path) -> list[Path]:
    """The runs of a training with several seeds."""
    runs = [run.parent for run in folder.glob(f"seed-*/{RUN}")]
    return sorted(runs, key=lambda run: (len(run.name), run.name))


def _agent_file(path: Path) -> Path:
    """The file that holds the policy of `path`. Plain weights come before pickles."""
    if not path.is_dir():
        return path.with_suffix(".json") if path.suffix.lower() == ".npz" else path
    read_run(path)
    for name in (AGENT, MODEL):
        if (path / name).exists():
            return path / name
    raise InputError(f"the training in {path} has saved no model yet: resume it")


def load_agent(path: str | Path) -> Controller:
    """Load a training folder, an agent's `.json`, or an SB3 `.zip` (which runs code)."""
    file = _agent_file(Path(path))
    return ModelPolicy(load_model(file)) if file.suffix.lower() == ".zip" else Agent(file)
