import pickle

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, errors_apart, standard_error
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_tables import table
from simulations import started

import mcra_gym
from mcra_gym import InputError
from mcra_gym.baselines import RoundRobin, ThresholdAloha
from mcra_gym.channel import copies
from mcra_gym.control.announcement import UNLIMITED, plain_control
from mcra_gym.envs import RandomAccessVectorEnv
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.scenario.options import OPTIONS

FULL = {"population": 12, "channels": 4, "load": 3}


@pytest.mark.parametrize("row", table("population"), ids=lambda row: row["controller"])
def test_the_reference_rows(row):
    keywords = {name: row[name] for name in ("population", "channels", "error_prob", "load")}
    result = mcra_gym.evaluate(row["controller"], slots=400_000, **keywords)
    assert_mean(result.run_ages, row["age"], row["age_se"])
    assert_mean(result.run_backlogs, row["backlog"], row["backlog_se"])
    error = np.hypot(np.ptp(result.throughput_ci) / (2 * 1.96), row["throughput_se"])
    assert abs(result.throughput - row["throughput"]) < ERRORS * error


@pytest.mark.parametrize(("devices", "channels", "p"), [(12, 4, 0.3), (5, 1, 0.2), (90, 70, 0.6)])
@pytest.mark.parametrize("name", ["Aloha", "Fixed"])
def test_the_age_of_saturated_aloha(name, devices, channels, p):
    keywords = {"population": devices, "channels": channels, "load": devices / channels}
    result = mcra_gym.evaluate(f"{name}(p={p})", slots=40_000, **keywords)
    assert_mean(result.run_ages, 1 / (p * (1 - p / channels) ** (devices - 1) * 0.8))


class SpreadOut(ThresholdAloha):
    """Takes slow turns at first, since the rule is bistable and all ages start equal."""

    def act(self, view):
        if view.slot < self.threshold:
            is_due = view.number * self.threshold // view.shape[1] == view.slot
            return np.broadcast_to(is_due, view.shape)
        return super().act(view)


@pytest.mark.slow
def test_threshold_aloha_nears_its_limit_for_many_devices():
    # Yavascan and Uysal: 1.4169·N as N grows. The 2% are for a finite N.
    devices = 1000
    scenario = mcra_gym.make_scenario(population=devices, channels=1, load=devices, error_prob=0)
    run = Run(SpreadOut(4.69 / devices, int(2.2 * devices)), Request(scenario, 0, 0), 4)
    run.play(10_000)
    run.begin_measuring()
    run.play(15_000)
    assert run.total("age").mean() / 15_000 / devices**2 == pytest.approx(1.4169, rel=0.02)


@pytest.mark.slow
def test_many_devices_behave_as_the_papers_endless_crowd():
    many, endless = (
        mcra_gym.evaluate("AK", utilization=0.5, slots=4_000_000, population=population)
        for population in (5000, None)
    )
    assert many.backlog == pytest.approx(endless.backlog, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "physics",
    [
        {},
        {"cancellation": True, "grants": 3},
        {"receiver": "PowerLevels(2)", "energy_price": 2, "errors_as_collisions": True},
    ],
    ids=str,
)
def test_aloha_agrees_with_the_same_announcement(physics):
    keywords = {"population": 30, "channels": 8, "load": 0.4, "slots": 40_000} | physics
    own, told = (mcra_gym.evaluate(f"{name}(0.4, 2)", **keywords) for name in ("Aloha", "Fixed"))
    assert own.arrivals == told.arrivals
    assert errors_apart(own.run_costs, told.run_costs) < ERRORS
    assert errors_apart(own.run_backlogs, told.run_backlogs) < ERRORS
    assert own.attempts == pytest.approx(told.attempts, abs=3 * np.ptp(told.attempts_ci))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(1, 70), st.floats(0, 1), st.floats(0, 1), st.booleans())
