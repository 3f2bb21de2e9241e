import importlib
import sys

import numpy as np
import pytest
from agreement import assert_mean, assert_positive_mean
from own_receivers import fading, multipacket
from simulations import started

import mcra_gym
from mcra_gym import InputError, evaluate, make_scenario
from mcra_gym.agents import load_agent
from mcra_gym.agents.recurrent import FOLLOWS, REPLICAS, action_p
from mcra_gym.agents.training.counterfactual.actions import fitted_actions
from mcra_gym.agents.training.counterfactual.capacity import Crowd, crowd_of, marginal_replicas
from mcra_gym.agents.training.counterfactual.trials import TERMS, Actions, Terms, Trials
from mcra_gym.agents.training.practice_lanes import PracticeLanes
from mcra_gym.agents.training.recipes import make_recipe, stored_recipe
from mcra_gym.control import Setting
from mcra_gym.scenario.options import BARRING_FACTORS
from mcra_gym.scenario.random_traffic import markov_traffic

pytestmark = pytest.mark.slow  # their kernels take long to compile

BRIEF = {"steps": 2048, "lanes": 32, "evaluations": 1, "evaluation_slots": 500}
# The cost of such a trial is the devices that it leaves, and the price of its replicas.
PLAIN = Terms(1, Crowd(3.0, 1, 10.0), 1e9, 0.0, 1.0, 0.0, 1.0)
MODULE = """import numpy as np

def receiver(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] <= {most})
"""


def tried(simulator, controls, terms=PLAIN):
    columns = np.transpose([(*each, simulator.scenario.channels)[:3] for each in controls])
    actions = np.tile(columns[:, None], (1, simulator.lanes, 1)).astype(float, "C")
    trials, lanes = (
        Trials(np.array([terms], TERMS), np.random.default_rng(0)),
        np.arange(simulator.lanes),
    )
    one_class = np.zeros(len(controls), int), np.zeros((len(lanes), 1), int)
    is_tried = np.ones(actions[0].shape, bool)
    return trials.costs(simulator.state, lanes, Actions(actions, is_tried, *one_class))


def trained(system, **changes):
    pytest.importorskip("stable_baselines3")
    from mcra_gym.agents.training.learners.fitting import new_learner
    from mcra_gym.agents.training.learning import _reproducibly

    with _reproducibly():
        learner = new_learner(make_recipe("counterfactual", **system | BRIEF | changes), 0)
        learner.connect(0)
        while learner.progress < 1:
            learner.improve()
    return learner


def test_a_trial_costs_what_the_formula_expects_and_leaves_its_lane_alone():
    simulator = started(4000, initial_backlog=12, load=0)
    before = [array.tobytes() for array in simulator.state[:5]]
    costs = tried(simulator, [(1, 1), (0.5, 1)], PLAIN._replace(energy_price=0.25))
    for cost, p in zip(costs.T, (1, 0.5), strict=True):
        assert_mean(cost, 12 - 12 * p * 0.8 * (1 - p / 10) ** 11 + 0.25 * 12 * p)
    assert [array.tobytes() for array in simulator.state[:5]] == before


@pytest.mark.parametrize("hold", [1, 3])
def test_the_copies_share_their_luck(hold):
    simulator = started(500, "capture", initial_backlog=20)
    costs = tried(simulator, [(0.8, 1), (0.75, 1), (0.8, 1)], PLAIN._replace(hold=hold))
    assert np.array_equal(costs[:, 0], costs[:, 2])
    assert np.corrcoef(costs[:, 0], costs[:, 1])[0, 1] > 0.5


def test_a_trial_begins_where_the_announcement_takes_effect():
    simulator = started(200, initial_backlog=1, load=0, error_prob=0, feedback_delay=1)
    assert not tried(simulator, [(1, 1), (1e-9, 1)]).any()  # the device has gone by then


def test_in_a_jam_the_costs_still_point_to_a_lower_p():
    simulator = started(1, initial_backlog=10**6)
    (costs,) = tried(simulator, [(1, 1), (0.5, 1), (0.25, 1)], PLAIN._replace(jam_replicas=50.0))
    assert costs[0] > costs[1] > costs[2]


def test_the_actions_fit_the_system():
    def actions(**keywords):
        scenario = make_scenario(**keywords)
        return fitted_actions(scenario, crowd_of(scenario))

    coded = actions(scenario="coded")
    assert set(coded[coded[:, FOLLOWS] == 1, REPLICAS]) == {crowd_of(make_scenario("coded"))[1]}
    assert coded[coded[:, FOLLOWS] == 1, REPLICAS].min() > 1
    assert actions(channels=2)[:, REPLICAS].max() == 2
    factors = action_p(actions(barring_factors=True), np.array([0.3]))
    assert set(factors.round(6)) == set(BARRING_FACTORS) - {0}


def test_a_device_adds_more_replicas_the_higher_the_load():
    light, heavy = (make_scenario(channels=64, utilization=u) for u in (0.01, 0.5))
    assert marginal_replicas(light, crowd_of(light)) == pytest.approx(1 / 0.8, rel=0.05)
    # Slotted ALOHA at G = 0.232 has dG/dS = exp(G) / (0.8 (1 − G)).
    assert marginal_replicas(heavy, crowd_of(heavy)) == pytest.approx(2.05, rel=0.1)


def test_episodes_begin_anywhere_in_a_burst_and_meet_its_arrivals():
    recipe = make_recipe("counterfactual", "burst", lanes=4000, feedback_interval=4)
    state = PracticeLanes(recipe, np.random.default_rng(0)).simulator.state
    slots, schedule = state.seen["slot"], recipe.scenario().schedule
    assert not (slots % 4).any()
    assert slots.max() > 0.9 * schedule.duration
    expected = schedule.expected_arrivals()[np.searchsorted(schedule.slots, slots)]
    assert_mean(state.hidden["arrivals"] - expected, 0)


