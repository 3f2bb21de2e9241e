"""Agent files: a JSON description beside plain weights, run with NumPy and free of pickles."""

import contextlib
import hashlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.control.announcement import Limits, check_classes
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.class_observation import observation_space
from mcra_gym.modes.observations import OBS_MODES, fits_any_channels
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.scenario.options import USUAL_CONTROLS
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError

FORMAT_VERSION = 3  # which has universal networks, traffic classes, and further controls
FEED_FORWARD, RECURRENT, UNIVERSAL = "feed-forward", "recurrent", "universal"

Array = NDArray[np.float32]
Layer = tuple[Array, Array, str]  # weight (inputs, outputs), bias, activation

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda x: x,
    "relu": lambda x: np.maximum(x, 0, out=x),
    "tanh": lambda x: np.tanh(x, out=x),
}
_KEYS = ("obs_mode", "action_mode", "max_channels", "activations", "output", "weights_sha256")
_REQUIRED_KEYS = {
    FEED_FORWARD: _KEYS,
    RECURRENT: ("max_channels", "activations", "weights_sha256"),
    UNIVERSAL: ("activations", "weights_sha256"),
}


class Agent(EnvPolicy):
    """A feed-forward policy from an agent file. `description` holds the file's JSON.

    The `.npz` holds `weight_0`, `bias_0` and so on, and a layer is `activation(x @ weight + bias)`.
    The JSON names the `activations`, the modes, how the last layer becomes an action (`output`),
    the weights' checksum, and the agent's origin.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = path = Path(path)
        self.description = description = read_description(path, FEED_FORWARD)
        modes, controls = (
            (description["obs_mode"], description["action_mode"]),
            description.get("controls", USUAL_CONTROLS),
        )
        classes = description.get("classes", ())
        super().__init__(self._predict, *modes, controls=controls, classes=classes)
        with reporting_damage(path):
            self.layers = layers_in(read_arrays(path, description), description)
            channels = checks.channel_count(description["max_channels"])
            limits = Limits(channels, self.controls or (), description.get("backoff"), self.classes)
            self._space: Any = ACTION_MODES[self.action_mode](limits).space
            self._predict(np.zeros((1, len(self.layers[0][0])), np.float32))

    def reset(self, setting: Setting, lanes: int) -> None:
        portable = fits_any_channels(self.obs_mode, self.action_mode)
        trained = self.description["max_channels"]
        if not portable and setting.max_channels != trained:
            raise InputError(f"the agent {self.path} works only with channels={trained}")
        if (backoff := self.description.get("backoff")) and tuple(backoff) != setting.backoff:
            raise InputError(f"the agent {self.path} works only with backoff={tuple(backoff)}")
        check_classes(self.classes, setting)
        space = observation_space(OBS_MODES[self.obs_mode], self._own(setting))
        if space.shape != (len(self.layers[0][0]),):
            raise InputError(
                f"the agent {self.path} takes observations of another size than this scenario's: "
                "it needs channel_range exactly if it was trained with one"
            )
        super().reset(setting, lanes)

    def fingerprint(self) -> bytes:
        """What decides its actions, for a benchmark to tell whether stored results still apply."""
        keys = (
            key for key in (*_KEYS, "controls", "backoff", "classes") if key in self.description
        )
        return str([self.description[key] for key in keys]).encode()

    def _predict(self, observations: Array) -> Any:
        return run_network(self.layers, self.description["output"], self._space, observations)


def affine(values: Array, weight: Array, bias: Array) -> Array:
    """By [lane, unit]. Each unit lies in one piece, on which NumPy's further passes are quicker."""
    sums: Array = (weight.T @ values.T).T
    sums += bias
    return sums


def run_layers(layers: list[Layer], values: Array) -> Array:
    for weight, bias, activation in layers:
        values = ACTIVATIONS[activation](affine(values, weight, bias))
    return values


def run_network(layers: list[Layer], output: str, space: Any, observations: Array) -> Any:
    """The actions in `space` for a batch of observations."""
    values = run_layers(layers, observations)
    if output == "argmax":
        return values.argmax(axis=-1)
    if output == "rescale":
        return space.low + (values + 1) / 2 * (space.high - space.low)
    if output == "clip":
        return values.clip(space.low, space.high)
    raise InputError(f"unknown output {output!r}")


def write_agent(
    path: Path, layers: list[Layer], description: dict[str, Any], **other_arrays: Array
) -> None:
    arrays: dict[str, Any] = other_arrays
    for index, (weight, bias, _) in enumerate(layers):
        arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
    with storage.atomically(path.with_suffix(".npz")) as partial:
        np.savez_compressed(partial, **arrays)
        digest = hashlib.sha256(partial.read_bytes()).hexdigest()
    network = {"activations": [activation for *_, activation in layers], "weights_sha256": digest}
    content = {"network": FEED_FORWARD} | description | network
    content.pop("format_version", None)  # of a description that was read from an older file
    storage.write_document(path, "agent", FORMAT_VERSION, content)


def read_description(path: Path, network: str | None = None) -> dict[str, Any]:
    """The JSON of an agent file of any version, which must hold `network` if that is given."""
    description = storage.read_document(path, "agent", FORMAT_VERSION, ())
    if description["format_version"] < 2:
        description["network"] = FEED_FORWARD
    with reporting_damage(path):
        found = checks.one_of("network", description.get("network"), _REQUIRED_KEYS)
    if missing := [key for key in _REQUIRED_KEYS[found] if key not in description]:
        raise InputError(f"{path} is damaged: it has no valid {missing[0]!r}")
    if network not in (None, found):
        raise InputError(f"{path} holds a {found} network: open it with mcra_gym.agents.load_agent")
    return description


def read_arrays(path: Path, description: dict[str, Any]) -> dict[str, Array]:
    weights = path.with_suffix(".npz")
    data = weights.read_bytes()
    if hashlib.sha256(data).hexdigest() != description["weights_sha256"]:
        raise InputError(f"{weights.name} does not match its checksum")
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)


def layers_in(arrays: dict[str, Array], description: dict[str, Any]) -> list[Layer]:
    if len(arrays) != 2 * len(description["activations"]):
        raise InputError("its layers and activations differ in number")
    return [
        (
            arrays[f"weight_{index}"],
            arrays[f"bias_{index}"],
            checks.one_of("activation", activation, ACTIVATIONS),
        )
        for index, activation in enumerate(description["activations"])
    ]


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the agent {path} is damaged or incomplete: {error}") from error
