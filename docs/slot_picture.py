"""Draws figures/slot.png: one slot, with its counts worked out from the picks below."""

from collections import Counter
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mcra_gym.rendering.layout import LOOKS

CHANNELS, CORRUPTED = 8, {4}
PICKS = {"A": (0, 2), "B": (2, 4), "C": (), "D": (5, 7), "E": (2, 5)}

loads = Counter(channel for picks in PICKS.values() for channel in picks)
alone = ["corrupted" if channel in CORRUPTED else "delivered" for channel in range(CHANNELS)]
outcomes = [("idle", alone[c], "collided")[min(loads[c], 2)] for c in range(CHANNELS)]
colours = {look.name: look.colour for look in LOOKS.values()}
is_heard = {name: any(outcomes[c] == "delivered" for c in picks) for name, picks in PICKS.items()}

figure = Figure((7.5, 3.3), dpi=110, layout="constrained")
panel = figure.subplots()
panel.set(xlim=(-2.3, CHANNELS - 0.4), ylim=(-1.25, 3.1))
panel.axis("off")
for channel, outcome in enumerate(outcomes):
    panel.add_patch(Rectangle((channel - 0.45, -0.25), 0.9, 0.5, color=colours[outcome]))
    name = {"delivered": "single", "corrupted": "single,\ncorrupted"}.get(outcome, outcome)
    panel.text(channel, -0.33, name, ha="center", va="top", size=9)
for place, (name, picks) in enumerate(PICKS.items()):
    x = 0.5 + 1.5 * place
    circle = {"boxstyle": "circle", "facecolor": "white", "edgecolor": "0.2"}
    panel.text(x, 2.2, name, ha="center", va="center", bbox=circle)
    fate = "delivered" if is_heard[name] else "fails" if picks else "holds back"
    panel.text(x, 2.55, fate, ha="center", size=9, weight="bold" if is_heard[name] else "normal")
    for channel in picks:
        arrow = {"arrowstyle": "->", "color": "0.25", "shrinkA": 12}
        panel.annotate("", (channel + (x - channel) / 14, 0.27), (x, 2.2), arrowprops=arrow)
rows = {
    2.2: f"N = {len(PICKS)} devices,\neach sends with\nprobability p",
    1.1: "K = 2 replicas",
    0: f"M = {CHANNELS} channels",
}
for y, text in rows.items():
    panel.text(-2.25, y, text, va="center")
idle, collided = outcomes.count("idle"), outcomes.count("collided")
counts = idle, CHANNELS - idle - collided, collided, sum(is_heard.values())
panel.text(3.5, -1.15, f"The base station sees $(i, s, c, N_s)$ = {counts}", ha="center", size=11)
figure.savefig(Path(__file__).with_name("figures") / "slot.png")
