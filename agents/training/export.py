"""`export_agent`: from a trained policy to an agent file or an ONNX graph."""

import os
from pathlib import Path
from typing import Any

from mcra_gym.control.loading import LoadedPath, known_names
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.waiting import waiting

from ..folders import AgentFile, is_model_file, open_agent_file, policy_file
from ..network import reporting_damage, write_agent
from ..onnx_graph import write_onnx
from ..recurrent import RecurrentAgent
from ..shipped import Universal
from ..universal import UniversalAgent


@waiting("exporting the agent")
def export_agent(
    model: Any,
    path: str | Path,
    *,
    overwrite: bool = False,
    channels: int | None = None,
    normalizer: Any = None,
    feedback_delay: int | None = None,
    feedback_interval: int | None = None,
) -> Path:
    """Write `model` as an agent file with its weights beside it (.npz), or as an ONNX graph.

    Args:
        model: an SB3 model or its policy, a `ModelPolicy`, a training folder, its `.zip` (which
            runs code), an agent, or `Universal`.
        path: a `.json` for an agent file, or `.onnx`, which takes only a recurrent agent.
        overwrite: whether to replace a file that exists.
        channels: M, needed only for `discrete` and `law` actions learned outside a training folder,
            whose spaces do not tell it.
        normalizer: as for `ModelPolicy`.
        feedback_delay: of the system in which the graph of a universal agent is to run.
        feedback_interval: likewise.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", gymnasium.make("MCRA-Train-v1"))
        >>> mcra_gym.agents.export_agent(model, "mine.json").name
        'mine.json'
    """
    path = Path(path)
    if path.suffix not in (".json", ".onnx"):
        raise InputError(f"an exported agent's name must end in .json or .onnx, got {path}")
    is_graph = path.suffix == ".onnx"
    for file in (path,) if is_graph else (path, path.with_suffix(".npz")):
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists: choose another name, or ask to overwrite it")
    if isinstance(model, LoadedPath):
        model = model.controller
    agent = _plain_agent(model)
    if agent and (channels is not None or normalizer is not None):
        raise InputError(f"channels and normalizer do not apply to the agent {agent.path}")
    given = {"feedback_delay": feedback_delay, "feedback_interval": feedback_interval}
    feedback = {name: value for name, value in given.items() if value is not None}
    if feedback and not (is_graph and isinstance(agent, UniversalAgent)):
        raise InputError(f"{next(iter(feedback))} applies only to the graph of a universal agent")
    if isinstance(agent, RecurrentAgent | UniversalAgent):
        if is_graph and agent.classes:
            raise InputError("an agent for classes has no ONNX graph: run it with `mcra control`")
        storage.make_folder(path.parent)
        if is_graph:
            write_onnx(agent, path, _graph_system(agent) | feedback)
        else:
            agent.network.write(path, agent.description)
    elif is_graph:
        raise InputError(
            "only Universal and the agents of `mcra train --algorithm counterfactual` have an ONNX "
            "graph, which cannot hold mcra-gym's filters. mcra_gym.BaseStation and `mcra control` "
            "run any controller on your own counts"
        )
    elif agent:
        storage.make_folder(path.parent)
        write_agent(path, agent.layers, agent.description)
    else:
        checks.optional_module("stable_baselines3", "train")
        from .export_model import export_model

        export_model(model, path, channels, normalizer)
    return path


def _plain_agent(model: Any) -> AgentFile | None:
    """The agent that `model` stands for, if it has no SB3 model behind it."""
    if model == Universal.__name__:
        return Universal()
    if not isinstance(model, str | os.PathLike) or model in known_names():
        return model if isinstance(model, AgentFile) else None
    file = policy_file(Path(model))
    return None if is_model_file(file) else open_agent_file(file)


def _graph_system(agent: RecurrentAgent | UniversalAgent) -> dict[str, Any]:
    """That of its training. A universal agent reads only its feedback from it."""
    with reporting_damage(agent.path):
        system = dict(agent.description["recipe"]["system"])
    if isinstance(agent, RecurrentAgent):
        return system
    return {
        name: system[name] for name in ("feedback_delay", "feedback_interval") if name in system
    }
