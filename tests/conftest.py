import pytest

from mcra_gym.benchmarking.tuning import SelfTuning


@pytest.fixture(autouse=True, scope="session")
def quick_tuning():
    """Unless a test names an effort, the self-tuning rivals search with a small one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SelfTuning.__init__, "__defaults__", (0, 0.002))
        yield
