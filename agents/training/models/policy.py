"""Stable-Baselines3 models as controllers."""

import gc
import hashlib
import io
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.control.loading import model_behind
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

from . import evidence
from .archives import load_model, restore_model
from .normalizers import missing_normalizer, set_normalizer
from .retraining import check_action_mode, has_trained_in_its_env
from .wrappers import WrapperWarning, Wrapping, read_wrapping, spaces_of


class ModelPolicy(EnvPolicy):
    """An SB3 model's deterministic policy, behind the wrappers that it was trained behind.

    `model` is a model, its policy or its `.zip`. `env` is the wrapped environment of its training,
    by default the one that the model holds. `normalizer` is a `VecNormalize` that lay around that,
    or the file that it saved, or False to state that no statistics apply.
    """

    def __init__(self, model: Any, env: Any = None, *, normalizer: Any = None) -> None:
        path = None
        if isinstance(model, str | os.PathLike):
            path = Path(model if Path(model).is_file() else f"{os.fspath(model)}.zip")
            if not path.is_file():
                raise InputError(f"no such model file: {model}")
            model = load_model(path)
        elif (model := model_behind(given := model)) is None:
            raise InputError(
                f"expected an SB3 model, its policy or its .zip, got {given!r}. "
                "A function goes in mcra_gym.agents.WrappedPolicy"
            )
        trainer = _model_of_policy(model)
        is_last_env_known = env is not None or has_trained_in_its_env(trainer)
        if env is None and hasattr(trainer, "get_env"):
            env = trainer.get_env()
        wrapping = Wrapping(spaces_of(model)) if env is None else read_wrapping(env)
        if env is not None and spaces_of(env) != spaces_of(model):
            raise InputError(
                f"the model has the spaces {spaces_of(model)}, and env has {spaces_of(env)}: "
                "make and wrap env as in training"
            )
        self._set_model(model, wrapping)
        check_action_mode(trainer, self.action_mode, is_last_env_known)
        evidence.warn_of_own_env_class(wrapping, *spaces_of(model))
        if normalizer is None:
            normalizer = missing_normalizer(trainer, path, wrapping, env)
        if normalizer is not None:
            set_normalizer(wrapping, normalizer, model.observation_space.shape)
        if env is None:
            evidence.warn_if_rescaled(trainer, self.obs_mode, self.action_mode)
        if type(getattr(model, "policy", model)).__name__.startswith("Maskable"):
            warnings.warn("the model is scored without action masks", WrapperWarning, stacklevel=1)

    def _set_model(self, model: Any, wrapping: Wrapping) -> None:
        self.model, self.wrapping, self._memory = model, wrapping, None
        super().__init__(self._predict, *evidence.modes_of(*wrapping.spaces), wrapping.spaces)

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._memory = None
        self.wrapping.reset(setting, lanes)

    def fingerprint(self) -> bytes:
        """What decides its actions, for a benchmark to tell whether stored results still apply."""
        network = getattr(self.model, "policy", self.model)
        if hasattr(network, "state_dict"):
            weights = [value.cpu().numpy().tobytes() for value in network.state_dict().values()]
            parts = [*weights, f"{network} {getattr(network, 'squash_output', None)}".encode()]
        else:
            parts = [_as_bytes(lambda: network)]
        parts += [_as_bytes(transform.content) for transform in self.wrapping.transforms]
        return hashlib.sha256(b"".join([*parts, str(self.trained_spaces).encode()])).digest()

    def __getstate__(self) -> dict[str, Any]:
        """A model holds its environment and open log files, so it travels as SB3 saves it."""
        model, saved = self.model, io.BytesIO()
        if hasattr(model, "get_env"):
            model.save(saved)
            return {"class": type(model), "zip": saved.getvalue(), "wrapping": self.wrapping}
        if hasattr(model, "state_dict"):  # by way of torch, which can take it off a GPU
            checks.optional_module("torch", "train").save(model, saved, cloudpickle)
            return {"network": saved.getvalue(), "wrapping": self.wrapping}
        return {"model": model, "wrapping": self.wrapping}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "zip" in state:
            model = restore_model(state["class"], io.BytesIO(state["zip"]))
        elif "network" in state:
            torch = checks.optional_module("torch", "train")
            model = torch.load(io.BytesIO(state["network"]), "cpu", weights_only=False)
        else:
            model = state["model"]
        self._set_model(model, state["wrapping"])

    def _predict(self, observations: NDArray[np.float32]) -> Any:
        return self.wrapping.apply(self._predict_with_memory, observations)

    def _predict_with_memory(self, observations: Any) -> Any:
        actions, self._memory = self.model.predict(observations, self._memory, deterministic=True)
        return actions


def _as_bytes(content: Callable[[], Any]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(content()))
    except (pickle.PicklingError, TypeError):
        # Random bytes match no stored fingerprint, so such a policy is always scored again.
        return os.urandom(16)


def _model_of_policy(model: Any) -> Any:
    """The model whose `policy` this is, if it still exists. Only the model knows the env."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    if base is None or hasattr(model, "get_env"):
        return model
    trainers = (each for each in gc.get_objects() if issubclass(type(each), base.BaseAlgorithm))
    return next((each for each in trainers if vars(each).get("policy") is model), model)
