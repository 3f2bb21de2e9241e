"""Opens the `.zip` of a Stable-Baselines3 model."""

import json
import zipfile
from pathlib import Path
from typing import IO, Any

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import borrowed_generators

# Where a saved model's policy class lives: the algorithm that can load it.
_LOADERS = {
    "stable_baselines3.common.policies": "PPO",
    "stable_baselines3.sac.policies": "SAC",
    "stable_baselines3.td3.policies": "TD3",
    "stable_baselines3.dqn.policies": "DQN",
    "sb3_contrib.ars.policies": "ARS",
    "sb3_contrib.common.maskable.policies": "MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "RecurrentPPO",
    "sb3_contrib.crossq.policies": "CrossQ",
    "sb3_contrib.qrdqn.policies": "QRDQN",
    "sb3_contrib.tqc.policies": "TQC",
}


def load_model(path: str | Path) -> Any:
    """Load an SB3 `.zip`. It holds pickles, so this runs whatever code its author put there."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        saved_class = json.dumps({"policy_class": data["policy_class"]})
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a Stable-Baselines3 model as model.save writes it, or is damaged: "
            f"{error}"
        ) from error
    with borrowed_generators():
        saving = checks.optional_module("stable_baselines3.common.save_util", "train")
        try:
            algorithm = _algorithm(saving.json_to_data(saved_class)["policy_class"], data)
            model = restore_model(algorithm, Path(path))
        except Exception as error:
            raise InputError(
                f"cannot load the model {path}: {error!r}. If it is whole, load it yourself "
                "and pass the model"
            ) from error
    model.seed = data.get("seed")
    return model


def restore_model(algorithm: Any, file: Path | IO[bytes]) -> Any:
    with borrowed_generators():  # a new network draws its first weights
        return algorithm.load(file, device="cpu", seed=None)  # a seed would reach the GPUs too


def _algorithm(policy_class: type, data: dict[str, Any]) -> Any:
    module = next(kind.__module__ for kind in policy_class.__mro__ if kind.__module__ in _LOADERS)
    package, name = module.partition(".")[0], _LOADERS[module]
    if name == "PPO" and "cg_max_steps" in data:
        package, name = "sb3_contrib", "TRPO"
    elif name == "PPO" and "clip_range" not in data:
        name = "A2C"
    return getattr(checks.optional_module(package, "train"), name)
