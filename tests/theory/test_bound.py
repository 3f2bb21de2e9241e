import pytest
from reference_tables import Row, point, point_id, table

from mcra_gym import theory
from mcra_gym.scenario import NAMED_SCENARIOS, Scenario, make_scenario
from mcra_gym.theory.bound import scenario_bound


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


def test_only_the_papers_model_within_the_limits_has_a_bound() -> None:
    assert scenario_bound(Scenario()) == theory.feasible_bound(10, 0.1, 0.2)
    outside = [Scenario(channels=65), Scenario(utilization=1), *map(make_scenario, NAMED_SCENARIOS)]
    assert {scenario_bound(scenario) for scenario in outside} == {None}
