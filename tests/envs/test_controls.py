"""The controls beyond (p, K), wherever a scenario goes."""

import io

import gymnasium
import numpy as np
import pytest

import mcra_gym
from mcra_gym import Announcement, BaseStation, InputError
from mcra_gym.cli import main
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.station.lines import serve

ALL = {"controls": ("channels", "p", "backoff", "replicas"), "backoff": (2, 9)}


@pytest.mark.parametrize("action_mode", ACTION_MODES)
def test_each_action_mode_expresses_every_control(action_mode):
    envs = gymnasium.make_vec("MCRA-v0", 2, action_mode=action_mode, **ALL)
    policy = mcra_gym.as_policy("Fixed(p=1, replicas=2, channels=6, backoff=4)", envs)
    action, _ = policy.predict(envs.reset(seed=0)[0])
    assert envs.action_space.contains(action)
    envs.step(action)
    view = envs.unwrapped.engine.simulator.view()
    assert [*zip(view.p, view.replicas, view.open_channels, view.backoff, strict=True)] == [
        (1, 2, 6, 4)
    ] * 2


@pytest.mark.parametrize("controls", [("p",), ("channels",), ("replicas", "backoff")], ids=str)
@pytest.mark.parametrize("action_mode", sorted(ACTION_MODES.keys() - {"law"}))
def test_any_action_of_any_controls_is_played(action_mode, controls):
    envs = gymnasium.make_vec(
        "MCRA-v0", 50, action_mode=action_mode, controls=controls, backoff=(0, 5)
    )
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(20):
        envs.step(envs.action_space.sample())
    view = envs.unwrapped.engine.simulator.view()
    applied = {"p": view.p, "replicas": view.replicas, "channels": view.open_channels}
    for name, values in (applied | {"backoff": view.backoff}).items():
        is_calm = (name, action_mode) == ("p", "relative")  # its p falls only in a crowd
        assert is_calm or (len(set(values)) > 1) == (name in controls)


def test_a_literal_action_follows_the_order_of_the_controls():
    env = gymnasium.make("MCRA-v0", controls=("channels", "p"))
    env.reset(seed=0)
    counts, *_, info = env.step((3, 0.5))
    assert (counts[:3].sum(), info["p"]) == (3, 0.5)
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        env.step((3, 0.5, 1))


def test_the_history_shows_how_many_channels_were_open():
    envs = gymnasium.make_vec("MCRA-v0", 1, scenario="elastic", obs_mode="history")
    envs.reset(seed=0)
    assert envs.step([(1, 1, 3)])[0][0, -1] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"controls": ()}, "at least one control"),
        ({"controls": ("p",), "action_mode": "law"}, "needs replicas"),
        ({"scenario": "elastic", "reward_mode": "regret"}, "no meaning with controls"),
    ],
)
def test_modes_that_have_no_meaning_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        gymnasium.make("MCRA-v0", **keywords)


def test_the_controls_of_an_environment_cannot_change():
    env = gymnasium.make("MCRA-v0", action_mode="normalized")
    with pytest.raises(InputError, match="would alter the actions"):
        env.reset(options={"controls": ("p", "channels")})


def test_a_policy_keeps_the_controls_that_its_actions_are_for():
    def two_replicas(observations):
        return np.tile((1.0, 2.0), (len(observations), 1))

    policy = mcra_gym.EnvPolicy(two_replicas, "counts", "literal", controls=("p", "replicas"))
    series = mcra_gym.record(policy, controls=("p", "channels"), slots=5, runs=2)
    assert (series.open_channels == 10).all()
    assert (series.replicas == 1).all()


def test_a_recording_and_a_frame_show_the_controls():
    series = mcra_gym.record("Fixed(channels=6, backoff=4)", slots=5, runs=2, **ALL)
    assert (series.open_channels == 6).all()
    assert (series.backoff == 4).all()
    assert len(series.plot(["open_channels", "backoff"]).axes) == 2
    plain = mcra_gym.record("Fixed", slots=5, runs=2)
    assert "backoff" not in plain.columns()
    with pytest.raises(InputError, match="only where it is among the controls"):
        plain.plot("open_channels")

    env = gymnasium.make("MCRA-v0", render_mode="ansi", **ALL)
    env.reset(seed=0)
    env.step((6, 1, 4, 1))
    assert env.render().startswith("slot 1: 6 of 10 channels, backoff up to 4\n")


def test_a_station_announces_the_controls_and_takes_the_counts_of_the_open_channels():
    station = BaseStation("Fixed(p=0.5, channels=6, backoff=4)", feedback_delay=1, **ALL)
    assert station.announcement == Announcement(0.5, 1, 6, 4)
    assert station.in_force == Announcement(1.0, 1, 10, 9)
    station.observe(10, 0, 0, 0)
    with pytest.raises(InputError, match="must be the 6 open channels"):
        station.observe(6, 4, 0, 0)
    serve(station, io.StringIO("5 1 0 1\n"), answers := io.StringIO())
    assert answers.getvalue() == "0.5 1 6 4\n" * 2


def test_a_station_without_replicas_still_answers_with_a_pair():
    assert BaseStation("Fixed(replicas=3)", controls=("p",)).announcement == (1.0, 1)


def test_the_controls_are_one_value_of_a_grid_or_an_axis():
    assert [each.controls for each in mcra_gym.grid(controls=["p", "channels"]).values()] == [
        ("p", "channels")
    ]
    for axis in ([("p",), ("p", "channels")], ["p", "p,channels"]):
        found = [each.controls for each in mcra_gym.grid(controls=axis).values()]
        assert found == [("p",), ("p", "channels")]


@pytest.mark.parametrize("words", [["p", "channels"], ["p,channels"]])
def test_the_controls_are_a_flag(words, capsys):
    main(["evaluate", "Fixed(channels=7)", "--controls", *words, "--slots", "2000", "--json"])
    assert '"open_channels": 7.0' in capsys.readouterr().out
