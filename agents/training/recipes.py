"""Everything that decides a training run. The values are data, in recipes.toml."""

import functools
import math
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from mcra_gym.envs.systems import check_systems, drawn_keywords, replaces
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.estimates import ESTIMATES_COVERAGE
from mcra_gym.modes.observations import OBS_MODES, fits_any_channels
from mcra_gym.modes.rewards import REWARD_MODES
from mcra_gym.scenario import NAMED_SCENARIOS, Scenario, make_scenario
from mcra_gym.scenario.coverage import P_OR_PAIR, Coverage
from mcra_gym.scenario.keywords import check_keywords, is_class_keyword, is_keyword
from mcra_gym.scenario.named_receivers import as_receiver
from mcra_gym.scenario.options import KEYWORDS, OPTIONS
from mcra_gym.scenario.random_physics import broad_physics
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError, real_number, whole_number

from .counterfactual.trials import TRIALS_COVERAGE
from .paired import PAIRED_COVERAGE
from .recipe_files import read_recipe_file
from .regret import TRAINING_REGRET_COVERAGE, Weights

_BOX_ACTIONS = ("normalized", "relative", "literal")
_ANY_ACTIONS = (*_BOX_ACTIONS, "discrete")
OWN_LEARNERS = f"{__package__}.learners"
COUNTERFACTUAL = "counterfactual"
# name: (module, class, policy, action modes that it can learn)
ALGORITHMS = {
    "ppo": ("stable_baselines3", "PPO", "MlpPolicy", _ANY_ACTIONS),
    "a2c": ("stable_baselines3", "A2C", "MlpPolicy", _ANY_ACTIONS),
    "sac": ("stable_baselines3", "SAC", "MlpPolicy", _BOX_ACTIONS),
    "dqn": ("stable_baselines3", "DQN", "MlpPolicy", ("discrete",)),
    "recurrent-ppo": ("sb3_contrib", "RecurrentPPO", "MlpLstmPolicy", _ANY_ACTIONS),
    "imitation": (OWN_LEARNERS, "Imitation", None, ("normalized",)),
    "evolution": (OWN_LEARNERS, "Evolution", None, ("normalized",)),
    COUNTERFACTUAL: (OWN_LEARNERS, "Counterfactual", None, ("discrete",)),
}
_EPISODIC = ("evolution", "imitation")  # they play one whole episode at a time, in compiled code
_EPISODIC_COVERAGE = Coverage(*OPTIONS.keys() - {"classes"}, controls=P_OR_PAIR)
_UNIVERSAL_COVERAGE = Coverage(*OPTIONS.keys() - {"barring_factors", "controls", "classes"})
SAMPLED_REWARDS = tuple(name for name, mode in REWARD_MODES.items() if mode.is_sampled)
PAIRED = "paired-regret"
REWARDS = ("relative-regret", "regret", PAIRED, *SAMPLED_REWARDS)
VALIDATION_SEED = 2**40  # far from the seeds that people type for final scores
_VALIDATION_DRAWS, _CHECKED_DRAWS = 6, 40
_DRIFT_DISCOUNT = 0.5  # unlike regret, drift shows an action's worth only over a few slots
_RANGES = ("over_channels", "over_utilization", "over_load", "over_error_prob")
_REGRET_FIELDS = ("backlog_weight", "lone_discount", "regret_scale")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The page docs/training.md explains each field."""

    algorithm: str
    system: dict[str, Any]  # keywords of `make_scenario`: where the agent is scored
    practice: dict[str, Any] = field(default_factory=dict)  # what differs while it trains
    systems: str | list[Any] | None = None
    over_channels: tuple[int, int] | None = None
    over_utilization: tuple[float, float] | None = None
    over_load: tuple[float, float] | None = None
    over_error_prob: tuple[float, float] | None = None
    obs_mode: str
    action_mode: str
    reward: str
    backlog_weight: float
    lone_discount: float = 0.0
    regret_scale: float
    delay_hold: float = 0.25
    steps: int
    lanes: int
    episode_steps: int
    crowded_share: float
    crowded_backlog: float
    evaluations: int
    evaluation_slots: int
    keep_last: bool = False
    decay_learning_rate: bool
    hyperparameters: dict[str, Any]
    start_from: str | None = None  # `Universal`, or the file or folder of such a network
    receiver_source: str | None = None  # the `module:name` by which a user's receiver was given

    def __post_init__(self) -> None:
        for item in fields(self):
            if item.name != "system":
                value = storage.without_numpy(getattr(self, item.name))
                object.__setattr__(self, item.name, value)
        checks.one_of("obs_mode", self.obs_mode, OBS_MODES)
        checks.one_of(
            f"action_mode for {self.algorithm}", self.action_mode, ALGORITHMS[self.algorithm][3]
        )
        checks.one_of("reward", self.reward, REWARDS)
        for name in ("steps", "lanes", "episode_steps", "evaluations", "evaluation_slots"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        for name, lowest in (("backlog_weight", 0), ("lone_discount", 0), ("regret_scale", 1e-6)):
            object.__setattr__(self, name, real_number(name, getattr(self, name), lowest, 1e6))
        object.__setattr__(self, "delay_hold", real_number("delay_hold", self.delay_hold, 0, 10))
        real_number("crowded_share", self.crowded_share, 0, 1)
        real_number("crowded_backlog", self.crowded_backlog, 1, 1e5)
        for name in ("keep_last", "decay_learning_rate"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be true or false, got {getattr(self, name)!r}")
        self._check_hyperparameters()
        self._check_ranges()
        self._check_systems()
        self._check_learner()
        self._check_estimates()
        if self.reward not in SAMPLED_REWARDS:
            self._check_regret()

    def _check_hyperparameters(self) -> None:
        for name, value in self.hyperparameters.items():
            try:
                storage.to_json(value)
            except TypeError:
                raise InputError(
                    f"the hyperparameter {name} is kept in run.json, so it takes numbers, text, "
                    f'lists and tables (as in activation_fn="relu"), got {value!r}'
                ) from None

    def _check_ranges(self) -> None:
        for name in _RANGES:
            if (ends := getattr(self, name)) in ([], ()):  # TOML has no None
                object.__setattr__(self, name, None)
            elif ends is not None:
                if not isinstance(ends, tuple | list) or len(ends) != 2:
                    raise InputError(f"{name} must be a pair (low, high), got {ends!r}")
                for end in ends:
                    Scenario(**{name.removeprefix("over_"): end})
                if ends[0] > ends[1]:
                    raise InputError(f"{name} must have low <= high, got {ends!r}")
                object.__setattr__(self, name, tuple(ends))
        if self.has_own_learner and self.has_ranges:
            raise InputError(
                f"{self.algorithm} takes no over_ ranges: use systems, utilization_range, "
                "error_prob_range or channel_range"
            )
        scenario = self.training_scenario()
        if scenario.classes and self.has_ranges:
            raise InputError("classes cannot be combined with the over_ ranges")
        if self.over_load and self.over_utilization:
            raise InputError("give over_load or over_utilization, not both")
        if (self.over_load or self.over_utilization) and scenario.load is None:
            raise InputError("over_load and over_utilization need steady traffic of a known load")
        if self.over_error_prob and scenario.error_prob is None:
            raise InputError("over_error_prob cannot be combined with error_prob_range")
        portable = fits_any_channels(self.obs_mode, self.action_mode)
        if self.over_channels and (scenario.channel_range or not portable):
            raise InputError(
                "over_channels needs normalized or relative actions, the observation history, "
                "features or system, and no channel_range"
            )

    def _check_systems(self) -> None:
        if self.systems in ([], ""):  # TOML has no None
            object.__setattr__(self, "systems", None)
        if callable(self.systems):
            raise InputError("a recipe is kept in run.json, so its systems are a name or a list")
        if self.systems is not None:
            check_systems(self.systems)
            if self.has_ranges or self.reward in ("regret", "relative-regret"):
                raise InputError(
                    "systems cannot be combined with the over_ ranges, nor with the rewards regret "
                    f"and relative-regret: use {PAIRED} or drift"
                )
            if any(each.classes for each in self._sample()):
                raise InputError("classes cannot be combined with a recipe's systems")
        is_compiled = self.systems or self.reward == PAIRED or self.algorithm in _EPISODIC
        if is_compiled and any(s.random_traffics for s in self._sample()):
            raise InputError(
                f"systems, {PAIRED}, evolution and imitation take no random traffic of "
                "your own: train with ppo or counterfactual, or in a make_vec_env"
            )

    def _check_learner(self) -> None:
        if self.start_from is not None:
            checks.one_of("algorithm with start_from", self.algorithm, [COUNTERFACTUAL])
            object.__setattr__(self, "start_from", str(self.start_from))
        if not self.has_own_learner:
            return
        is_episodic = self.algorithm in _EPISODIC
        checks.one_of(f"reward for {self.algorithm}", self.reward, ["backlog"])
        obs_modes = ["system", "books"] if is_episodic else ["counts"]
        checks.one_of(f"obs_mode for {self.algorithm}", self.obs_mode, obs_modes)
        if self.is_universal:
            self._require(_UNIVERSAL_COVERAGE, self.algorithm, "leave out systems and start_from")
        coverage = _EPISODIC_COVERAGE if is_episodic else TRIALS_COVERAGE
        self._require(coverage, self.algorithm, "train with the algorithm ppo")
        changes_channels = self.training_scenario().max_channels != self.scenario().max_channels
        if changes_channels and not is_episodic:
            raise InputError("counterfactual must practise on the channels that it is scored on")

    def _check_estimates(self) -> None:
        modes = {
            f"obs_mode {self.obs_mode}": OBS_MODES[self.obs_mode].uses_estimates,
            f"action_mode {self.action_mode}": ACTION_MODES[self.action_mode].uses_estimates,
        }
        users = [name for name, uses_estimates in modes.items() if uses_estimates]
        if users:
            user = f"{self.algorithm} with {' and '.join(users)} rests on running estimates, and so"
            other = "" if self.has_own_learner else ", or with history and normalized actions"
            self._require(
                ESTIMATES_COVERAGE, user, f"train with the algorithm counterfactual{other}"
            )

    def _check_regret(self) -> None:
        coverage = PAIRED_COVERAGE if self.reward == PAIRED else TRAINING_REGRET_COVERAGE
        if self.gaps(coverage):
            other = "" if self.gaps(PAIRED_COVERAGE) else f" or {PAIRED}"
            self._require(coverage, f"the reward {self.reward}", f"set reward to drift{other}")
        if self.reward != "regret" and not OBS_MODES[self.obs_mode].uses_estimates:
            raise InputError(
                f"{self.reward} needs obs_mode features or system: set reward to regret"
            )

    @property
    def has_own_learner(self) -> bool:
        return ALGORITHMS[self.algorithm][0] == OWN_LEARNERS

    @property
    def is_universal(self) -> bool:
        """Whether its network is of the kind that is told nothing of its system."""
        return self.algorithm == COUNTERFACTUAL and bool(self.systems or self.start_from)

    @property
    def adds_receiver(self) -> bool:
        """Whether its receiver joins those of its law."""
        return self.systems == "broad-physics" and "receiver" in self.system

    @property
    def has_ranges(self) -> bool:
        return any(getattr(self, name) for name in _RANGES)

    @property
    def regret_weights(self) -> Weights:
        return Weights(*(getattr(self, name) for name in Weights._fields))

    def _require(self, coverage: Coverage, user: str, advice: str) -> None:
        if gaps := self.gaps(coverage):
            raise InputError(f"{user} needs {'; '.join(gaps)}: {advice}")

    def gaps(self, coverage: Coverage) -> list[str]:
        """In words, what is not covered in the first system that has such keywords."""
        return next(filter(None, map(coverage.explained_gaps, self._sample())), [])

    def _sample(self) -> list[Scenario]:
        """The systems that it trains in, or enough of them to show what they hold."""
        base = self.training_scenario()
        return [base.changed(**changes) for changes in self.sample_changes()]

    def sample_changes(self) -> list[dict[str, Any]]:
        generator = np.random.default_rng(0)
        if isinstance(self.systems, list):
            return [drawn_keywords([system], generator) for system in self.systems]
        draws = _CHECKED_DRAWS if self.systems else 0
        return [self.drawn_changes(generator) for _ in range(draws)] or [{}]

    def drawn_changes(self, generator: np.random.Generator) -> dict[str, Any]:
        """One draw of its systems, as changes to its scenario."""
        if self.adds_receiver:
            return broad_physics(generator.random, self.system["receiver"])
        return drawn_keywords(self.systems, generator) if self.systems else {}

    def draw(self, generator: np.random.Generator) -> Scenario:
        """The system and the start of one episode, for a recipe without ranges."""
        scenario = self.training_scenario()
        if self.systems:
            scenario = scenario.changed(**self.drawn_changes(generator))
        if generator.random() < self.crowded_share and not scenario.follows_devices:
            crowd = scenario.channels * self.crowded_backlog ** generator.random()
            return scenario.changed(initial_backlog=round(crowd))
        return scenario

    def scenario(self) -> Scenario:
        return make_scenario(**self.system)

    def training_scenario(self) -> Scenario:
        """With `over_channels`, the largest system; each episode then picks its own."""
        scenario = make_scenario(self.scenario(), **self.practice)
        return (
            make_scenario(scenario, channels=self.over_channels[1])
            if self.over_channels
            else scenario
        )

    def validation_scenarios(self) -> list[Scenario]:
        """The scored scenario, some draws, or nine points of the ranges, as a Latin square."""
        scenario = self.scenario()
        if self.systems:
            generator = np.random.default_rng(VALIDATION_SEED)
            draws = (self.drawn_changes(generator) for _ in range(_VALIDATION_DRAWS))
            return list(dict.fromkeys(scenario.changed(**changes) for changes in draws))
        if not self.has_ranges or scenario.schedule:
            return [scenario]
        points = []
        for row in range(3):
            for column in range(3):
                keywords: dict[str, Any] = {}
                if scenario.load is not None:
                    keywords["utilization"] = scenario.utilization
                if self.over_channels:
                    low, high = self.over_channels
                    keywords["channels"] = round(low * (high / low) ** (row / 2))
                if self.over_error_prob:
                    keywords["error_prob"] = _between(self.over_error_prob, (row + column) % 3 / 2)
                if ends := self.over_load or self.over_utilization:
                    del keywords["utilization"]
                    name = "load" if self.over_load else "utilization"
                    keywords[name] = _between(ends, 0.3 + 0.3 * column)
                points.append(make_scenario(scenario, **keywords))
        return list(dict.fromkeys(points))

    def describe(self) -> dict[str, Any]:
        """The recipe as JSON values."""
        values = {name: list(v) if isinstance(v, tuple) else v for name, v in asdict(self).items()}
        return values | {"system": self.scenario().describe()}


def make_recipe(
    algorithm: str | None = None, recipe: str | Path | None = None, **changes: Any
) -> Recipe:
    """Layer the shared defaults, a named recipe or a TOML file, the algorithm's, and `changes`.

    `changes` are fields of `Recipe`, `scenario`, and keywords of `Scenario`. A named scenario
    brings the recipe of its name. The default algorithm is ppo, or counterfactual where that does
    better: with a receiver, `start_from`, the recipe universal, classes, or the channels as a
    control.
    """
    book = tomllib.loads(Path(__file__).with_name("recipes.toml").read_text(encoding="utf-8"))
    changes = {name: value for name, value in changes.items() if value is not None}
    own_file = recipe is not None and str(recipe).lower().endswith((".toml", ".toml.txt"))
    layers = [read_recipe_file(Path(str(recipe))), changes] if own_file else [changes]
    scenario = next((layer["scenario"] for layer in layers[::-1] if "scenario" in layer), None)
    if recipe is None or own_file:
        recipe = (
            scenario if isinstance(scenario, str) and scenario in NAMED_SCENARIOS else "default"
        )
    name = checks.one_of("recipe", recipe, book["tasks"])
    own, tasks = layers, book["tasks"]
    is_continued = any("start_from" in layer for layer in own)
    if algorithm is None:
        system = functools.reduce(_changed, [tasks[name], *own], make_scenario())
        needs_no_model = system.receiver or is_continued or name == "universal"
        has_more_controls = "channels" in system.controls or system.classes
        is_covered = has_more_controls and not TRIALS_COVERAGE.explained_gaps(system)
        algorithm = COUNTERFACTUAL if needs_no_model or is_covered else "ppo"
    tuned = book["algorithms"][checks.one_of("algorithm", algorithm, ALGORITHMS)]
    layers = [tasks["default"], tasks[name], tuned["default"], tuned.get(name, {})]
    layers += [tuned.get("start-from", {})] * is_continued + own

    derived = ("algorithm", "system", "receiver_source")
    names = [item.name for item in fields(Recipe) if item.name not in derived]
    values: dict[str, Any] = {"algorithm": algorithm, "hyperparameters": {}}
    system = make_scenario()
    for layer in layers:
        check_keywords(layer, [*names, "scenario"])
        system = _changed(system, layer)
        for table in ("hyperparameters", "practice"):
            if not isinstance(layer.get(table, {}), dict):
                raise InputError(f"{table} must be a table of names and values")
        hyperparameters = values["hyperparameters"] | layer.get("hyperparameters", {})
        values |= {key: layer[key] for key in names if key in layer}
        values["hyperparameters"] = hyperparameters
    values["system"] = system.keywords()
    values["receiver_source"] = _receiver_source(own) if system.receiver else None
    given = {name for layer in own for name in layer}
    if algorithm == COUNTERFACTUAL:
        _fit_counterfactual(values, given)
    elif ALGORITHMS[algorithm][0] != OWN_LEARNERS:
        if "obs_mode" not in given:
            _fit_obs_mode(values)
        if values["reward"] in ("regret", "relative-regret") and "reward" not in given:
            _fit_reward(values, any("gamma" in layer.get("hyperparameters", {}) for layer in own))
    made = Recipe(**values)
    for changes in made.sample_changes():
        for name in (name for layer in own for name in layer if name in KEYWORDS):
            if replaces(changes, name) and not (name == "receiver" and made.adds_receiver):
                raise InputError(f"{name} has no effect, since the recipe's systems replace it")
    return made


def _receiver_source(layers: list[dict[str, Any]]) -> str | None:
    for layer in layers[::-1]:
        scenario = layer.get("scenario")
        for keywords in (layer, scenario if isinstance(scenario, Mapping) else {}):
            if (receiver := keywords.get("receiver")) is not None:
                return receiver if isinstance(receiver, str) and ":" in receiver else None
        if scenario is not None:
            break
    return None


def _fit_counterfactual(values: dict[str, Any], given: set[str]) -> None:
    """A step takes a whole interval to play, so long intervals get fewer steps, in fewer lanes."""
    if unused := [name for name in _REGRET_FIELDS if name in given]:
        raise InputError(f"{unused[0]} has no effect, since counterfactual fits its own prices")
    interval = Recipe(**values).training_scenario().feedback_interval
    if "steps" not in given:
        values["steps"] = round(values["steps"] / interval**0.85)
    if "lanes" not in given:
        values["lanes"] = max(round(values["lanes"] / math.sqrt(interval)), 32)


def _fit_obs_mode(values: dict[str, Any]) -> None:
    """Where the running estimates do not hold, take the observation that rests on no model."""
    without_model: dict[str, Any] = values | {"obs_mode": "history", "reward": "drift"}
    uses_estimates = OBS_MODES[values["obs_mode"]].uses_estimates
    if uses_estimates and Recipe(**without_model).gaps(ESTIMATES_COVERAGE):
        values["obs_mode"] = "history"


def _fit_reward(values: dict[str, Any], has_own_discount: bool) -> None:
    """Where the named recipe's reward cannot be computed, take the nearest that can."""
    with_drift: dict[str, Any] = values | {"reward": "drift"}
    trial = Recipe(**with_drift)
    uses_estimates = OBS_MODES[trial.obs_mode].uses_estimates
    if trial.systems and not trial.gaps(PAIRED_COVERAGE) and uses_estimates:
        values["reward"] = PAIRED
    elif trial.systems or trial.gaps(TRAINING_REGRET_COVERAGE):
        values["reward"], settings = "drift", values["hyperparameters"]
        if not has_own_discount:
            settings["gamma"] = max(settings["gamma"], _DRIFT_DISCOUNT)
    elif not uses_estimates:
        values["reward"] = "regret"


