import hashlib
import random

import numpy as np
import pytest
from agreement import ERRORS, assert_positive_mean, standard_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson
from simulations import drive, started

from mcra_gym import Scenario, evaluate, load_controller
from mcra_gym.agents.shipped import training_facts
from mcra_gym.control import Setting
from mcra_gym.filters.procedure.contention import SLOT, TINY, contend
from mcra_gym.filters.procedure.system import new_system
from mcra_gym.scenario.coverage import ModelWarning, facts_of
from mcra_gym.scenario.options import BARRING_FACTORS
from mcra_gym.scenario.random_systems import LAWS, any_procedure
from mcra_gym.theory.success import loss_probabilities

pytestmark = pytest.mark.slow


def assert_costs_at_most(result, factor, rival):
    """Run by run, on the same arrivals."""
    excess = np.subtract(result.run_costs, np.multiply(rival.run_costs, factor))
    assert excess.mean() < ERRORS * standard_error(excess)


def test_the_law_stays_within_its_coverage_and_as_it_was_published():
    chance = random.Random(0).random
    draws = [any_procedure(chance) for _ in range(500)]
    for scenario in (Scenario(**keywords) for keywords in draws):
        facts = facts_of(scenario) | training_facts(Setting.of(scenario))
        del facts["load"]
        facts |= {"burst_utilization": scenario.utilization} if scenario.schedule else {}
        assert LAWS["any-procedure"].coverage.gaps(facts) == []
        assert scenario.max_attempts or scenario.backoff or scenario.power_ramping
        assert scenario.schedule or not scenario.barring_slots
    values = [sorted(keywords.items()) for keywords in draws]
    assert hashlib.sha256(repr(values).encode()).hexdigest()[:8] == "17c01637"


def contended(replicas, new=TINY, known=0):
    """A slot with a Poisson number of new transmitters, and some that are known to transmit."""
    system, slot = new_system(Setting.of(Scenario(max_attempts=3)), None), np.zeros(1, SLOT)
    slot["replicas"], slot["new"], slot["variance"] = replicas, new, new + 1e-6
    slot["old"] = slot["old_by_stage"][0, 1] = known + TINY
    slot["old_dispersion"] = -(1 - 1e-9) * (known > 0)
    contend(slot[0], system[0])
    return slot[0]


@pytest.mark.parametrize("replicas", [1, 2, 5])
def test_the_chance_of_a_transmitter_is_exact_for_few_devices_and_for_a_poisson_crowd(replicas):
    losses = loss_probabilities(60, 10, (0.2,), replicas, "exact")[0]  # of 1, 2, … transmitters
    for known in (1, 2, 7):
        found = contended(replicas, known=known)["leave_probs"][1]
        assert found == pytest.approx(1 - losses[known - 1], rel=1e-6)
    others = poisson.pmf(np.arange(60), 3.0)
    assert contended(replicas, new=3.0)["new_leave_prob"] == pytest.approx(1 - others @ losses)


@pytest.mark.parametrize(
    ("system", "factor"),
    [
        ({"channels": 12, "error_prob": 0.3, "utilization": 0.55, "max_attempts": 10}, 1.0),
        ({"channels": 16, "error_prob": 0, "load": 0.18, "max_attempts": 2}, 0.8),
        ({"utilization": 0.1, "backoff": (1, 5)}, 1.0),
        ({"barring_slots": 5000, "warmup": 100}, 1.0),
        ({"barring_slots": 5000, "feedback_interval": 4, "warmup": 100}, 0.9),
    ],
)
def test_planner_is_no_worse_than_ak_with_few_devices(system, factor):
    ours, theirs = (evaluate(name, slots=40_000, **system) for name in ("Planner", "AK"))
    assert_costs_at_most(ours, factor, theirs)


