"""Statistical comparisons, all at one level: 4.5 standard errors, or chance 7 in a million."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mcra_gym.evaluation import Result

ERRORS = 4.5
_CHANCE = 2 * stats.norm.sf(ERRORS)
_FEWEST_EXPECTED = 50  # in one cell, for the far tail of the chi-square law to hold


def standard_error(samples: ArrayLike) -> float:
    values = np.asarray(samples, float)
    return float(values.std(ddof=1) / math.sqrt(len(values)))


def backlog_error(result: Result) -> float:
    assert result.stable
    return standard_error(result.run_backlogs)


def assert_mean(samples: ArrayLike, expected: float, expected_error: float = 0.0) -> None:
    """Independent `samples` have the mean `expected`, which has its own standard error."""
    mean, error = np.mean(samples), math.hypot(standard_error(samples), expected_error)
    assert abs(mean - expected) <= ERRORS * error, f"{mean} ± {error} is not {expected}"


def assert_positive_mean(samples: ArrayLike) -> None:
    mean, error = np.mean(samples), standard_error(samples)
    assert mean > ERRORS * error, f"{mean} ± {error} is not clearly above zero"


def errors_apart(first: ArrayLike, second: ArrayLike) -> float:
    """How many standard errors lie between the means of two independent samples."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    spread = np.concatenate([first, second]).std(ddof=1)
    if spread < 1e-12:
        return 0.0
    error = spread * math.sqrt(1 / len(first) + 1 / len(second))
    return float(abs(first.mean() - second.mean()) / error)


def assert_frequencies(counts: ArrayLike, law: ArrayLike) -> None:
    """A chi-square test, with the rarest cells pooled. What is impossible must never happen."""
    counts, law = np.asarray(counts), np.asarray(law, float)
    assert not counts[law == 0].any(), "an impossible outcome happened"
    order = np.argsort(law)
    counts, expected = counts[order], law[order] * counts.sum()
    pooled = np.searchsorted(np.cumsum(expected), _FEWEST_EXPECTED) + 1
    pooled = max(pooled, np.searchsorted(expected, _FEWEST_EXPECTED))
    counts, expected = (np.append(x[pooled:], x[:pooled].sum()) for x in (counts, expected))
    assert len(counts) > 1, "too few samples to test this law"
    assert stats.chisquare(counts, expected).pvalue > _CHANCE


def assert_law(samples: ArrayLike, law: Any) -> None:
    """`samples` follow `law`, a frozen discrete distribution of SciPy."""
    quantiles = np.concatenate([[1e-3, 1 - 1e-3], np.linspace(0.01, 0.99, 50)])
    edges = np.unique(law.ppf(quantiles))
    counts = np.bincount(np.searchsorted(edges, samples), minlength=len(edges) + 1)
    assert_frequencies(counts, np.diff(law.cdf(edges), prepend=0, append=1))
