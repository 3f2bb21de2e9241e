import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from trainings import BRIEF, TINY, TINY_FLAGS

import mcra_gym
from mcra_gym import InputError, evaluate
from mcra_gym.agents.folders import LEARNER_LOCK
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.benchmarking.entrants import RIVALS
from mcra_gym.benchmarking.store import Store
from mcra_gym.scenario import NAMED_SCENARIOS, capacity
from mcra_gym.support import storage

pytest.importorskip("stable_baselines3")
from mcra_gym.agents.training.curriculum import TrainingVecEnv
from mcra_gym.agents.training.learning import TrainingRun, learn, new_model
from mcra_gym.agents.training.models.archives import load_model
from mcra_gym.agents.training.validation import validation_backlog

train = mcra_gym.agents.train
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:You have specified a mini-batch size"),
]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_default_recipe_beats_ak_on_fresh_seeds(tmp_path):
    scores = train(tmp_path, steps=250_000, evaluations=1, evaluation_slots=100_000, progress=False)
    rows = {row["controller"]: row for row in scores.rows}
    assert list(rows) == ["H1", "HK", "A1", "AK", *RIVALS, "agent"]
    assert rows["agent"]["minus_ak_high"] < 0
    assert rows["agent"]["backlog_high"] > rows["agent"]["bound"]


def test_a_folder_holds_the_model_its_settings_and_its_logs(trained):
    for name in ("model.zip", "agent.json", "curve.png", "scores/results.csv"):
        assert (trained / name).stat().st_size > 0
    assert list(trained.glob("tensorboard/*/events.*"))
    run = mcra_gym.agents.folders.read_run(trained)
    assert (run["recipe"]["steps"], run["seed"]) == (2048, 0)
    assert {"mcra-gym", "torch", "stable-baselines3"} <= set(run["versions"])


def test_the_kept_model_is_the_best_of_the_curve(tmp_path):
    train(tmp_path, **TINY | {"steps": 12_000, "evaluations": 6})
    curve = np.loadtxt(tmp_path / "curve.csv", delimiter=",", skiprows=1)
    assert len(curve) == 6
    assert load_model(tmp_path / "model.zip").num_timesteps == curve[curve[:, 2].argmin(), 1]


@pytest.mark.parametrize("algorithm", ["a2c", "sac", "dqn", "recurrent-ppo"])
def test_every_algorithm_trains_and_is_scored_as_it_was_validated(tmp_path, algorithm):
    settings = TINY | {"steps": 6000}
    scores = train(tmp_path, algorithm, **settings)
    assert scores.rows[-1]["status"] != "error"
    del settings["progress"]
    curve = np.loadtxt(tmp_path / "curve.csv", delimiter=",", skiprows=1)
    again = validation_backlog(tmp_path / "model.zip", make_recipe(algorithm, **settings))
    assert again == curve[:, 2].min()


@pytest.mark.parametrize("name", ["generalist", *NAMED_SCENARIOS])
def test_every_recipe_gives_finite_rewards_and_regret_is_never_positive(name):
    env = new_model(make_recipe("ppo", name, lanes=64, episode_steps=5), seed=0).env
    env.reset()
    random = np.random.default_rng(0)
    actions = random.uniform(-1, 1, (12, 64, *env.action_space.shape))
    rewards = np.array([env.step(each)[1] for each in actions])
    assert np.isfinite(rewards).all()
    assert rewards.min() < 0
    assert rewards.max() <= 0 or env.recipe.reward == "drift"


def test_the_learning_rate_falls_to_zero_and_no_further():
    schedule = new_model(make_recipe(hyperparameters={"learning_rate": 0.5}), seed=0).lr_schedule
    assert [schedule(remaining) for remaining in (1, 0.5, 0, -100)] == [0.5, 0.25, 0, 0]


def test_the_environments_share_of_a_training_is_measured():
    assert 0 < mcra_gym.agents.environment_share(steps=1) < 1


def test_episodes_cover_their_ranges():
    env = TrainingVecEnv(make_recipe(recipe="generalist", lanes=2000), seed=0)
    env.reset()
    seen = env.engine.state.seen
    utilization = seen["arrival_rate"] / seen["channels"] / capacity(seen["error_prob"])
    assert (seen["channels"].min(), seen["channels"].max()) == (4, 64)
    assert (seen["error_prob"].min(), seen["error_prob"].max()) == (0, 0.5)
    assert (utilization.min(), utilization.max()) == pytest.approx((0, 0.95), abs=0.01)


def test_a_seed_gives_the_same_agent_alone_and_among_parallel_seeds(trained, tmp_path):
    scores = train(tmp_path, seeds=[0, 1], workers=2, **TINY)
    weights = [(run / "agent.npz").read_bytes() for run in (trained, *sorted(tmp_path.glob("se*")))]
    assert weights[0] == weights[1] != weights[2]
    assert "training seeds" in scores.markdown()
    with pytest.raises(InputError, match="several training seeds"):
        evaluate(tmp_path)


def test_threads_of_one_process_learn_as_if_alone(trained, tmp_path):
    jobs = [TrainingRun(make_recipe(**BRIEF), 0, [0], tmp_path / name, None) for name in "ab"]
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(learn, jobs))
    for job in jobs:
        assert (job.folder / "agent.npz").read_bytes() == (trained / "agent.npz").read_bytes()


