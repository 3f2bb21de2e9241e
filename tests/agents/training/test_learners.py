import numpy as np
import pytest
from agreement import assert_positive_mean
from gymnasium.spaces import Box

import mcra_gym
from mcra_gym import InputError, evaluate
from mcra_gym.agents import load_agent
from mcra_gym.agents.network import run_network
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.modes.decoding import LOG_P_RANGE
from mcra_gym.modes.system_observation import SYSTEM_NAMES

pytest.importorskip("stable_baselines3")
from mcra_gym.agents.training.learners import fitting
from mcra_gym.agents.training.learning import TrainingRun, learn

pytestmark = pytest.mark.slow

BRIEF = {
    "counterfactual": {"steps": 4096, "lanes": 32, "load": 0.01},
    "evolution": {
        "steps": 1600,
        "lanes": 4,
        "episode_steps": 20,
        "hyperparameters": {"first_episodes": 1, "last_episodes": 2},
    },
    "imitation": {
        "steps": 400,
        "lanes": 32,
        "episode_steps": 20,
        "hyperparameters": {"teacher": "AK", "batches": 1},
    },
}
# With so few episodes and no crowded ones, a network often cannot leave a jam.
FEW_EPISODES = {
    "crowded_share": 0.25,
    "crowded_backlog": 50,
    "hyperparameters": {"first_episodes": 4, "last_episodes": 4},
}
VALIDATION = {"evaluations": 2, "evaluation_slots": 2000}


def job(folder, algorithm, seed=0, **changes):
    return TrainingRun(make_recipe(algorithm, **VALIDATION | changes), seed, [seed], folder, None)


def weights(folder):
    return (folder / "agent.npz").read_bytes()


@pytest.mark.parametrize(
    ("algorithm", "rival", "changes"),
    [
        ("evolution", "A1", {"steps": 400_000, "lanes": 10} | FEW_EPISODES),
        ("imitation", "A1", {"steps": 16_000, "hyperparameters": {"teacher": "AK"}}),
    ],
)
def test_a_learner_beats_a_rule_of_the_paper(tmp_path, algorithm, rival, changes):
    learn(job(tmp_path, algorithm, utilization=0.5, keep_last=True, **changes))
    theirs, ours = (evaluate(each, utilization=0.5, slots=400_000) for each in (rival, tmp_path))
    assert_positive_mean(np.subtract(theirs.run_backlogs, ours.run_backlogs))


def test_no_evolved_network_raises_log_p_by_more_than_max_rise():
    hyperparameters = {"max_rise": 0.05, "learns_replicas": False}
    learner = fitting.new_learner(make_recipe("evolution", hyperparameters=hyperparameters), 0)
    random = np.random.default_rng(0)
    learner._search.mean[:] = random.normal(0, 0.3, learner._search.dim)
    seen = random.uniform(-1, 1, (1000, len(SYSTEM_NAMES))).astype(np.float32)
    log_p = seen[:, SYSTEM_NAMES.index("announced_log_p")] = random.uniform(-0.2, 0, 1000)
    actions = run_network(learner.layers(), "clip", Box(-2, 2), seen)
    rises = (actions[:, 0] - log_p) * LOG_P_RANGE
    assert rises.max() == pytest.approx(0.05, abs=1e-3)  # tanh is not quite linear
    assert rises.min() < -0.05


@pytest.mark.parametrize("algorithm", BRIEF)
def test_the_seed_decides_the_agent(tmp_path, algorithm):
    for name, seed in {"first": 0, "again": 0, "other": 1}.items():
        learn(job(tmp_path / name, algorithm, seed, **BRIEF[algorithm]))
    assert weights(tmp_path / "first") == weights(tmp_path / "again") != weights(tmp_path / "other")


@pytest.mark.parametrize("algorithm", BRIEF)
def test_an_interrupted_learner_goes_on_from_its_checkpoint(tmp_path, algorithm, monkeypatch):
    monkeypatch.setattr(fitting, "CHECKPOINT_SECONDS", 0)
    run, reported = job(tmp_path, algorithm, **BRIEF[algorithm]), []

    def interrupt(steps):
        if steps > 0.7 * run.recipe.steps:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn(run, interrupt)
    _, curve = learn(run, reported.append)
    assert reported[0] > 0.7 * run.recipe.steps
    assert len(curve) == 2


@pytest.mark.parametrize("algorithm", BRIEF)
def test_its_folder_exports_the_same_agent(tmp_path, algorithm):
    learn(job(tmp_path / "run", algorithm, **BRIEF[algorithm]))
    exported = mcra_gym.agents.export_agent(tmp_path / "run", tmp_path / "agent.json")
    assert weights(tmp_path) == weights(tmp_path / "run")
    assert load_agent(exported).description["algorithm"] == algorithm


@pytest.mark.parametrize(
    ("algorithm", "changes", "message"),
    [
        ("evolution", {"reward": "drift"}, "reward for evolution"),
        ("evolution", {"obs_mode": "features"}, "obs_mode for evolution"),
        ("evolution", {"hyperparameters": {"gamma": 0.5}}, "refuses these hyperparameters"),
        ("evolution", {"hyperparameters": {"inputs": ["backlg"]}}, "Did you mean 'backlog'"),
        ("evolution", {"over_channels": (4, 8)}, "no over_ ranges"),
        ("evolution", {"hyperparameters": {"anchors": []}}, "anchors must name"),
        ("evolution", {"hyperparameters": {"anchors": ["matching_log_p"]}}, "unknown anchors"),
        ("imitation", {"over_channels": (4, 8)}, "no over_ ranges"),
        ("imitation", {"hyperparameters": {"teacher": "AK-tuned"}}, "tunes itself"),
        ("ppo", {"recipe": "anywhere", "channels": 20}, "channels has no effect"),
        ("ppo", {"recipe": "anywhere", "reward": "regret"}, "systems cannot be combined"),
    ],
)
def test_what_a_learner_cannot_use_is_refused_before_anything_is_written(
    tmp_path, algorithm, changes, message
):
    with pytest.raises(InputError, match=message):
        mcra_gym.agents.train(tmp_path / "run", algorithm, **changes)
    assert not list(tmp_path.rglob("*.json"))
