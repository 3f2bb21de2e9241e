import hashlib
import json
import shutil

import numpy as np
import pytest

from mcra_gym import InputError, evaluate
from mcra_gym.agents.shipped import WEIGHTS


@pytest.fixture
def path(tmp_path):
    shutil.copy(WEIGHTS / "ppo-anywhere.npz", tmp_path / "agent.npz")
    return shutil.copy(WEIGHTS / "ppo-anywhere.json", tmp_path / "agent.json")


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_bytes()) | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4}, "upgrade mcra-gym"),
        ({"format_version": 2, "network": "other"}, "damaged.*network"),
        ({"format_version": "1"}, "damaged"),
        ({"format": "something else"}, "not an mcra-gym agent"),
        ({"activations": ["tanh"]}, "damaged"),
        ({"activations": ["tanh", "gelu", "identity"]}, "damaged.*activation 'gelu'"),
        ({"max_channels": 10**9}, "damaged.*channels"),
        ({"output": "softmax"}, "damaged"),
        ({"obs_mode": "history"}, "another size"),
        ({"obs_mode": None}, "obs_mode"),
        ({"weights_sha256": "0"}, "checksum"),
    ],
)
def test_a_wrong_description_is_refused(path, changes, message):
    edit(path, **changes)
    with pytest.raises(InputError, match=message):
        evaluate(path)


@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_a_truncated_file_is_refused(path, suffix):
    file = path.with_suffix(suffix)
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        evaluate(path)


def test_missing_weights_are_named(path):
    path.with_suffix(".npz").unlink()
    with pytest.raises(InputError, match=r"agent\.npz"):
        evaluate(path)


def test_a_pickle_among_the_weights_is_never_opened(path):
    weights = path.with_suffix(".npz")
    with np.load(weights) as arrays:
        tampered = dict(arrays) | {"bias_0": np.array([print], object)}
    np.savez(weights, **tampered)
    edit(path, weights_sha256=hashlib.sha256(weights.read_bytes()).hexdigest())
    with pytest.raises(InputError, match="allow_pickle=False"):
        evaluate(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_description_saved_by_an_editor_still_opens(path, encoding):
    before = evaluate(path, slots=1000)
    edit(path, format_version=1.0, max_channels=64.0)
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert evaluate(path, slots=1000) == before
