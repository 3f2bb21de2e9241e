"""The environment ids."""

from typing import Any

import gymnasium

LEARNING_MODES = {"obs_mode": "features", "action_mode": "normalized", "reward_mode": "drift"}
# The running estimates in `features` are derived for one class on the collision channel.
MODEL_FREE_MODES = LEARNING_MODES | {"obs_mode": "history"}
# What the v0 of the standard's cells allows, although the standard does not.
_FIRST_CELL = {"controls": ["p", "replicas"], "feedback_delay": 0}

# id: (time limit, keywords). A burst's limit leaves a good controller time to drain it.
ENVIRONMENTS: dict[str, tuple[int, dict[str, Any]]] = {
    "MCRA-v0": (4000, {}),
    "MCRA-Train-v0": (1000, LEARNING_MODES),
    "MCRA-Train-v1": (1000, LEARNING_MODES | {"action_mode": "relative", "reward_mode": "regret"}),
    "MCRA-Burst-v0": (2500, LEARNING_MODES | {"scenario": "burst"}),
    "MCRA-BurstOverload-v0": (3500, LEARNING_MODES | {"scenario": "burst-overload"}),
    "MCRA-Blind-v0": (1000, LEARNING_MODES | {"scenario": "blind"}),
    "MCRA-Delayed-v0": (1000, LEARNING_MODES | {"scenario": "delayed"}),
    "MCRA-Periodic-v0": (1000, LEARNING_MODES | {"scenario": "periodic"}),
    "MCRA-Lossy-v0": (1000, LEARNING_MODES | {"scenario": "lossy"}),
    "MCRA-Varying-v0": (1000, LEARNING_MODES | {"scenario": "varying"}),
    "MCRA-Urgent-v0": (1000, LEARNING_MODES | {"scenario": "urgent"}),
    "MCRA-LTE-v0": (8000, LEARNING_MODES | {"scenario": "lte"}),
    "MCRA-LTEDeaf-v0": (8000, LEARNING_MODES | {"scenario": "lte-deaf"}),
    "MCRA-LTE3GPP-v0": (8000, LEARNING_MODES | {"scenario": "lte-3gpp"} | _FIRST_CELL),
    "MCRA-LTE3GPP-v1": (8000, LEARNING_MODES | {"scenario": "lte-3gpp"}),
    "MCRA-LTE3GPPDeaf-v0": (8000, LEARNING_MODES | {"scenario": "lte-3gpp-deaf"} | _FIRST_CELL),
    "MCRA-LTE3GPPDeaf-v1": (8000, LEARNING_MODES | {"scenario": "lte-3gpp-deaf"}),
    "MCRA-Coded-v0": (1000, LEARNING_MODES | {"scenario": "coded"}),
    "MCRA-Capture-v0": (1000, MODEL_FREE_MODES | {"scenario": "capture"}),
    "MCRA-Jammed-v0": (1000, MODEL_FREE_MODES | {"scenario": "jammed"}),
    "MCRA-NOMA-v0": (1000, MODEL_FREE_MODES | {"scenario": "noma"}),
    "MCRA-Elastic-v0": (1000, LEARNING_MODES | {"scenario": "elastic"}),
    "MCRA-Priority-v0": (1000, MODEL_FREE_MODES | {"scenario": "priority"}),
    "MCRA-PriorityLight-v0": (1000, MODEL_FREE_MODES | {"scenario": "priority-light"}),
    "MCRA-NR-v0": (8000, MODEL_FREE_MODES | {"scenario": "nr"}),
}


def register_environments() -> None:
    for env_id, (time_limit, keywords) in ENVIRONMENTS.items():
        gymnasium.register(
            env_id,
            entry_point="mcra_gym.envs:RandomAccessEnv",
            vector_entry_point="mcra_gym.envs:RandomAccessVectorEnv",
            max_episode_steps=time_limit,
            kwargs=dict(keywords),
        )
