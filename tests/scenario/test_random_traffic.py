import copy
import itertools
import pickle
import random

import gymnasium
import numpy as np
import pytest
from rollouts import play, random_actions, same
from simulations import started

import mcra_gym
from mcra_gym import InputError, InputWarning, RandomTraffic, Scenario, markov_traffic
from mcra_gym.scenario import OverloadWarning
from mcra_gym.scenario.random_traffic import Draw

pytestmark = pytest.mark.filterwarnings("error::mcra_gym.support.checks.InputWarning")

ON_OFF = markov_traffic([0.5, 4], [[0.98, 0.02], [0.08, 0.92]])


def bursts(rng):
    while True:
        yield rng.poisson(30 if rng.random() < 0.02 else 0.5)


def arrivals(env, slots, action=(1, 1), **keywords):
    first = env.reset(**keywords)[1]["arrivals"]
    return [first] + [env.step(action)[4]["arrivals"] for _ in range(slots - 1)]


def test_every_slot_arrives_in_order_however_it_is_yielded():
    def counting(rng):
        yield np.int64(0)
        yield np.arange(1, 200)
        yield []
        yield [200, np.array(201.0)]
        yield from itertools.count(202)

    env = gymnasium.make("MCRA-v0", traffic=RandomTraffic(counting), duration=300)
    for _ in range(2):
        assert arrivals(env, 400) == [*range(300), *[0] * 100]


@pytest.mark.parametrize("traffic", [RandomTraffic(bursts, rate=1.09), ON_OFF])
def test_the_seed_decides_the_arrivals_and_actions_do_not(traffic):
    env = gymnasium.make("MCRA-v0", traffic=traffic)
    first, second = arrivals(env, 300, seed=0), arrivals(env, 300)
    assert first != second
    assert [arrivals(env, 300, (0.2, 3), seed=0), arrivals(env, 300, (0, 1))] == [first, second]
    assert arrivals(env, 300, seed=1) != first


@pytest.mark.parametrize("limit", [127, 128, 150])
def test_lanes_equal_single_environments_across_blocks_and_episodes(limit):
    native, looped = (
        gymnasium.make_vec("MCRA-v0", 2, mode, traffic=ON_OFF, max_episode_steps=limit)
        for mode in ("vector_entry_point", "sync")
    )
    actions = random_actions(native, 310)
    np.testing.assert_equal(*([e.reset(seed=0), *play(e, actions)] for e in (native, looped)))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_meets_the_same_future(clone):
    env = gymnasium.make("MCRA-v0", traffic=RandomTraffic(bursts, rate=1.09)).unwrapped
    arrivals(env, 200, seed=0)
    twin, actions = clone(env), random_actions(env, 300)
    assert same(play(env, actions), play(twin, actions))


def test_markov_traffic_has_its_law_from_the_first_slot():
    assert (ON_OFF.rate, ON_OFF.memory) == pytest.approx((1.2, 10))
    assert Scenario(traffic=ON_OFF).traffic_memory == pytest.approx(10)
    assert Scenario(traffic=ON_OFF).mean_load == pytest.approx(0.12)
    is_on = np.array([Draw(ON_OFF, seed, None).take(11) for seed in range(4000)]) == 4
    np.testing.assert_allclose(is_on.mean(axis=0), 0.2, atol=4 * np.sqrt(0.16 / 4000))
    still_on, expected = is_on[is_on[:, 0], 10], 0.2 + 0.8 * 0.9**10
    assert still_on.mean() == pytest.approx(expected, abs=4 * 0.5 / np.sqrt(len(still_on)))


def test_the_variance_counts_correlation():
    exact = 1.2 + 3.5**2 * 0.16 * (1 + 0.9) / (1 - 0.9)
    assert ON_OFF.variance == pytest.approx(exact)
    disguised = RandomTraffic(lambda rng: ON_OFF.draw(rng), rate=1.2, memory=10, poisson=True)
    assert 0.6 < disguised.variance / exact < 1.1  # stretches of five memories miss a fifth


def test_long_bursts_under_a_light_load_are_stable():
    traffic = markov_traffic([0.2, 20], [[0.995, 0.005], [0.1, 0.9]])
    assert mcra_gym.evaluate("H1", traffic=traffic, slots=50_000).stable


def test_a_single_state_scores_as_the_papers_poisson_traffic():
    own = mcra_gym.evaluate("H1", traffic=markov_traffic([1.5], [[1]]), slots=100_000)
    plain = mcra_gym.evaluate("H1", load=0.15, slots=100_000)
    errors = [(result.backlog_ci[1] - result.backlog) / 2 for result in (own, plain)]
    assert own.backlog == pytest.approx(plain.backlog, abs=4 * np.hypot(*errors))
    assert own.delay == pytest.approx(1 + own.backlog / 0.15)


