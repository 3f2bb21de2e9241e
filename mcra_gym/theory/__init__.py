"""The paper's formulas, exact steady states, and the bound that no real controller can beat."""

from mcra_gym.scenario import capacity
from mcra_gym.theory.bound import feasible_bound
from mcra_gym.theory.chains import h1_backlog, hk_backlog
from mcra_gym.theory.delivered import delivered_law
from mcra_gym.theory.estimator import estimate_devices
from mcra_gym.theory.frames import cancellation_threshold, frame_loss
from mcra_gym.theory.limits import h1_limit, hk_limit, hk_limit_replicas
from mcra_gym.theory.success import (
    loss_probability,
    optimal_replicas,
    replica_table,
    success_probability,
)

__all__ = [
    "cancellation_threshold",
    "capacity",
    "delivered_law",
    "estimate_devices",
    "feasible_bound",
    "frame_loss",
    "h1_backlog",
    "h1_limit",
    "hk_backlog",
    "hk_limit",
    "hk_limit_replicas",
    "loss_probability",
    "optimal_replicas",
    "replica_table",
    "success_probability",
]
