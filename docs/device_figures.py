"""Measures and draws what devices.md and results.md show of devices.

Run `python docs/device_figures.py NAME ...` from the top folder, where a NAME is `turns`, `suite`
or `ppo`.
"""

import itertools
import sys
import time
from pathlib import Path

import numpy as np
from measure import marked

import mcra_gym
from mcra_gym.benchmarking.tables import against, estimate
from mcra_gym.support import plotting
from mcra_gym.support.terminal import Table

FIGURES, RUNS = Path(__file__).with_name("figures"), Path("runs")
FULL = {"population": 12, "channels": 4, "load": 3}
SEED = 1  # of the scores: used neither for tuning nor for choosing a model
CENTRAL = ["AK-tuned", "Fixed-tuned"]
RULES = ["ThresholdAloha-tuned", "Backoff-tuned", "AlohaQ-tuned", "RoundRobin-tuned"]
PPO_RIVALS = ["Aloha-tuned", "ThresholdAloha-tuned", "AlohaQ", "RoundRobin", "OldestFirst"]
# With a discount of 0, each action is credited with its own slot alone.
PPO_OPTIONS = {"n_steps": 16, "batch_size": 2048, "n_epochs": 3, "gamma": 0, "learning_rate": 3e-3}
PPO_STEPS = 900_000
CHANNEL_COLOURS = (plotting.BLUE, plotting.ORANGE, plotting.GREEN, plotting.PURPLE)


def turns(slots: int = 96) -> None:
    """The first slots of one run of AlohaQ without errors."""
    envs, rule = mcra_gym.DeviceVectorEnv(error_prob=0, **FULL), mcra_gym.load_controller("AlohaQ")
    rule.reset(mcra_gym.Setting.of(envs.scenario), 1)
    envs.reset(seed=SEED)
    picks, delivered = np.zeros((2, slots, FULL["population"]), int)
    for slot in range(slots):
        picks[slot] = rule.act(envs.view())[0]
        delivered[slot] = envs.step(picks[slot][None])[1][0]
    figure, (panel,) = plotting.new_figure(plotting.WIDE, 2.6)
    for channel, colour in enumerate(CHANNEL_COLOURS, 1):
        look = {"color": colour, "markersize": 5, "linestyle": "none"}
        is_here = picks == channel
        panel.plot(*np.nonzero(is_here * delivered), "s", label=f"channel {channel}", **look)
        panel.plot(*np.nonzero(is_here > delivered), "x", markeredgewidth=1.4, **look)
    panel.plot([], [], "x", color="0.2", markersize=5, label="collided")
    panel.set(xlabel="slot", ylabel="device", xlim=(-1, slots), yticks=range(FULL["population"]))
    plotting.shared_legend(figure, 6)
    plotting.save(figure, FIGURES / "turns.png")


def suite() -> None:
    """The suite `devices`, with each age over that under AK-tuned."""
    controllers, options = [*CENTRAL, *RULES, "OldestFirst"], {"slots": 1_000_000, "seed": SEED}
    comparison = mcra_gym.benchmark(
        controllers, "devices", RUNS / "devices", reference="AK-tuned", **options
    )
    figure = comparison.plot("over_reference", width=7)
    plotting.save(figure, FIGURES / "central-or-not.png")
    scenarios, rows = list(comparison.settings["scenarios"]), []
    for name in ["AK", *controllers]:
        found = [comparison.row(scenario, name) for scenario in scenarios]
        shown = [estimate(row, "age") if name == "AK-tuned" else against(row) for row in found]
        shown = [marked(row, text) for text, row in zip(shown, found, strict=True)]
        rows.append([name, *shown])
    print(Table("The age under AK-tuned, and against it", ["", *scenarios], rows).markdown())


def ppo() -> None:
    """Stable-Baselines3's PPO with shared weights, on two team rewards and three seeds each."""
    from stable_baselines3 import PPO

    from mcra_gym.agents.training.devices import DeviceVecEnv

    policies, seconds = {name: name for name in PPO_RIVALS}, {}
    for reward_mode, seed in itertools.product(("throughput", "drift"), (1, 2, 3)):
        task = {"reward_mode": reward_mode, "team_reward": True, "max_episode_steps": 48}
        model = PPO("MlpPolicy", DeviceVecEnv(64, **task, **FULL), seed=seed, **PPO_OPTIONS)
        label, started = f"PPO on {reward_mode}, seed {seed}", time.process_time()
        policies[label] = model.learn(PPO_STEPS)
        seconds[label] = f"{time.process_time() - started:.0f}"
    options = {"reference": "ThresholdAloha-tuned", "slots": 100_000, "seed": SEED, "workers": 1}
    rows = []
    for row in mcra_gym.benchmark(policies, {"full": FULL}, RUNS / "shared", **options).rows:
        name, change = row["controller"], marked(row, against(row))
        scores = [estimate(row, column, 3) for column in ("throughput", "fairness", "age")]
        rows.append([name, *scores, change, seconds.get(name, "")])
    header = ["", "throughput", "fairness", "age", "vs ThresholdAloha-tuned", "training (s)"]
    print(Table("12 saturated devices on 4 channels", header, rows).markdown())


if __name__ == "__main__":
    for name in sys.argv[1:]:
        {"turns": turns, "suite": suite, "ppo": ppo}[name]()
