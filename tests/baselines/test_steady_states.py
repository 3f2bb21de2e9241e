import math

import pytest
from agreement import ERRORS, assert_mean, backlog_error
from reference_tables import Row, point, point_id, table

from mcra_gym import evaluate, theory
from mcra_gym.baselines import HK

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("row", table("steady_state"), ids=point_id)
@pytest.mark.parametrize("name", ["H1", "HK", "A1", "Rivest", "AK", "AK-plain"])
def test_the_paper_grid_matches_the_reference(name: str, row: Row) -> None:
    result = evaluate(name, **point(row), slots=300_000)
    assert result.stable
    assert_mean(result.run_backlogs, row[name], row.get(f"{name}_se", 0))


@pytest.mark.parametrize("row", table("published"), ids=lambda r: f"{r['controller']}-{r['load']}")
def test_one_channel_matches_cunningham(row: Row) -> None:
    result = evaluate(row["controller"], channels=1, load=row["load"], error_prob=0, slots=10**6)
    error = math.hypot(backlog_error(result), (row["high"] - row["low"]) / 2 / 1.96)
    rounding = 0.005
    assert abs(result.backlog + row["load"] / 2 - row["mean"]) <= ERRORS * error + rounding


def test_hk_with_the_appendixs_table_matches_its_chain() -> None:
    result = evaluate(HK("appendix"), channels=4, load=0.1, error_prob=0.4, slots=500_000)
    assert_mean(result.run_backlogs, theory.hk_backlog(4, 0.1, 0.4, "appendix"))