def test_every_message_is_accounted_for(devices, channels, share, p, cancellation):
    keywords = {"channels": channels, "load": share * devices / channels}
    simulator = started(3, population=devices, cancellation=cancellation, grants=2, **keywords)
    hidden, rows = simulator.state.hidden, simulator.state.devices[:, :devices]
    for slot in range(1, 30):
        simulator.step(p, min(2, channels))
        left = hidden["total_delivered"] + hidden["total_dropped"]
        assert (hidden["total_arrivals"] == left + hidden["backlog"]).all()
        assert (simulator.view(oracle=True).active == (rows["position"] >= 0).sum(axis=1)).all()
        assert (hidden["age"] == (slot - rows["newest_delivered"]).sum(axis=1)).all()
        assert (hidden["total_delivered"] == rows["deliveries"].sum(axis=1)).all()


def test_each_device_gets_messages_at_the_same_rate():
    simulator = started(4000, population=7, channels=2, load=1.05)
    for has_message in (simulator.state.devices["position"] >= 0).T:
        assert_mean(has_message, 0.3)


def test_turns_without_errors_have_an_exact_age():
    result = mcra_gym.evaluate(RoundRobin(), error_prob=0, slots=6000, **FULL)
    assert (result.age, result.throughput, result.fairness, result.delay) == (2, 1, 1, 1)
    assert result.loss == pytest.approx(2 / 3)


GAINS = np.arange(6) % 2


