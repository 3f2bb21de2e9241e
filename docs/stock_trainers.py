"""Trains Stable-Baselines3's algorithms at their defaults, and prints their table.

Run `python docs/stock_trainers.py [ROW ...]` from the top folder. Trained policies are kept in
`runs/stock`, so that a second run goes on where the first stopped.
"""

import functools
import sys
from pathlib import Path
from typing import Any

import gymnasium
import stable_baselines3
import torch

import mcra_gym
from mcra_gym.agents import export_agent
from mcra_gym.evaluation.intervals import ratio_interval
from mcra_gym.support.terminal import Table

FOLDER = Path("runs", "stock")
STEPS = 100_000
SCORING_SEED = 1  # `evaluate` hashes it, so its runs are none that a training met
LIGHT, HEAVY = UTILIZATIONS = (0.34, 0.7)

# row: (algorithm, id, steps, the number of seeds at each utilization)
TRAININGS = {
    "PPO": ("PPO", "MCRA-Train-v1", STEPS, {LIGHT: 5, HEAVY: 5}),
    "untrained": ("PPO", "MCRA-Train-v1", 0, {LIGHT: 1, HEAVY: 1}),
    "A2C": ("A2C", "MCRA-Train-v1", STEPS, {LIGHT: 2, HEAVY: 2}),
    "SAC": ("SAC", "MCRA-Train-v1", STEPS, {HEAVY: 1}),
    "PPO-on-v0": ("PPO", "MCRA-Train-v0", STEPS, {LIGHT: 1}),
}


def trained(algorithm: str, env_id: str, steps: int, utilization: float, seed: int) -> Path:
    path = FOLDER / f"{algorithm}-{env_id}-{steps}-{utilization}-{seed}.json"
    if not path.exists():
        print("training", path.stem, file=sys.stderr)
        env = gymnasium.make(env_id, utilization=utilization)
        model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=seed)
        export_agent(model.learn(steps), path, overwrite=True)
    return path


@functools.cache
def score(controller: Any, utilization: float) -> mcra_gym.Result:
    return mcra_gym.evaluate(controller, utilization=utilization, seed=SCORING_SEED)


def over_ak(controller: Any, utilization: float) -> str:
    result, reference = score(controller, utilization), score("AK", utilization)
    if not result.stable:
        return "unsettled" if result.stable is None else "unstable"
    ratio, (low, high) = ratio_interval([(result.run_backlogs, reference.run_backlogs)])
    return f"{ratio:.3f} ({low:.3f}–{high:.3f})"


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    rows = []
    for name in names or TRAININGS:
        algorithm, env_id, steps, seeds = TRAININGS[name]
        for seed in range(max(seeds.values())):
            ratios = [
                over_ak(trained(algorithm, env_id, steps, u, seed), u)
                if seed < seeds.get(u, 0)
                else "not run"
                for u in UTILIZATIONS
            ]
            rows.append([f"{name}, seed {seed}", *ratios])
            print(*rows[-1], file=sys.stderr)
    rows.append(["Planner", *(over_ak("Planner", u) for u in UTILIZATIONS)])
    header = ["Policy", *(f"Utilization {u}" for u in UTILIZATIONS)]
    print(Table("Backlog over AK's, with paired 95% intervals", header, rows).markdown())


if __name__ == "__main__":
    main(sys.argv[1:])
