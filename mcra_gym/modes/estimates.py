"""The systems for which the running estimates hold, and the modes that rest on them."""

from mcra_gym.control.model_based import Scope
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.scenario.coverage import Coverage
from mcra_gym.scenario.options import OPTIONS

# Spelled out, so that a keyword which joins one of the shared groups is not covered unasked.
ESTIMATES_COVERAGE = Coverage(
    *("channels", "channel_range", "channel_change_prob", "error_prob", "error_prob_range"),
    *("load", "utilization_range", "redraw_slots", "initial_backlog"),
    *("traffic", "devices", "duration"),
    *("feedback_delay", "feedback_interval", "feedback_loss"),
    *("errors_as_collisions", "collisions_as_idle", "grants", "cancellation"),
    *("lifetime", "max_attempts", "backoff", "barring_slots", "barring_factors", "power_ramping"),
    *("drop_penalty", "energy_price", "controls", "channel_price"),
)


def estimates_scope(obs_mode: str, action_mode: str) -> Scope:
    """What these modes cover. Those that use no estimates cover every keyword."""
    users = {
        f"obs_mode={obs_mode!r}": OBS_MODES[obs_mode].uses_estimates,
        f"action_mode={action_mode!r}": ACTION_MODES[action_mode].uses_estimates,
    }
    modes = " and ".join(mode for mode, uses_estimates in users.items() if uses_estimates)
    return Scope(
        ESTIMATES_COVERAGE if modes else Coverage(*OPTIONS),
        f"the running estimates behind {modes} leave out {{names}}, so they may mislead a policy. "
        "obs_mode='history' with action_mode='normalized' rests on no model",
    )