@pytest.mark.parametrize(
    ("system", "rival"),
    [
        pytest.param(
            {"channels": 20, "error_prob": 0, "max_attempts": 10, "grants": 6}
            | {"traffic": "beta", "devices": 4700, "duration": 1500},
            "Fixed(p=1)",
            id="a mild overload is shed as it comes",
        ),
        pytest.param(
            {"channels": 24, "error_prob": 0.25, "max_attempts": 9, "power_ramping": True}
            | {"backoff": (1, 20), "barring_slots": 90}
            | {"traffic": "beta", "devices": 2500, "duration": 600},
            "A1",
            id="a long backoff absorbs a short overload",
        ),
        pytest.param(
            {"channels": 8, "error_prob": 0.45, "lifetime": 2, "feedback_interval": 32}
            | {"traffic": "beta", "devices": 450, "duration": 600},
            "AK",
            id="lives end between announcements",
        ),
        pytest.param(
            {"channels": 5, "error_prob": 0.1, "lifetime": 50, "power_ramping": True}
            | {"backoff": (1, 20), "barring_slots": 300}
            | {"traffic": "beta", "devices": 450, "duration": 480},
            "Fixed(p=1)",
            id="no one is barred for a crowd that never comes",
        ),
    ],
)
def test_planner_is_level_with_a_simple_rule_where_that_is_hard_to_beat(system, rival):
    ours, theirs = (evaluate(name, slots=30_000, **system) for name in ("Planner", rival))
    assert_costs_at_most(ours, 1.05, theirs)


def test_planner_starts_no_jam_to_be_rid_of_a_short_overload():
    system = {"channels": 6, "error_prob": 0, "max_attempts": 9, "backoff": (1, 12)}
    system |= {"barring_slots": 130, "traffic": "beta", "devices": 1200, "duration": 800}
    ours, theirs = (evaluate(name, slots=100_000, **system) for name in ("Planner", "A1"))
    assert_costs_at_most(ours, 1.0, theirs)


def test_planner_seldom_drops_a_queue_that_would_soon_clear():
    system = {"channels": 13, "error_prob": 0, "max_attempts": 10}
    system |= {"traffic": "beta", "devices": 1950, "duration": 700}
    ours, theirs = (evaluate(name, slots=400_000, **system) for name in ("Planner", "A1"))
    assert_costs_at_most(ours, 1.05, theirs)


def test_planner_keeps_three_channels_under_barring_from_jamming():
    system = {"channels": 3, "error_prob": 0, "barring_slots": 100, "traffic": "beta"}
    result = evaluate("Planner", devices=172, duration=400, slots=80_000, **system)
    assert result.stable
    assert result.cost < 1.01  # AK's cost, where it does not jam


def test_planner_rarely_jams_four_channels_under_barring_with_rare_announcements():
    system = {"channels": 4, "barring_slots": 100, "feedback_interval": 16, "power_ramping": True}
    simulator = started(20, traffic="beta", devices=565, duration=800, **system)
    drive(simulator, load_controller("Planner"), 2500)
    # Admitted devices are never dropped here, so a jam would leave hundreds waiting.
    assert (simulator.state.hidden["backlog"] < 20).sum() >= 19


@pytest.mark.parametrize("load", [{"utilization": 0.5}, {"utilization_range": (0.1, 0.6)}], ids=str)
def test_a_deaf_planner_finds_a_crowd_that_looks_like_silence(load):
    deafness = {"errors_as_collisions": True, "collisions_as_idle": True}
    simulator = started(8, initial_backlog=500, **load, **deafness)
    drive(simulator, load_controller("Planner"), 3000)
    assert np.median(simulator.state.hidden["backlog"]) < 20


@pytest.mark.parametrize("limit", [{"max_attempts": 50}, {"lifetime": 1000}], ids=str)
@pytest.mark.parametrize("system", [{"utilization": 0.55}, {"scenario": "periodic"}], ids=str)
def test_a_limit_that_hardly_binds_hardly_changes_the_cost(system, limit):
    system = system | {"slots": 60_000, "warmup": 300}
    assert_costs_at_most(
        evaluate("Planner", **system, **limit), 1.03, evaluate("Planner", **system)
    )