def test_numpy_numbers_train_the_agent_of_plain_ones(trained, tmp_path):
    numbers = {name: np.array([value])[0] for name, value in TINY.items()}
    train(tmp_path, seeds=np.arange(1), hyperparameters={"n_epochs": np.int32(4)}, **numbers)
    for name in ("agent.npz", "run.json"):
        assert (tmp_path / name).read_bytes() == (trained / name).read_bytes()


@pytest.mark.parametrize("lock", [(), (LEARNER_LOCK,)])
@pytest.mark.parametrize("wish", ["resume", "overwrite"])
def test_a_folder_in_use_is_refused(trained, tmp_path, lock, wish):
    folder = shutil.copytree(trained, tmp_path / "copy")
    (folder / ".checkpoint.0badc0de.zip").write_text("being written")
    before = contents(folder)
    with storage.exclusive(folder, *lock), pytest.raises(InputError, match="in use"):
        train(folder, **TINY | {wish: True})
    assert contents(folder) == before


def test_a_killed_training_resumes_from_its_checkpoint(tmp_path):
    longer = ["--set", "steps=60000", "--set", "evaluations=10"]
    command = [sys.executable, "-m", "mcra_gym", "train", "--out", tmp_path, *TINY_FLAGS, *longer]
    with subprocess.Popen([*command, "--quiet"]) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.zip").exists():
            time.sleep(0.005)
        with pytest.raises(InputError, match="in use"), storage.exclusive(tmp_path):
            pass
        process.kill()
    (tmp_path / ".checkpoint.0badc0de.zip").write_text("half")
    before = load_model(tmp_path / "checkpoint.zip")
    assert before.num_timesteps < 60_000
    train(tmp_path, resume=True, progress=False)
    assert not list(tmp_path.glob(".*.zip"))
    after = load_model(tmp_path / "checkpoint.zip")
    assert 60_000 <= after.num_timesteps < 62_000
    assert after.validation_curve[: len(before.validation_curve)] == before.validation_curve


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "--resume or --overwrite"),
        ({"resume": True, "lanes": 32}, "its lanes is 64, not 32"),
        ({"resume": True, "seeds": 3}, "its seeds is"),
        ({"overwrite": True, "hyperparameters": {"gama": 1}}, "refuses these hyperparameters"),
        ({"overwrite": True, "hyperparameters": {"gamma": "high"}}, "refuses these hyperparam"),
        ({"overwrite": True, "workers": 0}, "workers must be"),
    ],
)
def test_a_refused_training_leaves_the_folder_as_it_was(trained, tmp_path, keywords, message):
    folder = shutil.copytree(trained, tmp_path / "copy")
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        train(folder, **TINY | keywords)
    assert contents(folder) == before


def test_overwriting_spares_the_users_own_files(trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "copy")
    (folder / "notes.txt").write_text("mine")
    train(folder, seeds=1, overwrite=True, **TINY)
    assert (folder / "notes.txt").read_text() == "mine"
    assert (folder / "agent.npz").read_bytes() != (trained / "agent.npz").read_bytes()


def test_a_resumed_training_keeps_its_finished_scores(trained, tmp_path, monkeypatch):
    folder, put, finished = tmp_path / "run", Store.put, []

    def stop_at_the_fourth(store, key, content):
        if len(finished) == 3:
            raise KeyboardInterrupt
        put(store, key, content)
        finished.extend([key] * key.startswith("score"))

    with monkeypatch.context() as patch:
        patch.setattr(Store, "put", stop_at_the_fourth)
        with pytest.raises(KeyboardInterrupt):
            train(folder, **TINY)
    scores = train(folder, resume=True, progress=False)
    assert len(scores.reused) == 3
    assert [row["cost"] for row in scores.rows] == [
        row["cost"] for row in mcra_gym.load_benchmark(trained / "scores").rows
    ]
    assert len(train(folder, resume=True, progress=False).reused) == len(scores.rows)


def test_the_closing_benchmark_can_wait(tmp_path):
    assert train(tmp_path, benchmark=False, **TINY) is None
    assert (tmp_path / "agent.json").exists()
    assert not (tmp_path / "scores").exists()
    assert train(tmp_path, resume=True, progress=False).rows[-1]["controller"] == "agent"


def test_scores_that_cannot_be_reused_are_set_aside(trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "copy")
    mcra_gym.benchmark(
        ["A1"], {"mine": {}}, folder / "scores", slots=500, workers=1, overwrite=True
    )
    mine = (folder / "scores" / "results.csv").read_bytes()
    assert train(folder, resume=True, progress=False).rows[-1]["controller"] == "agent"
    assert (folder / "scores-1" / "results.csv").read_bytes() == mine


def test_a_users_file_in_the_folder_of_a_seed_is_not_replaced(tmp_path):
    (mine := storage.make_folder(tmp_path / "seed-1") / "agent.json").write_text("mine")
    with pytest.raises(InputError, match=r"agent\.json exists"):
        train(tmp_path, seeds=[0, 1], **TINY)
    assert mine.read_text() == "mine"
