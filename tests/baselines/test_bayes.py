import math

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, assert_positive_mean, backlog_error
from reference_tables import point, table
from simulations import drive, started

from mcra_gym import evaluate, theory
from mcra_gym.baselines import Bayes
from mcra_gym.control import Setting


@pytest.mark.slow
def test_bayes_is_within_3_percent_of_the_bound_on_the_paper_grid_and_never_below() -> None:
    log_ratios, errors = [], []
    for seed, row in enumerate(
        table("steady_state")
    ):  # a seed each, so that errors are independent
        result = evaluate("Bayes", **point(row), slots=400_000, seed=seed)
        log_ratios.append(math.log(result.backlog / row["feasible_bound"]))
        errors.append(backlog_error(result) / result.backlog)
        assert log_ratios[-1] > -ERRORS * errors[-1], row
    assert np.mean(log_ratios) < math.log(1.03) + ERRORS * math.hypot(*errors) / len(errors)


@pytest.mark.parametrize(("channels", "slots"), [(1, 400_000), (10, 100_000), (64, 30_000)])
@pytest.mark.slow
def test_bayes_lies_between_the_bound_and_a1(channels: int, slots: int) -> None:
    bayes, a1 = (
        evaluate(name, channels=channels, load=0.15, slots=slots) for name in ("Bayes", "A1")
    )
    bound = theory.feasible_bound(channels, 0.15, 0.2)
    assert bayes.backlog > bound - ERRORS * backlog_error(bayes)
    assert_positive_mean(np.subtract(a1.run_backlogs, bayes.run_backlogs))


@pytest.mark.parametrize("channels", [1, 10, 64])
def test_bayes_recovers_from_a_crowd_that_it_did_not_expect(channels: int) -> None:
    simulator, bayes = started(10, channels=channels), Bayes()
    hidden = simulator.state.hidden
    drive(simulator, bayes, 50)
    hidden["backlog"] += 300 * channels
    for _ in range(round(1.4 * 300 / (0.8 / math.e - 0.1))):
        simulator.step(*bayes.act(simulator.view()))
    assert hidden["backlog"].max() < 10 + channels


def test_bayes_recovers_when_a_crowd_vanishes() -> None:
    simulator, bayes = started(20, initial_backlog=3000), Bayes()
    drive(simulator, bayes, 200)
    assert bayes.act(simulator.view())[0].max() < 0.02
    simulator.state.hidden["backlog"] = 0
    for _ in range(200):
        simulator.step(*bayes.act(simulator.view()))
    assert simulator.state.hidden["backlog"].max() < 10


@pytest.mark.parametrize(
    "keywords",
    [{}, {"errors_as_collisions": True}, {"feedback_loss": 0.1}, {"channel_range": (6, 12)}],
    ids=str,
)
def test_the_posterior_is_unbiased_about_the_active_devices(keywords: dict[str, object]) -> None:
    simulator, bayes = started(1500, utilization=0.7, **keywords), Bayes()
    bayes.reset(Setting.of(simulator.scenario), simulator.lanes)
    for _ in range(40):
        simulator.step(*bayes.act(simulator.view()))
    bayes.act(simulator.view())
    beliefs, sizes = bayes._memory.beliefs, bayes._memory.sizes
    beliefs = beliefs * (np.arange(beliefs.shape[1]) < sizes[:, None])
    assert beliefs.sum(axis=1) == pytest.approx(1)
    assert_mean(beliefs @ np.arange(beliefs.shape[1]) - simulator.view(oracle=True).active, 0)
