import math
from itertools import product

import gymnasium
import numpy as np
import pytest
from agreement import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simulations import started

from mcra_gym import InputError, theory
from mcra_gym.modes.expected_backlog import expected_failures, fewest_failures
from mcra_gym.modes.regret import MEMO_COLUMNS, least_cost
from mcra_gym.theory.success import loss_probabilities


@pytest.mark.parametrize(
    ("backlog", "load", "channels", "error_prob", "p", "replicas"),
    [
        (0, 0.1, 10, 0.2, 1.0, 4),
        (3, 0.2, 10, 0.0, 0.7, 2),
        (200, 0.1, 10, 0.4, 0.05, 1),
        (2, 0.05, 64, 0.5, 1.0, 20),
        (1, 0.1, 4, 0.3, 1.0, 4),
    ],
)
def test_expected_failures_are_the_channels_mean(backlog, load, channels, error_prob, p, replicas):
    system = {"channels": channels, "load": load, "error_prob": error_prob}
    simulator = started(100_000, initial_backlog=backlog, **system)
    simulator.step(p, replicas)
    hidden = simulator.state.hidden
    failed_alone = (hidden["replicas_sent"] == replicas) & (hidden["delivered"] == 0)
    for lone_weight in (1.0, 0.0):
        state = float(backlog), load * channels, channels, error_prob, lone_weight
        failures = hidden["backlog"] - (1 - lone_weight) * failed_alone
        assert_mean(failures, expected_failures(*state, p, replicas))


@settings(deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(0.01, 0.3), st.integers(4, 64), st.floats(0, 0.5))
def test_no_control_does_clearly_better_than_the_best(backlog, load, channels, error_prob):
    system = float(backlog), load * channels, channels, error_prob, 1.0
    controls = [(1.0, k) for k in range(1, channels + 1)] + [(p, 1) for p in np.logspace(-2, 0)]
    least = min(expected_failures(*system, *control) for control in controls)
    # p = M/N is a shade off the optimum where N is uncertain.
    assert fewest_failures(*system, 0.0) <= 1.005 * least + 1e-12


@pytest.mark.parametrize(
    ("channels", "replicas", "error_prob"),
    [(65, 30, 0.0), (128, 50, 0.1), (300, 150, 0.0), (1024, 60, 0.2), (1024, 300, 0.6)],
)
def test_wide_systems_keep_their_digits(channels, replicas, error_prob):
    senders = np.arange(101)
    loss = np.append(0, loss_probabilities(100, channels, (error_prob,), replicas, "exact"))
    for backlog, rate, p in [(0, 3.0, 1.0), (4, 0.0, 1.0), (5, 9.0, 1.0), (40, 8.0, 0.3)]:
        law = np.convolve(
            stats.binom.pmf(senders, backlog, p), stats.poisson.pmf(senders, rate * p)
        )
        expected = backlog + rate - law[:101] @ (senders * (1 - loss))
        found = expected_failures(float(backlog), rate, channels, error_prob, 1.0, p, replicas)
        assert found == pytest.approx(expected, abs=1e-5)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(
    st.sampled_from([1, 3, 10, 100, 1024]),
    st.floats(0, 2),
    st.floats(0, 0.3),
    st.floats(0, 0.8),
    st.sampled_from([0.0, 0.001, 0.1, 0.5, 3.0]),
)
def test_the_best_allows_for_any_width_and_price(channels, crowding, load, error_prob, price):
    system = float(int(crowding**4 * channels)), load * channels, channels, error_prob, 1.0
    grid = [(p, k) for p in (0, *np.logspace(-3, 0, 25)) for k in (1, 2, 3, 5, 10, 30, 100)]
    costs = [
        expected_failures(*system, p, k) + price * p * k * sum(system[:2])
        for p, k in grid
        if k <= channels
    ]
    assert -1e-4 <= fewest_failures(*system, price) <= 1.02 * min(costs) + 1e-4