def test_it_beats_the_papers_rule_under_a_jammer_and_clears_any_crowd():
    agent = trained({"scenario": "jammed"}, steps=600_000, lanes=96).controller()
    theirs, ours = (evaluate(each, scenario="jammed", slots=200_000) for each in ("A1", agent))
    assert_positive_mean(np.subtract(theirs.run_backlogs, ours.run_backlogs))
    simulator = started(50, "jammed", initial_backlog=50_000)
    agent.reset(Setting.of(simulator.scenario), 50)
    for _ in range(300):
        simulator.step(*agent.act(simulator.view()))
    assert simulator.state.hidden["backlog"].mean() < 50_000


@pytest.mark.parametrize(
    "system",
    [
        {"receiver": fading, "feedback_delay": 40, "feedback_interval": 7, "feedback_loss": 0.1},
        {"traffic": markov_traffic([0.1, 3], [[0.9, 0.1], [0.2, 0.8]]), "barring_factors": True},
        {"traffic": [0, 5, 0, 0, 9] * 10, "channel_range": (1, 4), "energy_price": 0.5},
        {"channels": 1, "utilization_range": (0, 0.5), "error_prob_range": (0, 0.3), "grants": 1},
        {"load": 0, "crowded_share": 0},
    ],
    ids=lambda system: " ".join(system),
)
def test_its_weights_stay_finite_in_any_system(system):
    network = trained(system).network()
    assert all(np.isfinite(array).all() for array in (*network.gru, network.layers[-1][0]))


def test_its_policy_reads_only_the_counts_and_its_own_announcements(tmp_path):
    trained({"feedback_delay": 2}).write(tmp_path / "agent.json", {"max_channels": 10})
    agent, blinded = load_agent(tmp_path / "agent.json"), load_agent(tmp_path / "agent.json")
    simulator = started(20, feedback_delay=2)
    agent.reset(Setting.of(simulator.scenario), 20)
    blinded.reset(Setting.of(make_scenario("jammed", error_prob=0.5)), 20)
    for _ in range(50):
        view = simulator.view()  # it raises if the backlog is asked for
        view.records["arrival_rate"] = view.records["error_prob"] = np.nan
        view.records["slot"] = view.slot > 0
        control = agent.act(simulator.view(oracle=True))
        assert np.array_equal(blinded.act(view), control)
        simulator.step(*control)


def test_it_is_the_default_with_a_receiver(tmp_path):
    (tmp_path / "own.toml").write_text('receiver = "Capture(20, 3, successive=True)"')
    for keywords in ({"scenario": "noma"}, {"recipe": tmp_path / "own.toml"}, {"receiver": fading}):
        assert make_recipe(**keywords).algorithm == "counterfactual"
    assert make_recipe(scenario="coded").algorithm == "ppo"


@pytest.mark.parametrize("algorithm", ["ppo", "dqn", "recurrent-ppo"])
def test_with_a_receiver_other_algorithms_take_modes_without_a_model(algorithm):
    recipe = make_recipe(algorithm, scenario="jammed")
    assert (recipe.obs_mode, recipe.reward) == ("history", "drift")


@pytest.mark.parametrize(
    ("algorithm", "keywords", "message"),
    [
        ("counterfactual", {"scenario": "urgent"}, "lifetime off, not 2"),
        (None, {"scenario": "noma", "max_attempts": 3}, "max_attempts off, not 3.*ppo"),
        ("counterfactual", {"over_channels": (4, 8)}, "over_ ranges"),
        ("counterfactual", {"recipe": "anywhere"}, "lifetime off"),
        ("counterfactual", {"backlog_weight": 2}, "backlog_weight has no effect"),
        ("counterfactual", {"obs_mode": "features"}, "obs_mode for counterfactual"),
        ("counterfactual", {"practice": {"channels": 4}}, "practise on the channels"),
        ("ppo", {"scenario": "noma", "obs_mode": "features"}, "needs receiver off"),
        ("ppo", {"scenario": "noma", "action_mode": "relative"}, "needs receiver off"),
        ("evolution", {"scenario": "noma"}, "needs receiver off.*counterfactual"),
        ("ppo", {"action_mode": "law"}, "action_mode for ppo 'law'"),
    ],
)
def test_what_cannot_be_learned_is_refused_by_name(algorithm, keywords, message):
    with pytest.raises(InputError, match=message):
        make_recipe(algorithm, **keywords)


def test_a_receiver_given_as_a_function_must_be_given_again():
    with pytest.raises(InputError, match="resume with the first options"):
        stored_recipe(make_recipe(receiver=multipacket(most=2)).describe())


def test_it_resumes_with_a_receiver_from_a_module_unless_that_was_edited(tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    from mcra_gym.agents.training import runs

    def write_module(most):
        (tmp_path / "my_physics.py").write_text(MODULE.format(most=most))
        sys.modules.pop("my_physics", None)
        importlib.invalidate_caches()

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(runs, "_score", lambda *_: None)
    write_module(most=2)
    out, train = tmp_path / "run", mcra_gym.agents.train
    train(out, receiver="my_physics:receiver", load=0.01, progress=False, **BRIEF)
    weights = (out / "agent.npz").read_bytes()
    write_module(most=2)
    train(out, resume=True, progress=False)
    write_module(most=30)
    with pytest.raises(InputError, match="receiver was edited"):
        train(out, resume=True, progress=False)
    assert (out / "agent.npz").read_bytes() == weights
    sys.modules.pop("my_physics")