def test_a_limit_that_cannot_bind_changes_no_decision():
    simulator = started(4, "urgent")
    plain, limited = load_controller("Planner"), load_controller("Planner")
    plain.reset(Setting.of(simulator.scenario), 4)
    limited.reset(Setting.of(simulator.scenario.changed(max_attempts=2, backoff=(0, 0))), 4)
    for _ in range(100):
        control = plain.act(simulator.view())
        np.testing.assert_array_equal(limited.act(simulator.view()), control)
        simulator.step(*control)


def test_planner_sends_replicas_under_barring_while_the_cell_is_quiet():
    system = {"scenario": "lte", "devices": 2000, "slots": 100}
    ours, single = (evaluate(name, **system) for name in ("Planner", "Fixed"))
    assert ours.cost < 0.2 * single.cost


@pytest.mark.parametrize("price", [0.1, 3])
def test_under_a_price_on_energy_planner_is_no_worse_than_any_fixed_number_of_replicas(price):
    system = {"utilization": 0.2, "backoff": (1, 5), "energy_price": price, "slots": 20_000}
    ours = evaluate("Planner", **system)
    for replicas in (1, 2, 3, 4):
        assert_costs_at_most(ours, 1.0, evaluate(f"Fixed(replicas={replicas})", **system))


def test_planner_lets_a_lasting_overload_drop_more_cheaply_than_either_simple_rule():
    system = {"traffic": "uniform", "devices": 5000, "duration": 1000, "max_attempts": 10}
    ours = evaluate("Planner", slots=100, **system)
    for rival in ("Fixed", "A1"):
        theirs = evaluate(rival, slots=100, **system)
        assert_positive_mean(np.subtract(theirs.run_costs, ours.run_costs))


@pytest.mark.parametrize(("scenario", "most"), [("lte-3gpp", 138), ("lte-3gpp-deaf", 156)])
def test_planner_serves_the_standards_cell_as_well_as_a_rule_tuned_for_it(scenario, most):
    costs = evaluate("Planner", scenario=scenario, slots=100).run_costs
    assert np.mean(costs) < most + 2 * standard_error(costs) < 1.1 * most


def test_planner_announces_only_factors_that_the_standard_allows():
    simulator, planner, announced = started(2, "lte-3gpp"), load_controller("Planner"), set()
    planner.reset(Setting.of(simulator.scenario), 2)
    for _ in range(1300):
        p, replicas = planner.act(simulator.view())
        announced |= set(p)
        simulator.step(p, replicas)
    assert {1.0} < announced <= set(BARRING_FACTORS)


@pytest.mark.parametrize(
    ("keywords", "left_out"),
    [
        ({"cancellation": True, "max_attempts": 10}, "max_attempts"),
        ({"cancellation": True, "barring_slots": 50}, "cancellation"),
        ({"receiver": "PowerLevels(2)", "backoff": (1, 4)}, "backoff"),
    ],
)
def test_planner_warns_of_what_its_model_leaves_out(keywords, left_out):
    with pytest.warns(ModelWarning, match=f"Planner leaves out {left_out},"):
        load_controller("Planner").reset(Setting.of(Scenario(channels=4, **keywords)), 1)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.integers(0, 10**6),
    st.fixed_dictionaries(
        {},
        optional={
            "feedback_delay": st.integers(1, 12),
            "feedback_loss": st.just(0.1),
            "errors_as_collisions": st.just(True),
            "collisions_as_idle": st.just(True),
            "initial_backlog": st.just(300),
        },
    ),
)
def test_planner_gives_valid_controls_and_delivers_in_any_procedure(seed, extras):
    simulator = started(2, **any_procedure(random.Random(seed).random) | extras)
    drive(simulator, load_controller("Planner"), 600)
    is_jammed_at_once = simulator.scenario.barring_slots and "initial_backlog" in extras
    assert is_jammed_at_once or simulator.state.hidden["total_delivered"].min() > 0
