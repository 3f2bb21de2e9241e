import sys

import pytest
from hypothesis import settings

from mcra_gym.benchmarking.tuning import SelfTuning

settings.register_profile("seeded", derandomize=True, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def quick_tuning():
    """Unless a test names an effort, the self-tuning rivals search with a small one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SelfTuning.__init__, "__defaults__", (0, 0.002))
        yield


@pytest.fixture(autouse=True)
def forget_temporary_modules(tmp_path_factory):
    """Several tests write a module of the same name, and each must import its own."""
    before = set(sys.modules)
    yield
    temporary = str(tmp_path_factory.getbasetemp())
    for name in set(sys.modules) - before:
        if str(getattr(sys.modules[name], "__file__", "")).startswith(temporary):
            del sys.modules[name]
