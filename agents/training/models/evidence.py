"""What a model shows of its training when its environment is gone.

A `.zip` records no wrappers, but it keeps the spaces and the last observations that the model saw.
"""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import mode_of_space
from mcra_gym.slot.scratch import most_heard
from mcra_gym.support.checks import MAX_CHANNELS, InputError

from .transforms import BY_HAND
from .wrappers import WrapperWarning, Wrapping

PASS_ENV = (
    "pass mcra_gym.agents.ModelPolicy(model, env), where env is wrapped as in training, or "
    "mcra_gym.EnvPolicy(function, obs_mode, action_mode) with a function that does the same"
)
# The modes that start with (i, s, c) over M.
_MODES_WITH_SHARES = ("history", "features", "system", "books")
_CHANNELS_ENTRY = 4  # of the counts observation, if M varies


def modes_of(observations: Any, actions: Any) -> tuple[str, str]:
    """The modes that have these spaces."""
    obs_mode, action_mode = _obs_mode(observations), _action_mode(actions)
    if obs_mode is None:
        raise InputError(
            f"no obs_mode has the space {observations}. If the model was trained behind a "
            f"wrapper such as NormalizeObservation or VecFrameStack, {PASS_ENV}"
        )
    labelled = labelled_action_mode(observations, actions)
    if (action_mode, labelled) == ("normalized", "relative"):  # their spaces are equal
        action_mode = labelled
    if action_mode is None or labelled not in (None, action_mode):
        raise InputError(
            f"the model's environment did not have the action space {actions}. If it was trained "
            f"behind a wrapper such as RescaleAction, {PASS_ENV}"
        )
    return obs_mode, action_mode


def labelled_action_mode(observations: Any, actions: Any) -> str | None:
    """The action_mode that an environment notes on its spaces, unless both were replaced."""
    return getattr(observations, "action_mode", getattr(actions, "action_mode", None))


def warn_of_own_env_class(wrapping: Wrapping, *other_spaces: Any) -> None:
    """Scoring steps the stock environment, so a user's own `step` or `reset` is left out."""
    labels = (vars(space).get("env_class") for space in (*wrapping.spaces, *other_spaces))
    if name := next(filter(None, labels), wrapping.env_class):
        warnings.warn(
            f"the model is scored on the stock rules, without the step and reset of its "
            f"environment {name}. If those change observations or actions, do so in an "
            f"ObservationWrapper or ActionWrapper, or {BY_HAND}",
            WrapperWarning,
            stacklevel=1,
        )


def saw_changed_observations(model: Any) -> bool:
    """Whether the model's last observations cannot have come from a bare environment."""
    last, space = getattr(model, "_last_obs", None), model.observation_space
    if not isinstance(last, np.ndarray) or (obs_mode := _obs_mode(space)) is None:
        return False
    outcomes = last[:, :3].sum(axis=1)  # every channel is idle, single or collided
    if obs_mode in _MODES_WITH_SHARES:
        possible = np.allclose(outcomes, 1, atol=1e-4)
    else:
        possible = bool((last == last.round()).all() and outcomes.all())
    return not (possible and _are_within(space, last))


def may_have_had_normalizer(model: Any) -> bool:
    """Whether it shows training under a `VecNormalize`, though perhaps of rewards alone."""
    original = getattr(model, "_last_original_obs", None)
    if original is None or not hasattr(model, "replay_buffer"):
        return original is not None  # an on-policy model keeps these only under VecNormalize
    last, space = model._last_obs, model.observation_space
    if isinstance(last, np.ndarray):
        return not _are_within(space, last) and _are_within(space, original)
    return last is None and model._n_updates > 0 and not _learned_from(original, model.policy)


def _are_within(space: Any, observations: Any) -> bool:
    return bool((space.low <= observations).all() and (observations <= space.high).all())


def _learned_from(observations: Any, policy: Any) -> bool:
    """Whether the optimizer shows that the network was trained on inputs like `observations`.

    Their idle, single and collided channels add up to a constant. In a first linear layer, the
    gradients of those three weights then add up to that constant times the gradient of the bias,
    and so do Adam's running means of the gradients. Normalizing the inputs breaks this.
    """
    network = getattr(policy, "critic", policy)  # an actor's gradients vanish if it saturates
    if not hasattr(getattr(network, "optimizer", None), "state"):  # it is not torch's
        return False
    first = next(each for each in network.modules() if [*each.parameters(recurse=False)])
    state = network.optimizer.state
    means = [state.get(each, {}).get("exp_avg") for each in first.parameters(recurse=False)]
    is_adam_on_linear = type(first).__name__ == "Linear" and all(m is not None for m in means)
    if not isinstance(observations, np.ndarray) or not is_adam_on_linear or len(means) != 2:
        return False
    of_weights, of_bias = (mean.cpu().numpy() for mean in means)
    expected = [observations[0].ravel()[:3].sum() * of_bias]
    if of_weights.shape[1] > _CHANNELS_ENTRY:  # counts add up to this entry where M varies
        expected.append(of_weights[:, _CHANNELS_ENTRY])
    found, norm = of_weights[:, :3].sum(axis=1), np.linalg.norm
    return any(norm(found - each) < 0.01 * norm(each) for each in expected)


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
    # A wrapper may have kept the size or the label, and changed the bounds.
    if mode in _MODES_WITH_SHARES:
        low, high = 0 if mode == "history" else -1, 1
    else:
        low, high = 0, space.high[0].round()
    highs = space.high[:-1] if mode == "oracle" else space.high  # the backlog has no limit
    if mode not in _MODES_WITH_SHARES and highs[3] == most_heard(int(high)):  # under a receiver
        highs = np.delete(highs, 3)
    return mode if (space.low == low).all() and (highs == high).all() else None


def _action_mode(space: Any) -> str | None:
    if isinstance(space, spaces.Discrete):
        return "discrete"
    if isinstance(space, spaces.Tuple):
        return "hybrid"
    # On one channel, only the label tells a law's space from that of normalized actions.
    if isinstance(space, spaces.Box) and vars(space).get("action_mode") == "law":
        is_unchanged = ACTION_MODES["law"](max(space.shape[0] - 1, 1)).space == space
        return "law" if is_unchanged else None
    if isinstance(space, spaces.Box) and space.shape == (2,):
        channels = int(np.clip(space.high[1], 1, MAX_CHANNELS))
        for mode in ("normalized", "literal"):
            if ACTION_MODES[mode](channels).space == space:
                return mode
    return None
