import copy
import sys

import gymnasium
import numpy as np
import pytest
from PIL import ImageColor

from mcra_gym.rendering import picture, text
from mcra_gym.rendering.layout import ABSENT, LOOKS
from mcra_gym.rendering.viewer import RECENT_SLOTS
from mcra_gym.slot.reception import COLLIDED, CORRUPTED, DELIVERED, IDLE
from mcra_gym.support.checks import MissingExtraError

ID = "mcra_gym:MCRA-v0"
BY_COLOUR = {ImageColor.getrgb(look.colour): outcome for outcome, look in LOOKS.items()}
BY_SYMBOL = {look.symbol: outcome for outcome, look in LOOKS.items()}

pytestmark = pytest.mark.filterwarnings("ignore:.*(action space|Box)")


@pytest.fixture
def pygame(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    return pytest.importorskip("pygame")


def started(render_mode, **keywords):
    env = gymnasium.make(ID, render_mode=render_mode, **{"load": 0.2} | keywords)
    env.reset(seed=3)
    return env


def shown_outcomes(frame, column, rows):
    """One slot's cells from top to bottom, read back from text or pixels."""
    if isinstance(frame, str):
        lines = frame.splitlines()[1 : 1 + rows]
        return [BY_SYMBOL.get(line[column], ABSENT) for line in lines]
    x = picture.LEFT + column * picture.COLUMN_WIDTH + 2
    ys = picture.GRID_TOP + ((np.arange(rows) + 0.5) * picture.GRID_HEIGHT / rows).astype(int)
    return [BY_COLOUR.get(tuple(frame[y, x].tolist()), ABSENT) for y in ys]


def trajectory(render_mode):
    env = started(render_mode, channel_range=(5, 15), feedback_loss=0.1)
    steps = []
    for _ in range(30):
        observation, *rest = env.step((0.8, 2))
        steps.append((observation.tolist(), *rest))
        if render_mode:
            env.render()
    env.close()
    return steps


@pytest.mark.parametrize("render_mode", ["ansi", "rgb_array", "human"])
def test_rendering_never_changes_a_trajectory(render_mode, request):
    if render_mode == "human":
        request.getfixturevalue("pygame")
    assert trajectory(render_mode) == trajectory(None)


@pytest.mark.parametrize(
    ("render_mode", "channels"),
    [("ansi", 1), ("ansi", 16), ("rgb_array", 1), ("rgb_array", 10), ("rgb_array", 54)],
)
def test_each_cell_shows_its_channel(render_mode, channels):
    env = started(render_mode, channels=channels)
    truth = []
    for _ in range(RECENT_SLOTS + 12):
        idle, single, collided, delivered = env.step((0.7, 1))[0]
        outcomes = env.unwrapped.engine.state.outcomes[0].tolist()
        counts = [outcomes.count(kind) for kind in (IDLE, DELIVERED, CORRUPTED, COLLIDED)]
        assert counts == [idle, delivered, single - delivered, collided]
        truth.append(outcomes)
    frame = env.render()
    shown = [shown_outcomes(frame, column, channels) for column in range(RECENT_SLOTS)]
    assert shown == truth[-RECENT_SLOTS:]


@pytest.mark.parametrize(
    ("render_mode", "rows"), [("ansi", text.MAX_ROWS), ("rgb_array", picture.MAX_ROWS)]
)
@pytest.mark.parametrize("channels", [65, 1024])
def test_many_channels_appear_as_shares(render_mode, rows, channels):
    env = started(render_mode, channels=channels, initial_backlog=channels)
    idle, single, collided, delivered = env.step((1, 1))[0]
    shown = shown_outcomes(env.render(), 0, rows)
    truth = {IDLE: idle, DELIVERED: delivered, CORRUPTED: single - delivered, COLLIDED: collided}
    for outcome, count in truth.items():
        assert shown.count(outcome) == pytest.approx(count / channels * rows, abs=1)


@pytest.mark.parametrize("render_mode", ["ansi", "rgb_array"])
def test_channels_that_a_slot_lacked_are_blank(render_mode):
    env = started(render_mode, channel_range=(5, 15), channel_change_prob=1)
    channels = [env.step((1, 1))[0][:3].sum() for _ in range(20)]
    frame = env.render()
    assert len(set(channels)) > 1
    assert [15 - shown_outcomes(frame, n, 15).count(ABSENT) for n in range(20)] == channels


def test_text_states_the_backlog_and_the_announcement():
    env = started("ansi", initial_backlog=5000, feedback_delay=4)
    backlog = env.step((0.25, 3))[4]["backlog"]
    *_, backlog_line, p_line, replicas_line, legend = env.render().splitlines()
    assert backlog_line.endswith(f" backlog {backlog:,}")
    assert p_line.endswith(" p 0.25")
    assert replicas_line.endswith(" K 3")
    assert all(look.name in legend for look in LOOKS.values())


def test_backlog_bars_are_proportional():
    env = started("rgb_array", initial_backlog=100, load=0)
    backlogs = np.array([env.step((0.1, 1))[4]["backlog"] for _ in range(RECENT_SLOTS)])
    columns = env.render()[:, picture.LEFT + 2 : picture.RIGHT : picture.COLUMN_WIDTH]
    bars = (columns == ImageColor.getrgb(picture.BACKLOG_COLOUR)).all(axis=2).sum(axis=0)
    assert bars == pytest.approx(backlogs * bars[0] / backlogs[0], abs=2)


@pytest.mark.parametrize("channels", [1, 10, 1024])
def test_frames_have_one_even_size_and_a_reset_clears_them(channels):
    env = started("rgb_array", channels=channels, initial_backlog=10**6)
    first = env.render()
    env.step((0, channels))
    second = env.render()
    assert first.shape == second.shape == (416, 448, 3)
    assert first.dtype == np.uint8
    assert not np.array_equal(first, second)
    env.reset(seed=3)
    assert np.array_equal(env.render(), first)


@pytest.mark.parametrize("render_mode", ["ansi", "rgb_array"])
def test_each_vector_lane_looks_like_its_single_environment(render_mode):
    envs = gymnasium.make_vec(ID, 2, render_mode=render_mode, load=0.2)
    assert len(envs.render()) == 2  # even before a reset
    envs.reset(seed=2)
    env = started(render_mode)
    for _ in range(5):
        envs.step([(1, 2), (1, 2)])
        env.step((1, 2))
    first, second = envs.render()
    assert np.array_equal(second, env.render())
    assert not np.array_equal(first, second)


def test_the_sb3_environment_tiles_its_lanes():
    pytest.importorskip("stable_baselines3")
    from mcra_gym.agents import make_vec_env

    envs = make_vec_env(n_envs=4, seed=0, render_mode="rgb_array")
    envs.reset()
    assert envs.render().shape == (2 * 416, 2 * 448, 3)


def test_record_video(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gymnasium.make(ID, render_mode="rgb_array")
    env = gymnasium.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(9):
        env.step((1, 2))
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    with moviepy.VideoFileClip(video) as clip:
        assert list(clip.size) == [448, 416]
        assert clip.duration == pytest.approx(1, abs=0.11)


def test_the_window_shows_the_picture(pygame):
    shown, drawn = started("human"), started("rgb_array")
    for env in (shown, drawn):
        env.step((1, 2))
    assert shown.render() is None
    screen = pygame.surfarray.array3d(pygame.display.get_surface())
    assert np.array_equal(screen.swapaxes(0, 1), drawn.render())
    copy.deepcopy(shown)
    shown.close()
    assert not pygame.display.get_init()


def test_a_window_outlives_another_but_stays_closed_for_the_user(pygame):
    env = started("human")
    started("human").close()
    env.step((1, 2))
    assert pygame.display.get_init()
    pygame.event.post(pygame.event.Event(pygame.QUIT))
    env.step((1, 2))
    env.step((1, 2))
    assert not pygame.display.get_init()
    env.close()


def test_human_mode_goes_on_without_any_video_driver(pygame, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "no-such-driver")
    assert trajectory("human") == trajectory(None)


def test_human_mode_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygame", None)
    with pytest.raises(MissingExtraError, match=r"mcra-gym\[render\]"):
        started("human")
