"""Tells whether a model may have gone on training under another action mode.

`normalized` and `relative` actions have equal spaces, so Stable-Baselines3 lets a model move from
one to the other. The model keeps the spaces of its first environment, and with them the name of
the first mode.
"""

import math
import warnings
from typing import Any

from mcra_gym.support.checks import InputError

from .evidence import labelled_action_mode
from .wrappers import WrapperWarning

_OTHER_MODE = {"normalized": "relative", "relative": "normalized"}
_PASS_LAST_ENV = (
    "pass mcra_gym.agents.ModelPolicy(model, env) with an env like the one that it was last "
    "trained in. export_agent takes that too"
)


def check_action_mode(model: Any, action_mode: str, is_last_env_known: bool) -> None:
    """Object to reading `model`'s actions in `action_mode`, if it may have learned the other.

    With `is_last_env_known`, `action_mode` is that of the environment of its latest training.
    """
    first_mode = labelled_action_mode(model.observation_space, model.action_space)
    if first_mode not in _OTHER_MODE:
        return
    is_retrained = _is_retrained(model)
    if is_retrained and is_last_env_known:
        return
    if action_mode == _OTHER_MODE[first_mode]:
        advice = _PASS_LAST_ENV if is_retrained else f"give it an env with {first_mode} actions"
        raise InputError(
            f"the model was made for {first_mode} actions, and its env has {action_mode} ones: "
            f"{advice}"
        )
    if not is_retrained:
        return
    problem = f"the model began with {first_mode} actions and was trained again"
    if _has_returns_of_other_id(model, first_mode):
        raise InputError(
            f"{problem}, on rewards like those that go with {_OTHER_MODE[first_mode]} actions. "
            f"A saved model does not record a change of action_mode: {_PASS_LAST_ENV}"
        )
    warnings.warn(
        f"{problem}. Its actions are read as {first_mode}, which is wrong if it went on with "
        f"{_OTHER_MODE[first_mode]} ones. To settle it, {_PASS_LAST_ENV}",
        WrapperWarning,
        stacklevel=1,
    )


def has_trained_in_its_env(model: Any) -> bool:
    """Loading a model, or giving it another environment, discards its last observations."""
    is_loaded_only = not hasattr(model, "_logger")  # `learn` makes one, and `save` leaves it out
    return getattr(model, "_last_obs", None) is not None and not is_loaded_only


def _is_retrained(model: Any) -> bool:
    """Whether `learn` was called more than once, other than by `mcra train --resume`."""
    curve = getattr(model, "validation_curve", None)
    if not hasattr(model, "_n_updates") or (curve and curve[-1][0] == model.num_timesteps):
        return False
    # By default `learn` restarts the count of steps, but never that of updates.
    return bool(model._num_timesteps_at_start > 0 or model._n_updates > _most_updates(model))


def _most_updates(model: Any) -> float:
    """How many updates one call of `learn` can make in the model's number of steps."""
    steps, starts = model.num_timesteps, model._last_episode_starts
    envs = 1 if starts is None else len(starts)  # loading with an env overwrites `n_envs`
    if hasattr(model, "rollout_buffer"):
        rollouts = steps // (model.n_steps * envs)
        return float(rollouts * getattr(model, "n_epochs", 1))
    if hasattr(model, "replay_buffer") and model.train_freq.unit.value == "step":
        per_rollout = model.train_freq.frequency * envs
        rollouts = math.ceil(steps / per_rollout) - model.learning_starts // per_rollout
        updates = model.gradient_steps if model.gradient_steps >= 0 else per_rollout
        return float(max(rollouts, 0) * updates)
    return math.inf


def _has_returns_of_other_id(model: Any, first_mode: str) -> bool:
    """MCRA-Train-v0 pays whole devices, and MCRA-Train-v1 pays negative real numbers."""
    returns = [float(episode["r"]) for episode in model.ep_info_buffer or []]
    if not returns or hasattr(model, "validation_curve"):  # a recipe has rewards of its own
        return False
    if first_mode == "relative":
        return returns[-1].is_integer()
    # Two decimals are no sign of regret: an energy price or a division by M gives them too.
    return any(each < 0 and abs(each - round(each, 2)) > 1e-4 for each in returns)
