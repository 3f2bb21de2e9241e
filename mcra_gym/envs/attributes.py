"""The attributes that the single, vector and SB3 environments share."""

import dataclasses
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from mcra_gym.envs.engine import MODE_NAMES, Engine
from mcra_gym.envs.specs import json_value
from mcra_gym.rendering import Viewer
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.options import KEYWORDS

KEYWORD_ATTRIBUTES = (*KEYWORDS, *MODE_NAMES)


class Attributes:
    """An assigned `scenario`, keyword or `np_random` holds from each lane's next episode on."""

    engine: Engine
    _viewer: Viewer | None = None
    _spec: EnvSpec | None = None
    _np_random: np.random.Generator | None = None
    _np_random_seed: int | None = None

    @property
    def scenario(self) -> Scenario:
        return self.engine.scenario

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        self.engine.next_episode.change({"scenario": scenario})

    @property
    def np_random(self) -> np.random.Generator:
        if self._np_random is None:
            self._np_random, self._np_random_seed = seeding.np_random()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = generator, -1
        if hasattr(self, "engine"):
            self.engine.next_episode.seed_from(generator, range(self.engine.lanes))

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if isinstance(spec, EnvSpec):
            spec = dataclasses.replace(spec, kwargs=json_value(spec.kwargs))
        self._spec = spec

    def _label_spaces(self, *spaces: Space[Any]) -> None:
        """Note the modes and controls on each space, so that a model is scored with its own.

        A model keeps both its spaces, so the labels survive a wrapper that replaces one of them.
        """
        labels = {"obs_mode": self.engine.obs_mode, "action_mode": self.engine.action_mode}
        limits = self.engine.actions.limits
        for space in spaces:
            vars(space).update(labels, controls=limits.controls or None, backoff=limits.backoff)
            vars(space).update({"classes": limits.classes} if limits.classes else {})

    def _seed_unseeded(self, first_seed: int | None) -> None:
        """Seed a first reset that was given no seed, so that `np_random_seed` replays it."""
        engine = self.engine
        free = [lane for lane in range(engine.lanes) if lane not in engine.next_episode.generators]
        if first_seed is None or first_seed < 0:
            first_seed = int(np.random.default_rng(self.np_random).integers(2**62)) if free else 0
        engine.seed({lane: first_seed + lane for lane in free})

    def _assign(self, name: str, value: Any) -> None:
        """Change a keyword as an option of `reset` would. That refuses another mode."""
        self.engine.next_episode.change({name: value})

    def _frame(self, lane: int) -> Any:
        if self._viewer:
            return self._viewer.render(lane)
        self.engine.next_episode.warn_once(
            "there is nothing to render: pass render_mode when you make the environment"
        )
        return None


class _Keyword:
    """A keyword or a mode as an attribute.

    A user's subclass keeps what is assigned, since it may use the name for itself.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, env: Attributes | None, owner: type) -> Any:
        if env is None:
            return self
        if self.name in vars(env):
            return vars(env)[self.name]
        return getattr(env.engine if self.name in MODE_NAMES else env.scenario, self.name)

    def __set__(self, env: Attributes, value: Any) -> None:
        if type(env).__module__.startswith("mcra_gym."):
            env._assign(self.name, value)
            return
        vars(env)[self.name] = value
        if hasattr(env, "engine"):
            env.engine.next_episode.warn_once(
                f"{self.name} is now an attribute of your subclass, which the simulator does not "
                "read. To change the system, assign scenario"
            )


for _name in KEYWORD_ATTRIBUTES:
    setattr(Attributes, _name, _Keyword(_name))