def regret_of(reward):
    return 0.1 * math.expm1(-reward)


@pytest.mark.parametrize(("channels", "price"), [(10, 0.0), (10, 0.05), (100, 0.0)])
def test_regret_is_the_loss_against_the_best_replicas(channels, price):
    keywords = {"traffic": [3], "channels": channels, "energy_price": price}
    envs = gymnasium.make_vec("MCRA-v0", channels, reward_mode="regret", **keywords)
    envs.reset(seed=0)
    every = range(1, channels + 1)
    rewards = envs.step([(1, k) for k in every])[1]
    costs = np.array(
        [3 * (1 - theory.success_probability(3, channels, 0.2, k) + price * k) for k in every]
    )
    assert list(map(regret_of, rewards)) == pytest.approx(costs - costs.min(), abs=1e-5)


def test_regret_judges_the_control_in_force_in_each_lanes_own_system():
    systems = {
        "channels": [10, 4, 200, 10],
        "error_prob": [0.2, 0.0, 0.5, 0.2],
        "energy_price": [0, 0, 0, 0.1],
        "feedback_delay": [0, 3, 0, 1],
        "feedback_interval": [1, 1, 4, 2],
        "feedback_loss": [0, 0.2, 0, 0],
    }
    envs = gymnasium.make_vec("MCRA-Train-v1", 4, initial_backlog=20)
    before = envs.reset(seed=0, options=systems)[1]
    for actions in np.random.default_rng(0).uniform(-1, 1, (60, 4, 2)):
        _, rewards, _, _, info = envs.step(actions)
        for lane, (channels, error_prob, price, *_) in enumerate(
            zip(*systems.values(), strict=True)
        ):
            backlog = float(before["active"][lane] - before["arrivals"][lane])
            system = backlog, 0.1 * channels, channels, error_prob, 1.0
            p, replicas = info["p"][lane], info["replicas"][lane]
            cost = expected_failures(*system, p, replicas) + price * p * replicas * sum(system[:2])
            regret = max(cost - fewest_failures(*system, float(price)), 0)
            assert regret_of(rewards[lane]) == pytest.approx(regret, abs=1e-9)
        before = info


@pytest.mark.parametrize("channels", [1, 1024])
@pytest.mark.parametrize("backlog", [0, 3, 10**9])
@pytest.mark.parametrize("load", [0, 0.001, 0.2])
def test_regret_is_bounded_at_the_extremes(channels, backlog, load):
    keywords = {"channels": channels, "initial_backlog": backlog, "load": load}
    env = gymnasium.make("MCRA-v0", reward_mode="regret", **keywords)
    for control in [(0, 1), (1e-9, channels / 2 + 1 / 2), (1, channels / 2 + 1 / 2), (1, channels)]:
        env.reset(seed=0)
        assert 0 <= regret_of(env.step(control)[1]) <= channels


@pytest.mark.parametrize(
    ("scenario", "keyword"), [("urgent", "lifetime"), ("lte", "grants"), ("coded", "cancellation")]
)
def test_a_scenario_beyond_the_formula_is_refused_with_advice_that_works(scenario, keyword):
    with pytest.raises(InputError, match=f"{keyword}.*pass reward_mode='drift'"):
        gymnasium.make("MCRA-Train-v1", scenario=scenario)
    assert gymnasium.make("MCRA-Train-v1", scenario=scenario, reward_mode="drift").reset(seed=0)


def test_a_memo_that_is_too_small_still_gives_the_right_values():
    memo = np.zeros((2, MEMO_COLUMNS))
    situations = list(product([0.0, 2.0], [0.5, 1.0], [4, 10], [0.0, 0.2], [1.0, 0.5], [0.0, 0.1]))
    for index in np.random.default_rng(0).integers(len(situations), size=500):
        assert least_cost(memo, situations[index]) == fewest_failures(*situations[index])
