"""Stable-Baselines3 models as controllers."""

import hashlib
import io
import os
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.support import checks

from .archives import restore_model
from .device_model import DeviceModel
from .pairing import held_env, pair
from .wrappers import Wrapping, is_for_devices, modes_of


class ModelPolicy(EnvPolicy):
    """An SB3 model's deterministic policy, behind the wrappers of its environment.

    With an environment of devices, the result is a device policy, which samples its actions.

    An environment is refused if its spaces, modes or `VecNormalize` are not the model's. Beyond
    that it is taken on trust. Wrappers in a `SubprocVecEnv` are out of reach, so give one
    environment that is wrapped alike. Apply action masks in the function of a `WrappedPolicy`.

    Args:
        model: a model, its policy, or the path of its `.zip`. Loading a `.zip` runs code.
        env: made and wrapped as in training; by default the one that the model holds. It gives
            the modes and the wrappers. Only a `.zip` of `mcra train` needs none.
        normalizer: a `VecNormalize` that lay around `env`, or the file that it saved, or False to
            state that no statistics apply.
    """

    # `model` has a default because unpickling calls this without arguments.
    def __new__(cls, model: Any = None, env: Any = None, *, normalizer: Any = None) -> Any:
        env = held_env(model) if env is None else env
        if is_for_devices(env):
            return DeviceModel(*pair(model, env, normalizer))
        return super().__new__(cls)

    def __init__(self, model: Any, env: Any = None, *, normalizer: Any = None) -> None:
        self._set_model(*pair(model, held_env(model) if env is None else env, normalizer))

    def _set_model(self, model: Any, wrapping: Wrapping) -> None:
        self.model, self.wrapping, self._memory = model, wrapping, None
        super().__init__(self._predict, **modes_of(wrapping.spaces), trained_spaces=wrapping.spaces)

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
        parts.append(f"{self.obs_mode} {self.action_mode} {self.trained_spaces}".encode())
        parts.append(f"{self.controls}".encode())
        return hashlib.sha256(b"".join(parts)).digest()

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