@mcra_gym.receiver
def odd_devices_win(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, (GAINS[slot.device] == 1) & (slot.devices == 6)


@pytest.mark.parametrize("controller", ["Fixed(p=0.5)", "Aloha(p=0.5)"])
def test_a_receiver_sees_the_fixed_numbers(controller):
    scenario = mcra_gym.make_scenario(population=6, channels=2, load=1, receiver=odd_devices_win)
    run = Run(mcra_gym.load_controller(controller), Request(scenario, 0, 0), 4)
    run.play(100)
    assert ((run.deliveries() > 0) == GAINS).all()
    result = mcra_gym.evaluate(controller, scenario=scenario, slots=20_000)
    assert (result.status, round(result.fairness, 1)) == ("unstable", 0.5)


def test_copies_and_pickles_go_on_as_the_lane_does():
    simulator = started(2, population=9, channels=3, load=0.6, feedback_delay=2)
    for _ in range(10):
        simulator.step(0.5, 2)
    shadow = copies.fitted_shadow(copies.new_shadow(1), simulator.state)
    copies.copy_lane(simulator.state, 1, shadow, 0)
    thawed = pickle.loads(pickle.dumps(simulator))
    for _ in range(10):
        assert copies.advance_copy(shadow, 0, plain_control(0.7, 1, UNLIMITED))
        simulator.step(0.7, 1)
        thawed.step(0.7, 1)
        assert shadow.hidden[0] == simulator.state.hidden[1] == thawed.state.hidden[1]


@pytest.mark.parametrize("reward_mode", ["age", "backlog"])
def test_the_base_stations_rewards_are_the_scores(reward_mode):
    keywords = {"population": 20, "channels": 4, "load": 0.3}
    envs = RandomAccessVectorEnv(200, reward_mode=reward_mode, **keywords)
    envs.reset(seed=0)
    rewards = np.array([envs.step(np.tile([0.4, 1], (200, 1)))[1] for _ in range(700)])
    runs = getattr(mcra_gym.evaluate("Fixed(0.4)", slots=80_000, **keywords), f"run_{reward_mode}s")
    assert_mean(-rewards[300:].mean(axis=0), np.mean(runs), standard_error(runs))


def test_lanes_can_move_into_and_out_of_a_population():
    envs = RandomAccessVectorEnv(2, channels=4, load=0.2)
    envs.reset(seed=0, options=[{"population": 5, "load": 1.25}, {"lifetime": 3}])
    silence = np.tile([0.0, 1], (2, 1))
    assert [envs.step(silence)[4]["backlog"][0] for _ in range(3)] == [5, 5, 5]
    envs.reset(options=[{"population": None, "load": 0}, None])
    assert envs.step(silence)[4]["backlog"][0] == 0


REFUSED = {
    "feedback_loss": 0.1,
    "channel_range": (3, 5),
    "barring_slots": 5,
    "power_ramping": True,
    "drop_penalty": 3,
    "initial_backlog": 2,
    "utilization_range": (0.1, 0.2),
    "error_prob_range": (0.1, 0.2),
    "traffic": [1, 2],
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_keywords_are_refused_by_name(name):
    assert name in OPTIONS
    with pytest.raises(InputError, match=f"does not take [^.]*{name}"):
        mcra_gym.make_scenario(population=12, **{name: REFUSED[name]})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mcra_gym.make_scenario(**FULL | {"load": 3.01}), "at most population / channels"),
        (lambda: mcra_gym.make_scenario(population=100_001), "1 to 100,000"),
        (lambda: mcra_gym.DeviceVectorEnv(10**6, population=10**5), "times population"),
        (lambda: mcra_gym.evaluate("AK", population=5, load=0), "load above 0"),
        (lambda: mcra_gym.evaluate("AlohaQ", population=2000), "for AlohaQ"),
        (lambda: mcra_gym.evaluate("RoundRobin", population=20_000), "too many for 20,000"),
        (lambda: mcra_gym.evaluate("Aloha"), "only in a population"),
        (lambda: mcra_gym.evaluate("Aloha-tuned"), "only in a population"),
        (lambda: RandomAccessVectorEnv(reward_mode="age"), "needs a population"),
        (lambda: RandomAccessVectorEnv(reward_mode="regret", **FULL), "no meaning with population"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.filterwarnings("error")
def test_saturation_is_no_overload():
    assert mcra_gym.evaluate("A1", slots=4000, **FULL).stable
    RandomAccessVectorEnv(**FULL)


RETRIES = st.fixed_dictionaries(
    {},
    optional={
        "lifetime": st.integers(2, 6),
        "max_attempts": st.integers(2, 4),
        "backoff": st.sampled_from([(0, 3), (2, 12)]),
    },
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 20), st.floats(0.05, 1), RETRIES, st.booleans())
def test_every_message_is_accounted_for_under_limits_and_backoff(devices, share, retries, chooses):
    simulator = started(3, population=devices, channels=2, load=share * devices / 2, **retries)
    hidden, random = simulator.state.hidden, np.random.default_rng(0)
    for slot in range(1, 40):
        if chooses:
            simulator.step_devices(random.integers(3, size=(3, devices, 1), dtype=np.int16))
        else:
            simulator.step(0.7, 1)
        view, rows = simulator.device_view(random), simulator.state.devices[:, :devices]
        left = hidden["total_delivered"] + hidden["total_dropped"]
        assert (hidden["total_arrivals"] == left + hidden["backlog"]).all()
        held = hidden["backlog"] + hidden["arrivals"] - hidden["replaced"]
        assert (view.has_message.sum(axis=1) == held).all()
        assert (simulator.view(oracle=True).active == (rows["position"] >= 0).sum(axis=1)).all()
        assert (hidden["age"] == (slot - rows["newest_delivered"]).sum(axis=1)).all()
        assert (view.waited < retries.get("lifetime", np.inf)).all()
        assert (rows["attempts"][view.has_message] < retries.get("max_attempts", np.inf)).all()


@pytest.mark.parametrize("name", ["Fixed(p=1)", "Aloha(p=1)"])
def test_a_saturated_device_waits_out_its_backoff_with_each_new_message(name):
    # Alone on its channel, it fails half of its attempts, and then sits out 4 slots on average.
    system = {"population": 1, "channels": 1, "load": 1, "error_prob": 0.5, "backoff": (2, 6)}
    assert_mean(
        mcra_gym.evaluate(name, slots=40_000, **system).run_throughputs, 0.5 / (1 + 0.5 * 4)
    )


@pytest.mark.parametrize("limit", [{"lifetime": 3}, {"max_attempts": 3}], ids=str)
def test_a_rare_message_is_lost_when_all_its_attempts_fail(limit):
    system = {"population": 1, "channels": 1, "load": 0.1, "error_prob": 0.5} | limit
    # To try again, it must fail and not be replaced.
    success = 0.5 * sum((0.5 * 0.9) ** failures for failures in range(3))
    assert_mean(mcra_gym.evaluate("Fixed", slots=100_000, **system).run_losses, 1 - success)
