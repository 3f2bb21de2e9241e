"""Stable-Baselines3 models as controllers."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym import checks
from mcra_gym.checks import InputError
from mcra_gym.control import Setting
from mcra_gym.envs.observations import mode_of_space
from mcra_gym.policy import EnvPolicy

# Where a saved model's policy class lives: the algorithm that can load it.
_LOADERS = {
    "stable_baselines3.common.policies": ("stable_baselines3", "PPO"),
    "stable_baselines3.sac.policies": ("stable_baselines3", "SAC"),
    "stable_baselines3.td3.policies": ("stable_baselines3", "TD3"),
    "stable_baselines3.dqn.policies": ("stable_baselines3", "DQN"),
    "sb3_contrib.common.recurrent.policies": ("sb3_contrib", "RecurrentPPO"),
}


class ModelPolicy(EnvPolicy):
    """An SB3 model's deterministic policy. The modes are told from the model's spaces."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._normalizer = getattr(model, "get_vec_normalize_env", lambda: None)()
        trained_spaces = model.observation_space, model.action_space
        obs_mode, action_mode = mode_of_space(trained_spaces[0]), _action_mode(trained_spaces[1])
        super().__init__(self._predict, obs_mode, action_mode, trained_spaces)

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._memory = None

    def fingerprint(self) -> bytes:
        """What decides its actions, for a benchmark to tell whether stored results still apply."""
        arrays = [value.cpu().numpy() for value in self.model.policy.state_dict().values()]
        if self._normalizer and self._normalizer.norm_obs:
            arrays += [self._normalizer.obs_rms.mean, self._normalizer.obs_rms.var]
        return b"".join(array.tobytes() for array in arrays)

    def __getstate__(self) -> dict[str, Any]:
        """A model holds its environment and open log files, so it travels as SB3 saves it."""
        saved = io.BytesIO()
        self.model.save(saved)
        return {"class": type(self.model), "zip": saved.getvalue(), "normalizer": self._normalizer}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ModelPolicy.__init__(self, state["class"].load(io.BytesIO(state["zip"]), device="cpu"))
        self._normalizer = state["normalizer"]

    def _predict(self, observations: NDArray[np.float32]) -> Any:
        if self._normalizer:
            observations = self._normalizer.normalize_obs(observations)
        actions, self._memory = self.model.predict(observations, self._memory, deterministic=True)
        return actions


def load_model(path: Path) -> Any:
    """Load an SB3 `.zip`. It holds pickles, so this runs whatever code its author put there."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        home = data["policy_class"]["__module__"]
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a Stable-Baselines3 model, or is damaged: {error}"
        ) from error
    if home not in _LOADERS:
        raise InputError(f"{path} has a policy from {home}: load it yourself and pass the model")
    module, name = _LOADERS[home]
    if name == "PPO" and "clip_range" not in data:
        name = "A2C"
    algorithm = getattr(checks.optional_module(module, "train"), name)
    try:
        return algorithm.load(path, device="cpu")
    except Exception as error:
        raise InputError(f"cannot load the model {path}: {error!r}") from error


def _action_mode(space: spaces.Space[Any]) -> str:
    if isinstance(space, spaces.Discrete):
        return "discrete"
    if isinstance(space, spaces.Box) and space.shape == (2,):
        return "normalized" if space.low[0] < 0 else "literal"
    raise InputError(f"no action_mode has the space {space}")
