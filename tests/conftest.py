import pytest

from mcra_gym.benchmarking.tuning import SelfTuning


@pytest.fixture
def quick_tuning(monkeypatch):
    """The self-tuning rivals search with a small effort."""
    monkeypatch.setattr(SelfTuning.__init__, "__defaults__", (0, 0.002))