def test_intervals_hold_the_spread_between_seeds():
    keywords = {"traffic": RandomTraffic(bursts), "duration": 500, "slots": 20_000}
    results = [mcra_gym.evaluate("H1", seed=seed, **keywords) for seed in range(8)]
    error = np.mean([(result.backlog_ci[1] - result.backlog_ci[0]) / 4 for result in results])
    assert 0.3 < np.std([result.backlog for result in results], ddof=1) / error < 2


def test_all_controllers_of_a_benchmark_meet_the_same_arrivals():
    suite = {"own": {"traffic": RandomTraffic(bursts), "duration": 100}, "on": {"traffic": ON_OFF}}
    table = mcra_gym.benchmark(["H1", "AK"], suite, slots=5000, workers=1, progress=False)
    for name in suite:
        assert table.row(name, "H1")["status"] == table.row(name, "AK")["status"] == "ok"
        h1, ak = (mcra_gym.evaluate(c, slots=5000, **suite[name]) for c in ("H1", "AK"))
        assert h1.arrivals == ak.arrivals
        assert table.row(name, "AK")["backlog"] == ak.backlog


def test_a_wrong_rate_is_noticed_and_does_not_reach_the_delay():
    traffic = RandomTraffic(lambda rng: itertools.repeat(1), rate=0.5)
    with pytest.warns(InputWarning, match=r"rate=0\.5, but brought 1 arrivals"):
        result = mcra_gym.evaluate("H1", traffic=traffic, slots=2000)
    assert result.delay == pytest.approx(1 + result.backlog / 0.1)


def test_endless_traffic_above_capacity_is_unstable():
    with pytest.warns(OverloadWarning):
        assert not mcra_gym.evaluate("H1", traffic=markov_traffic([4], [[1]]), slots=2000).stable


def test_the_description_follows_what_the_function_draws_now():
    mean = [1.0]
    scenario = Scenario(traffic=RandomTraffic(lambda rng: rng.poisson(mean[0], 50)), duration=50)
    before = scenario.describe()
    assert scenario.describe() == before
    mean[0] = 1.1
    assert scenario.describe() != before


@pytest.mark.parametrize("duration", [5, 500])
def test_a_plain_function_that_is_random_or_keeps_state_is_refused(duration):
    rng, values = np.random.default_rng(0), iter(range(duration))
    for function in (
        lambda slot: 30.0 * (rng.random() < 0.02),
        lambda slot: next(values),
        lambda slot: 1 + 30.0 * (np.random.random() < 1e-12),  # noqa: NPY002
        lambda slot: 1 + 30.0 * (random.random() < 1e-12),
    ):
        with pytest.raises(InputError, match=r"is random.*RandomTraffic\(draw\)"):
            Scenario(traffic=function, duration=duration)


def test_a_draw_that_uses_a_global_generator_is_refused_however_late():
    def late_bursts(rng):
        yield np.ones(3000, int)
        while True:
            yield np.random.poisson(3, 200)  # noqa: NPY002

    simulator = started(1, traffic=RandomTraffic(late_bursts, rate=2))
    with pytest.raises(InputError, match="all its chance from rng"):
        [simulator.step(1, 1) for _ in range(3200)]
    with pytest.raises(InputError, match="uses a global generator"):
        RandomTraffic(lambda rng: [int(random.random() < 1e-12)])


SHARED = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: RandomTraffic(lambda rng: bursts(SHARED)), "all its chance from rng"),
        (lambda: RandomTraffic(bursts(SHARED)), "draw must be a function"),
        (lambda: RandomTraffic(lambda rng: rng.poisson(1)), "must yield the arrivals"),
        (lambda: RandomTraffic(lambda rng: [1, 0.5]), "poisson=True.* got 0.5 for slot 1"),
        (lambda: RandomTraffic(lambda rng: [np.nan], poisson=True), "means from 0 .* got nan"),
        (lambda: RandomTraffic(lambda rng: ["3"]), "got '3'"),
        (lambda: RandomTraffic(lambda rng: itertools.repeat([])), "empty arrays"),
        (lambda: RandomTraffic(bursts, rate=-1), "rate must be"),
        (lambda: Scenario(traffic=RandomTraffic(bursts)), "needs its mean arrivals"),
        (lambda: Scenario(traffic=ON_OFF, load=0.1), "load applies only"),
        (lambda: Scenario(traffic=bursts), r"RandomTraffic\(draw\)"),
        (lambda: Scenario(traffic=itertools.count()), r"RandomTraffic\(draw\)"),
        (lambda: gymnasium.make_vec("MCRA-v0", 10**6, traffic=ON_OFF), "to 100,000"),
        (lambda: markov_traffic([1, 2], [[1, 0], [0, 1]]), "one steady state"),
        (lambda: markov_traffic([1, 2], [[0.5, 0.4], [0, 1]]), "sum to 1"),
        (lambda: markov_traffic([1, 2], [[1]]), "n by n"),
        (lambda: markov_traffic([-1], [[1]]), "rates must be"),
        (
            lambda: mcra_gym.evaluate("H1", traffic=RandomTraffic(lambda rng: [1] * 9, rate=1)),
            "stopped after 9 slots",
        ),
    ],
)
def test_a_mistake_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
