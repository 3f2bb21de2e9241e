"""What a model shows of its training when its environment is gone.

A `.zip` records no wrappers, but it keeps the spaces and the last observations that the model saw.
"""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import mode_of_space
from mcra_gym.support.checks import MAX_CHANNELS, InputError

from .wrappers import WrapperWarning

PASS_ENV = (
    "pass mcra_gym.agents.ModelPolicy(model, env), where env is wrapped as in training, or "
    "mcra_gym.EnvPolicy(function, obs_mode, action_mode) with a function that does the same"
)
_OF_SHARES = ("history", "features", "system")  # the modes that start with (i, s, c) over M


def modes_of(observations: Any, actions: Any) -> tuple[str, str]:
    """The modes that have these spaces."""
    obs_mode, action_mode = _obs_mode(observations), _action_mode(actions)
    if obs_mode is None:
        raise InputError(
            f"no obs_mode has the space {observations}. If the model was trained behind a "
            f"wrapper such as NormalizeObservation or VecFrameStack, {PASS_ENV}"
        )
    marked = marked_mode(observations, actions)
    if (action_mode, marked) == ("normalized", "relative"):  # their spaces are equal
        action_mode = marked
    if action_mode is None or marked not in (None, action_mode):
        raise InputError(
            f"the model's environment did not have the action space {actions}. If it was trained "
            f"behind a wrapper such as RescaleAction, {PASS_ENV}"
        )
    return obs_mode, action_mode


def marked_mode(observations: Any, actions: Any) -> str | None:
    """The action_mode that an environment notes on both its spaces, if either is still its own."""
    return getattr(observations, "action_mode", getattr(actions, "action_mode", None))


def check_same_actions(model: Any, action_mode: str) -> None:
    """Refuse an env whose actions only look like those that `model` was made for."""
    own = marked_mode(model.observation_space, model.action_space)
    if {own, action_mode} == {"normalized", "relative"}:
        raise InputError(
            f"the model was made for {own} actions, and its env has {action_mode} ones. Pass "
            "mcra_gym.agents.ModelPolicy(model, env) with an env like its first, or, if it was "
            "trained on in this one, mcra_gym.agents.WrappedPolicy(function, env)"
        )


def saw_changed_observations(model: Any) -> bool:
    """Whether the model's last observations are such as no environment gives."""
    last, space = getattr(model, "_last_obs", None), model.observation_space
    if not isinstance(last, np.ndarray) or (obs_mode := _obs_mode(space)) is None:
        return False
    outcomes = last[:, :3].sum(axis=1)  # every channel is idle, single or collided
    if obs_mode in _OF_SHARES:
        possible = np.allclose(outcomes, 1, atol=1e-4)
    else:
        possible = bool((last == last.round()).all() and outcomes.all())
    return not (possible and (space.low <= last).all() and (last <= space.high).all())


def had_normalizer(model: Any) -> bool:
    """Whether it shows training under a `VecNormalize`, though perhaps of rewards alone."""
    is_off_policy = hasattr(model, "replay_buffer")  # these keep the original in any case
    return not is_off_policy and getattr(model, "_last_original_obs", None) is not None


def warn_if_rescaled(model: Any, obs_mode: str, action_mode: str) -> None:
    """RescaleAction gives MCRA-v0 the very spaces of counts with normalized actions."""
    is_known = hasattr(model.observation_space, "action_mode") or hasattr(model, "validation_curve")
    if (obs_mode, action_mode) == ("counts", "normalized") and not is_known:
        warnings.warn(
            "this model's actions in [-1, 1] are read as action_mode normalized. If it was "
            f"trained behind RescaleAction, that is wrong. To settle it, {PASS_ENV}",
            WrapperWarning,
            stacklevel=1,
        )


def _obs_mode(space: Any) -> str | None:
    try:
        mode = mode_of_space(space)
    except InputError:
        return None
    if mode in _OF_SHARES:
        low, high, tops = -(mode != "history"), 1, space.high
    else:
        low, high, tops = 0, space.high[0].round(), space.high[: -1 if mode == "oracle" else None]
    return mode if (space.low == low).all() and (tops == high).all() else None


def _action_mode(space: Any) -> str | None:
    if isinstance(space, spaces.Discrete):
        return "discrete"
    if isinstance(space, spaces.Tuple):
        return "hybrid"
    if isinstance(space, spaces.Box) and space.shape == (2,):
        channels = int(np.clip(space.high[1], 1, MAX_CHANNELS))
        for mode in ("normalized", "literal"):
            if ACTION_MODES[mode](channels).space == space:
                return mode
    return None
