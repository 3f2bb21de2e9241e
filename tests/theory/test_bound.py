import pytest
from reference_tables import Row, point, point_id, table

from mcra_gym import InputError, theory
from mcra_gym.scenario import Scenario, make_scenario
from mcra_gym.theory.bound import is_bound_loose, scenario_bound
from mcra_gym.theory.chains import BacklogChain
from mcra_gym.theory.holding import least_held_backlog


@pytest.mark.parametrize("row", table("steady_state"), ids=point_id)
def test_the_bound_matches_the_reference(row: Row) -> None:
    assert theory.feasible_bound(**point(row)) == pytest.approx(row["feasible_bound"], rel=0.002)


def test_on_one_channel_the_bound_lies_between_the_oracle_and_cunninghams_controller() -> None:
    for row in table("published"):
        bound = theory.feasible_bound(1, row["load"], 0) + row["load"] / 2
        assert bound > row["high"] if row["controller"] == "H1" else bound < row["low"]


def test_on_64_channels_the_bound_lies_between_the_limit_and_the_bound_of_10() -> None:
    bound = theory.feasible_bound(64, 0.15, 0.2)
    assert theory.hk_limit(0.15, 0.2) < bound < theory.feasible_bound(10, 0.15, 0.2)


def test_near_capacity_the_bound_grows_as_a_queue_does() -> None:
    # Twice as close to capacity is twice the backlog; a fixed cut of the states would flatten it.
    far, near = (theory.feasible_bound(2, u * theory.capacity(0), 0) for u in (0.98, 0.99))
    assert near / far == pytest.approx(2, rel=0.05)


def test_no_load_leaves_no_backlog() -> None:
    assert theory.feasible_bound(10, 0, 0.2) == 0


@pytest.mark.parametrize("row", table("planning"), ids=point_id)
def test_the_bound_with_rare_announcements_matches_the_reference(row: Row) -> None:
    scenario = Scenario(**{name: row[name] for name in list(row)[:5]})
    assert scenario_bound(scenario) == pytest.approx(row["bound"], rel=0.003)
    assert is_bound_loose(scenario) == (row["feedback_delay"] > 0)


def test_both_methods_agree_when_a_control_is_held_for_one_slot() -> None:
    held = least_held_backlog(BacklogChain(4, 0.2, 0.1), 120, 1) / 4
    assert held == pytest.approx(theory.feasible_bound(4, 0.2, 0.1), rel=1e-4)


def test_announcing_less_often_raises_the_bound() -> None:
    bounds = [theory.feasible_bound(3, 0.15, 0.2, feedback_interval=n) for n in (1, 2, 4, 8)]
    assert bounds == sorted(set(bounds))


@pytest.mark.parametrize(
    ("load", "interval", "named"),
    [(0.1, 0, "feedback_interval"), (0.1, 129, "feedback_interval"), (0.36, 2, "0.95")],
)
def test_an_interval_out_of_reach_is_refused(load: float, interval: int, named: str) -> None:
    with pytest.raises(InputError, match=named):
        theory.feasible_bound(10, load, 0, feedback_interval=interval)


@pytest.mark.parametrize(
    "handicap",
    [{"feedback_loss": 0.1}, {"errors_as_collisions": True}, {"feedback_interval": 131}],
    ids=str,
)
def test_a_handicap_that_the_bound_leaves_out_makes_it_loose(handicap: dict) -> None:
    assert scenario_bound(Scenario(**handicap)) == theory.feasible_bound(10, 0.1, 0.2)
    assert is_bound_loose(Scenario(**handicap))
    assert not is_bound_loose(Scenario())


def test_a_changing_system_and_one_past_the_limits_have_no_bound() -> None:
    outside = [Scenario(channels=65), Scenario(utilization=0.95, feedback_loss=0.1)]
    outside += map(make_scenario, ["burst", "blind", "varying"])
    assert {scenario_bound(scenario) for scenario in outside} == {None}


@pytest.mark.parametrize(("devices", "cost"), [(20_000, 15.1), (30_000, 97.5), (40_000, 241)])
def test_a_burst_with_grants_has_the_loose_bound_of_its_queue(devices, cost):
    cell = make_scenario("lte-3gpp", devices=devices)  # the costs are of a separate simulation
    assert scenario_bound(cell) == pytest.approx(cost, rel=0.02)
    assert is_bound_loose(cell)


def test_the_queue_of_a_trace_is_exact_and_no_bound_where_drops_pay():
    system = {"traffic": [7, 0, 0, 0, 0, 3], "grants": 2, "channels": 4}
    assert scenario_bound(Scenario(**system)) == (5 + 3 + 1 + 1) / (6 * 4)
    assert scenario_bound(Scenario(**system, max_attempts=1, drop_penalty=1)) is None
