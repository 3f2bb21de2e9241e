import json

import numpy as np
import pytest

from mcra_gym import InputError, make_scenario
from mcra_gym.agents.training.recipes import ALGORITHMS, make_recipe, stored_recipe
from mcra_gym.scenario import NAMED_SCENARIOS
from mcra_gym.scenario.named import PHYSICS

OWN = 'steps = 5000\nscenario = "delayed"\n[hyperparameters]\ngamma = 0.25\n'
CELLS = [name for name in NAMED_SCENARIOS if "lte" in name]
WITH_CLASSES = [name for name in NAMED_SCENARIOS if make_scenario(name).classes]
REFUSED = {
    "evolution": [*PHYSICS, *WITH_CLASSES, "elastic"],
    "imitation": [*PHYSICS, *WITH_CLASSES, "elastic"],
    "counterfactual": [*CELLS, "urgent", "nr"],
}


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        (algorithm, name)
        for algorithm in ALGORITHMS
        for name in NAMED_SCENARIOS
        if name not in REFUSED.get(algorithm, ())
    ],
)
def test_every_algorithm_has_a_recipe_for_every_scenario_that_survives_json(algorithm, name):
    recipe = make_recipe(algorithm, scenario=name)
    assert recipe == make_recipe(algorithm, name)
    assert recipe.validation_scenarios() == [make_scenario(name)]
    stored = json.loads(json.dumps(recipe.describe()))
    assert stored_recipe(stored).describe() == recipe.describe()


def test_a_generalist_with_discrete_actions_keeps_its_channels():
    assert make_recipe("dqn", "generalist").over_channels is None


def test_the_default_recipe_keeps_its_utilization_in_another_system():
    scenario = make_recipe(channels=20, error_prob=0.4).scenario()
    assert (scenario.channels, scenario.utilization) == (20, pytest.approx(0.7))


def test_a_channel_range_need_not_hold_the_default_channels():
    scenario = make_recipe(channel_range=(20, 30)).scenario()
    assert (scenario.channels, scenario.utilization) == (25, pytest.approx(0.7))


def test_ranges_are_validated_across_their_span():
    points = make_recipe(recipe="generalist").validation_scenarios()
    assert {point.channels for point in points} == {4, 16, 64}
    assert {point.error_prob for point in points} == {0, 0.25, 0.5}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_lies_over_the_named_recipe_and_under_keywords(tmp_path, encoding):
    (tmp_path / "own.toml").write_text(OWN, encoding, newline="\r\n")
    recipe, named = (
        make_recipe("ppo", tmp_path / "own.toml", steps=7),
        make_recipe("ppo", "delayed"),
    )
    assert (recipe.steps, recipe.reward) == (7, named.reward)
    assert recipe.hyperparameters == named.hyperparameters | {"gamma": 0.25}


@pytest.mark.parametrize(
    ("keywords", "reward", "discount"),
    [
        ({"channels": 64}, "relative-regret", 0),
        ({"channels": 100}, "drift", 0.5),
        ({"over_channels": (4, 100)}, "drift", 0.5),
        ({"energy_price": 0.1, "hyperparameters": {"gamma": 0.25}}, "drift", 0.25),
        ({"scenario": "delayed", "channels": 100}, "drift", 0.9),
        ({"obs_mode": "history"}, "regret", 0),
    ],
)
def test_the_default_reward_is_one_that_can_be_computed(keywords, reward, discount):
    recipe = make_recipe(**keywords)
    assert (recipe.reward, recipe.hyperparameters["gamma"]) == (reward, discount)


def test_numpy_numbers_give_the_recipe_of_plain_ones():
    def recipe(whole, real, several, flag):
        return make_recipe(
            steps=whole(5000),
            error_prob=real(0.25),
            over_channels=several([4, 8]),
            over_utilization=(real(0.25), real(0.5)),
            crowded_share=real(0.5),
            practice={"initial_backlog": several([0, 3])},
            decay_learning_rate=flag(False),
            hyperparameters={"n_epochs": whole(2), "policy_kwargs": {"net_arch": several([8, 8])}},
        )

    expected = json.dumps(recipe(int, float, list, bool).describe())
    assert json.dumps(recipe(np.int64, np.float32, np.array, np.bool_).describe()) == expected


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_file_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "own.toml.txt"
    path.write_text(f"# Délai\n{OWN}", encoding, newline=newline)
    expected = make_recipe(steps=5000, scenario="delayed", hyperparameters={"gamma": 0.25})
    assert make_recipe("ppo", path) == expected


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932"])
def test_a_comment_may_be_in_any_code_page(tmp_path, encoding):
    (tmp_path / "own.toml").write_text(f"# задержка\n{OWN}", encoding)
    assert make_recipe("ppo", tmp_path / "own.toml").steps == 5000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "0,25", "line 4.*gamma = 0,25"),
        ('"delayed"', "“delayed”", "line 2.*scenario = “delayed”"),
        ("steps", "```toml\nsteps", "line 1.*```toml"),
        ("steps =", "steps\u00a0=", r"line 1.*steps\\xa0= 5000"),
        ("0.25\n", "[0.25\n", r"end of document.*gamma = \[0.25"),
        ("5000", '"5000"', "steps must be a whole number.*'5000'"),
        ("delayed", "Delayed", "Did you mean 'delayed'"),
    ],
)
def test_a_mistake_in_a_file_is_shown_and_not_repaired(tmp_path, old, new, message):
    (tmp_path / "own.toml").write_text(OWN.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        make_recipe("ppo", tmp_path / "own.toml")


def test_an_empty_file_is_not_taken_for_the_default_recipe(tmp_path):
    (tmp_path / "OWN.TOML").touch()
    with pytest.raises(InputError, match="is empty"):
        make_recipe("ppo", tmp_path / "OWN.TOML")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"algorithm": "pop"}, "Did you mean 'ppo'"),
        ({"recipe": "generalst"}, "Did you mean 'generalist'"),
        ({"recipe": "missing.toml"}, "cannot read the recipe"),
        ({"lane": 3}, "Did you mean 'lanes'"),
        ({"steps": 0}, "steps must be"),
        ({"algorithm": "dqn", "action_mode": "normalized"}, "action_mode for dqn"),
        ({"over_channels": (9, 4)}, "low <= high"),
        ({"over_error_prob": (0, 1)}, "error_prob must be"),
        ({"scenario": "blind", "over_load": (0, 0.1)}, "known load"),
        ({"channels": 100, "reward": "regret"}, "set reward to drift"),
        ({"decay_learning_rate": "false"}, "true or false"),
        ({"hyperparameters": {"learning_rate": abs}}, "learning_rate is kept in run.json"),
        ({"hyperparameters": 3}, "must be a table"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        make_recipe(**keywords)


def test_a_named_recipe_keeps_a_reward_that_needs_no_formula():
    assert make_recipe("ppo", "nr").reward == "backlog"
    assert make_recipe("ppo", "lte").reward == "drift"


def test_a_huge_recipe_file_is_refused(tmp_path):
    (path := tmp_path / "huge.toml").write_bytes(b"#" * (10**7 + 1))
    with pytest.raises(InputError, match="larger than 10,000,000 bytes"):
        make_recipe("ppo", path)
