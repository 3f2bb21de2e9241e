"""Systems that differ only in hidden state, played so that their counts are the same.

At p = 0 every channel is idle, and at p = 1 thousands of devices make every channel collide.
"""

from typing import Any

import numpy as np
import pytest
from simulations import started

from mcra_gym import as_policy, load_controller
from mcra_gym.control import Setting
from mcra_gym.control.loading import controller_names, is_oracle, sees_scenario
from mcra_gym.envs import RandomAccessVectorEnv
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.scenario import make_scenario

pytestmark = pytest.mark.filterwarnings(
    "ignore::mcra_gym.scenario.coverage.ModelWarning",
    "ignore::mcra_gym.agents.OutsideTrainingWarning",
)

LANES = 2
CROWD = {"initial_backlog": (3000, 6000)}
# The first control admits the whole crowd, which under barring then collides in every slot.
CONTROLS = [(1, 2), (0, 1), (1, 1), (0, 4), (1, 10)] * 4

# Lanes differ in their backlog and arrivals, and the two of a pair also in what is drawn from.
PAIRS: dict[str, list[dict[str, Any]]] = {
    "backlog": [{}, {"initial_backlog": 20_000}],
    "load": [{"utilization_range": r, "redraw_slots": 3} for r in [(0.1, 0.2), (0.5, 0.9)]],
    "errors": [{"error_prob_range": r, "redraw_slots": 3} for r in [(0, 0.1), (0.3, 0.6)]],
    "redraws": [{"error_prob_range": (0, 0.4), "redraw_slots": slots} for slots in (2, 500)],
    "burst": [{"traffic": "beta", "devices": n, "duration": n // 50} for n in (500, 9000)],
    "traffic": [{"traffic": [9, 0, 40]}, {"traffic": lambda slot: slot, "duration": 50}],
}
# The limits are high, so that the crowd is not dropped before the last control.
PROCEDURES: dict[str, dict[str, Any]] = {
    "paper": {},
    "retries": {"max_attempts": 30, "backoff": (0, 2), "power_ramping": True, "lifetime": 40},
    "barring": {"barring_slots": 5, "grants": 3, "max_attempts": 30, "feedback_interval": 2},
    "cancellation": {"cancellation": True},
}
each_pair = pytest.mark.parametrize("hidden", PAIRS)
each_procedure = pytest.mark.parametrize("procedure", PROCEDURES)


def systems(hidden: str, procedure: str = "paper") -> list[dict[str, Any]]:
    return [CROWD | PROCEDURES[procedure] | keywords for keywords in PAIRS[hidden]]


def differing_entries(runs: list[Any]) -> list[int]:
    """The entries in which any two lanes differ. Each run is [slot, lane, entry]."""
    lanes = np.concatenate(runs, axis=1)
    return np.flatnonzero((lanes != lanes[:, :1]).any(axis=(0, 1))).tolist()


def observations_of(obs_mode: str, keywords: dict[str, Any]) -> list[np.ndarray]:
    envs = RandomAccessVectorEnv(LANES, obs_mode=obs_mode, **keywords)
    return [envs.reset(seed=0)[0], *(envs.step([control] * LANES)[0] for control in CONTROLS)]


def actions_of(controller: Any, keywords: dict[str, Any]) -> list[np.ndarray]:
    """What the controller would announce before each of the controls that are played instead."""
    envs = RandomAccessVectorEnv(LANES, **keywords)
    policy, observations, actions = as_policy(controller, envs), envs.reset(seed=0)[0], []
    for control in CONTROLS:
        actions.append(policy.predict(observations)[0])
        observations = envs.step([control] * LANES)[0]
    return actions


def views_of(oracle: bool, keywords: dict[str, Any]) -> list[str]:
    simulator, records = started(LANES, **keywords), []
    for control in CONTROLS:
        records.append(simulator.view(oracle).records.tolist())
        simulator.step(*control)
    return [repr(lane) for lane in zip(*records, strict=True)]


@each_pair
@each_procedure
@pytest.mark.slow
def test_only_the_oracle_mode_tells_the_systems_apart(hidden: str, procedure: str) -> None:
    for obs_mode in OBS_MODES:
        runs = [observations_of(obs_mode, keywords) for keywords in systems(hidden, procedure)]
        assert differing_entries(runs) == ([4] if obs_mode == "oracle" else []), obs_mode


@each_pair
@each_procedure
@pytest.mark.parametrize("obs_mode", ["counts", "oracle"])
def test_a_relative_action_means_the_same_in_both(hidden: str, procedure: str, obs_mode: str):
    def controls(keywords: dict[str, Any]) -> list[np.ndarray]:
        envs = RandomAccessVectorEnv(LANES, obs_mode=obs_mode, action_mode="relative", **keywords)
        envs.reset(seed=0)
        # Only a few slots: p soon falls so far that the crowd no longer jams every channel.
        infos = [envs.step([(0.5, -1)] * LANES)[4] for _ in range(4)]
        assert (infos[-1]["p"] < 1).all()
        return [np.column_stack([info["p"], info["replicas"]]) for info in infos]

    assert differing_entries([controls(each) for each in systems(hidden, procedure)]) == []


@each_pair
@each_procedure
def test_a_controller_is_told_the_same_of_both(hidden: str, procedure: str) -> None:
    first, second = systems(hidden, procedure)
    assert Setting.of(make_scenario(**first)) == Setting.of(make_scenario(**second))
    assert len({*views_of(False, first), *views_of(False, second)}) == 1


def is_real(name: str) -> bool:
    """Results mark the others, as oracles or as tuned on the scenario."""
    controller = load_controller(name)
    return not (is_oracle(controller) or sees_scenario(controller))


@pytest.mark.slow
@pytest.mark.parametrize("procedure", ["paper", "retries", "barring"])
@pytest.mark.parametrize("name", list(filter(is_real, controller_names())))
def test_a_real_controller_acts_the_same_in_both(name: str, procedure: str) -> None:
    for hidden in PAIRS:
        runs = [actions_of(name, keywords) for keywords in systems(hidden, procedure)]
        # Lane by lane, since a controller that samples may give each lane draws of its own.
        assert np.array_equal(*runs), hidden


@each_procedure
def test_an_oracle_acts_differently(procedure: str) -> None:
    assert not np.array_equal(*(actions_of("H1", each) for each in systems("backlog", procedure)))


@pytest.mark.parametrize("hidden", [name for name in PAIRS if name != "backlog"])
def test_an_oracle_is_told_the_difference(hidden: str) -> None:
    first, second = systems(hidden)
    assert views_of(True, first) != views_of(True, second)


def test_devices_that_lost_their_acknowledgement_are_hidden() -> None:
    plain, repeating = (
        RandomAccessVectorEnv(1, scenario="lossy", obs_mode="features", **CROWD) for _ in range(2)
    )
    for envs in (plain, repeating):
        envs.reset(seed=0)
    repeating.engine.state.hidden["repeaters"] = 700
    for control in CONTROLS:
        (seen, *_, info), (seen_too, *_, info_too) = (
            plain.step([control]),
            repeating.step([control]),
        )
        assert np.array_equal(seen, seen_too)
        assert info_too["active"] == info["active"] + 700
