"""Modes that rest on the running estimates warn of a keyword that those do not cover."""

import warnings
from itertools import product

import gymnasium
import numpy as np
import pytest

from mcra_gym import EnvPolicy, InputError, as_policy, evaluate
from mcra_gym.modes import estimates
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.scenario import NAMED_SCENARIOS
from mcra_gym.scenario.coverage import Coverage, ModelWarning

both_makers = pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])


@pytest.fixture
def model_warnings():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: [str(each.message) for each in caught if each.category is ModelWarning]


@pytest.fixture
def left_out(monkeypatch):
    """As if a public and a hidden keyword had been added after the estimates were written."""
    known = estimates.ESTIMATES_COVERAGE.keywords - {"feedback_delay", "initial_backlog"}
    monkeypatch.setattr(estimates, "ESTIMATES_COVERAGE", Coverage(*known))


def send_all(observations):
    return np.zeros((len(observations), 2))


@pytest.mark.parametrize("name", ["blind", "lossy", "varying", "urgent", "lte-3gpp-deaf", "coded"])
def test_named_scenarios_are_covered(name, model_warnings):
    assert name in NAMED_SCENARIOS
    gymnasium.make("MCRA-Train-v0", scenario=name, energy_price=0.1)
    assert model_warnings() == []


@pytest.mark.usefixtures("left_out")
@pytest.mark.parametrize(("obs_mode", "action_mode"), list(product(OBS_MODES, ACTION_MODES)))
def test_only_the_modes_that_use_estimates_warn(obs_mode, action_mode, model_warnings):
    gymnasium.make("MCRA-v0", obs_mode=obs_mode, action_mode=action_mode, feedback_delay=2)
    uses_estimates = obs_mode in ("features", "system", "books") or action_mode == "relative"
    assert ["leave out feedback_delay" in text for text in model_warnings()] == [
        True
    ] * uses_estimates


@pytest.mark.usefixtures("left_out")
@both_makers
def test_changes_warn_once_for_each_keyword_unless_they_are_refused(make, model_warnings):
    env = make("MCRA-Train-v1")
    with pytest.raises(InputError, match="no meaning with lifetime"):
        env.reset(options={"feedback_delay": 1, "lifetime": 3})
    assert model_warnings() == []
    for delay in (1, 2):
        env.reset(options={"feedback_delay": delay})
    env.unwrapped.scenario = {"feedback_delay": 3, "initial_backlog": 5}
    first, second = model_warnings()
    assert "leave out feedback_delay," in first
    assert "leave out initial_backlog," in second


@pytest.mark.usefixtures("left_out")
@both_makers
@pytest.mark.parametrize(
    "systems", ["anywhere", [{}, "delayed"], lambda rng: {"feedback_delay": rng.integers(3)}]
)
def test_drawn_systems_warn_once(make, systems, model_warnings):
    env = make("MCRA-Train-v0", systems=systems)
    for seed in range(10):
        env.reset(seed=seed)
    assert len(model_warnings()) == 1


@pytest.mark.usefixtures("left_out")
@pytest.mark.parametrize("keyword", ["feedback_delay", "initial_backlog"])
def test_a_policy_warns_of_a_public_or_a_hidden_keyword(keyword, model_warnings):
    evaluate(EnvPolicy(send_all, "history", "normalized"), slots=1000, **{keyword: 2})
    assert model_warnings() == []
    evaluate(EnvPolicy(send_all, "history", "relative"), slots=1000, **{keyword: 2})
    (message,) = set(model_warnings())
    assert f"action_mode='relative' leave out {keyword}," in message


@pytest.mark.usefixtures("left_out")
@pytest.mark.parametrize("keyword", ["feedback_delay", "initial_backlog"])
def test_further_episodes_of_a_policy_do_not_warn_again(keyword, model_warnings):
    env = gymnasium.make("MCRA-v0", **{keyword: 2})
    policy = as_policy(EnvPolicy(send_all, "features", "normalized"), env)
    for seed in range(3):
        policy.predict(env.reset(seed=seed)[0])
    assert len(model_warnings()) == 1