def stored_recipe(description: dict[str, Any]) -> Recipe:
    """Undo `Recipe.describe`."""
    checks.one_of("algorithm", description["algorithm"], ALGORITHMS)
    systems = description["system"], *description["system"].get("classes", {}).values()
    if any(":" in each.get("traffic", "") for each in systems):
        raise InputError(
            "a training folder keeps no copy of a trace: resume with the first options"
        )
    if (text := description["system"].get("receiver")) is None:
        return Recipe(**description)
    # The text of a user's receiver ends in a digest of its code, and so cannot make it again.
    source = description.get("receiver_source") or (text if text.endswith(")") else None)
    if source is None:
        raise InputError(
            "a training folder keeps no copy of a receiver that was given as a function: "
            "resume with the first options"
        )
    system = description["system"] | {"receiver": as_receiver(source)}
    return Recipe(**description | {"system": system})


def _changed(system: Scenario, layer: dict[str, Any]) -> Scenario:
    """`system` with a layer's keywords. Its utilization stays unless the layer sets the traffic."""
    keywords = {name: value for name, value in layer.items() if is_keyword(name)}
    if "scenario" in layer:
        return make_scenario(layer["scenario"], **keywords)
    sets_traffic = {"load", "utilization_range", "traffic", "classes"} & set(keywords)
    has_classes = system.classes or any(map(is_class_keyword, keywords))
    if keywords and system.load and not (sets_traffic or has_classes):
        keywords = {"utilization": round(system.utilization, 12)} | keywords
    span = keywords.get("channel_range")
    if span is not None and system.channels not in _counts_in(span):
        keywords = {"channels": None} | keywords  # the middle of the range
    return make_scenario(system, **keywords)


def _counts_in(channel_range: Any) -> range:
    low, high = KEYWORDS["channel_range"].kind.check("channel_range", channel_range)
    return range(low, high + 1)


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + share * (ends[1] - ends[0])
