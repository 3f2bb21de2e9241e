import numpy as np
import pytest
from reference_tables import Row, point, point_id, table
from scipy import stats

from mcra_gym import theory


def dense_backlog(channels: int, load: float, error_prob: float, replicas: list[int]) -> float:
    """The oracle's steady state from the full transition matrix. `replicas[N]` is its K."""
    counts = np.arange(70)
    arrive = stats.poisson.pmf(counts - counts[:, None], load * channels)
    depart = np.zeros_like(arrive)
    for active in counts:
        k = replicas[active] if active < len(replicas) else 1
        sender_law = stats.binom.pmf(counts[:25], active, channels / max(active, channels))
        for senders in np.flatnonzero(sender_law):
            law = theory.delivered_law(senders, channels, error_prob, k)
            depart[active, active - counts[: len(law)]] += sender_law[senders] * law
    stationary = np.linalg.matrix_power(arrive @ depart, 2**12)[0]
    return float(stationary @ counts / stationary.sum() / channels)


@pytest.mark.parametrize("row", table("steady_state"), ids=point_id)
def test_the_oracles_match_the_reference(row: Row) -> None:
    h1, hk = theory.h1_backlog(**point(row)), theory.hk_backlog(**point(row))
    assert h1 == pytest.approx(row["H1"], rel=1e-5)  # the table has six digits
    assert hk == pytest.approx(row["HK"], rel=1e-5)
    assert hk <= h1


@pytest.mark.parametrize("row", [r for r in table("published") if r["controller"] == "H1"], ids=str)
def test_h1_lies_in_cunninghams_intervals(row: Row) -> None:
    backlog = theory.h1_backlog(1, row["load"], 0)
    assert row["low"] <= round(backlog + row["load"] / 2, 2) <= row["high"]


def test_the_oracles_match_a_dense_chain_on_three_channels() -> None:
    assert theory.h1_backlog(3, 0.1, 0.4) == pytest.approx(dense_backlog(3, 0.1, 0.4, []))
    replicas = theory.replica_table(3, 0.4).tolist()
    assert theory.hk_backlog(3, 0.1, 0.4) == pytest.approx(dense_backlog(3, 0.1, 0.4, replicas))


def test_hk_is_better_with_the_exact_table_than_with_the_appendixs() -> None:
    assert theory.hk_backlog(10, 0.1, 0.2) < theory.hk_backlog(10, 0.1, 0.2, "appendix")


def test_no_load_leaves_no_backlog() -> None:
    assert theory.h1_backlog(10, 0, 0.2) == theory.hk_backlog(10, 0, 0.2) == 0
