"""The single environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from mcra_gym.envs.attributes import KEYWORD_ATTRIBUTES, Attributes
from mcra_gym.envs.engine import Engine, joined_keywords, single_step_kernel
from mcra_gym.envs.info import single_info
from mcra_gym.envs.stepping import PLAYED, REFUSED
from mcra_gym.rendering import FRAMES_PER_SECOND, RENDER_MODES, Viewer
from mcra_gym.support import checks
from mcra_gym.support.checks import UnknownKeywordError

_FLOAT32 = np.dtype(np.float32)  # made once, since a whole step takes only two microseconds


class RandomAccessEnv(Attributes, gymnasium.Env[NDArray[np.float32], Any]):
    """Multi-channel random access with replicas, from the base station's side.

    ## Description
    In each slot every active device transmits with probability p, on K distinct channels out of
    M. A device leaves once one of its replicas is alone on a channel and not corrupted.

    ## Actions
    (p, K), or a number for each of the scenario's `controls`, and with `classes` for each class's.
    `action_mode` is `literal`, `normalized`, `relative`, `discrete`, `hybrid` or `law`.

    ## Observations
    (i, s, c, N_s): the idle, single and collided channels and the delivered messages.
    `obs_mode` is `counts`, `history`, `features`, `system` or `oracle`.

    ## Reward
    Minus the backlog per channel. `reward_mode` is `backlog`, `drift`, `throughput` or `regret`,
    and in a population also `age`.

    ## Start
    `initial_backlog` devices wait, and the counts are (M, 0, 0, 0). The `options` of `reset` are
    `scenario` and its keywords, and hold from that episode on.

    ## End
    Episodes never terminate. The registered time limit truncates them.

    ## Arguments
    The three modes; `scenario`, a name or a `Scenario`; the keywords of `Scenario`, among them
    `channels=10`, `load=0.1` and `error_prob=0.2`; and `systems`, from which each episode draws
    its own. They may also come as one dict, which is how RLlib passes its `env_config`. See
    docs/environment.md.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(self, render_mode: str | Mapping[str, Any] | None = None, **keywords: Any) -> None:
        render_mode, keywords = _read_arguments(render_mode, keywords)
        self.engine = Engine(1, None, render_mode is not None, **keywords)
        self.observation_space: gymnasium.Space[Any] = self.engine.observation_space
        self.action_space = self.engine.actions.space
        self._label_spaces(self.observation_space, self.action_space)
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else Viewer(render_mode, self.engine.simulator)
        self._shape = self.engine.observation_space.shape
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        if seed is not None:
            seed = checks.whole_number("seed", seed, 0)
        self.engine.next_episode.change(options)
        super().reset(seed=seed)
        if seed is not None:
            self.engine.seed({0: seed})
        elif not self._started:
            self._seed_unseeded(self.np_random_seed)
        observations = self.engine.start(np.ones(1, bool))
        self._started = True
        if self._viewer:
            self._viewer.record()
        return observations[0], self.engine.lane_info(0)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        engine = self.engine
        numbers = engine.actions.numbers(action)
        if engine.simulator.needs_upkeep:
            engine.keep_up()
        observation = np.empty(self._shape, _FLOAT32)
        step = single_step_kernel(engine.variant, len(numbers))
        fate, reward, p, counts = step(engine.arrays, numbers, observation)
        if fate != PLAYED:
            if fate == REFUSED:
                engine.actions.refuse(numbers)
            engine.actions.note_clipped(numbers)
        if self._viewer:
            self._viewer.record()
        info = single_info(counts, p)
        if engine.simulator.classes:
            engine.add_classes([info], [0])
        return observation, reward, False, False, info

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """As Gymnasium's, but a keyword changes the scenario in a subclass too."""
        if name in KEYWORD_ATTRIBUTES and name not in vars(self):
            self._assign(name, value)
            return True
        return super().set_wrapper_attr(name, value, force=force)

    def render(self) -> Any:
        return self._frame(0)

    def close(self) -> None:
        if self._viewer:
            self._viewer.close()


def _read_arguments(first: Any, keywords: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The render mode and the other keywords. The first argument may be a dict of any of them."""
    render_mode = first
    if isinstance(first, Mapping):
        keywords = joined_keywords(first, keywords)
        render_mode = keywords.pop("render_mode", None)
    if "max_episode_steps" in keywords:
        raise UnknownKeywordError(
            "RandomAccessEnv has no time limit of its own: for max_episode_steps, make it with "
            "gymnasium.make('mcra_gym:MCRA-v0', **keywords)"
        )
    return render_mode, keywords
