import pytest
from trainings import TINY

import mcra_gym


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a finished training, which tests must leave as it is."""
    pytest.importorskip("stable_baselines3")
    folder = tmp_path_factory.mktemp("trained") / "run"
    mcra_gym.agents.train(folder, **TINY)
    return folder
