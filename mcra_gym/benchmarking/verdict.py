"""A comparison in one sentence, such as "10.6% below AK, and level with Planner"."""

import math
from collections import defaultdict
from collections.abc import Collection

from mcra_gym.benchmarking.entrants import REFERENCE
from mcra_gym.benchmarking.rows import Outcome, Row, marked_names, stable_result, standing

Opponent = dict[str, Outcome | None]  # by scenario


def verdict(
    outcomes: list[Outcome],
    rows: list[Row],
    references: Opponent,
    score: str,
    candidates: Collection[str],
) -> str:
    """The best of the `candidates` against AK, and against the reference or else the next best.

    The training seeds of an agent count together, since the best seed alone would flatter it.
    """
    groups: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.group].append(outcome)
    names, oracles = marked_names(rows, "group"), {row["group"] for row in rows if row["oracle"]}
    ranking = sorted(_ranked(groups, score), key=lambda group: group in oracles)
    named = [group for group in ranking if group in candidates] or ranking
    subject = next((group for group in named if group != REFERENCE), REFERENCE)

    opponents = {} if subject == REFERENCE else {names[REFERENCE]: _by_scenario(groups[REFERENCE])}
    chosen = {each.controller: each.group for each in references.values() if each}
    rivals = [group for group in ranking if group not in (subject, REFERENCE, *oracles)]
    if chosen.keys() - {REFERENCE} and subject not in chosen.values():
        several = "the best classical controller of each scenario"
        name = several if len(chosen) > 1 else marked_names(rows)[next(iter(chosen))]
        opponents[name] = references
    elif single := [group for group in rivals if len(groups[group]) == len(references)]:
        opponents[names[single[0]]] = _by_scenario(groups[single[0]])

    own, seeds = groups[subject], len(groups[subject]) // len(references)
    who = names[subject] + f", over {seeds} training seeds," * (seeds > 1)
    if not any(map(stable_result, own)):
        return f"{who} has no score: {_failures(own, seeds)}."
    if not opponents:
        return f"{who} has no real controller to be compared with."
    clauses = [_clause(own, name, opponent, score) for name, opponent in opponents.items()]
    opening = f"Over {len(references):,} scenarios, the" if len(references) > 1 else "The"
    caveat = f"; {failures}" if (failures := _failures(own, seeds)) else ""
    return f"{opening} {score} of {who} is {', and '.join(clauses)}{caveat}."


def _ranked(groups: dict[str, list[Outcome]], score: str) -> list[str]:
    """By how often they fail, and then by their geometric mean relative to the lowest scores."""
    scores = {
        group: [(o.scenario, getattr(o.result, score)) for o in members if stable_result(o)]
        for group, members in groups.items()
    }
    lowest: dict[str, float] = defaultdict(lambda: math.inf)
    for scenario, value in (pair for pairs in scores.values() for pair in pairs):
        lowest[scenario] = min(lowest[scenario], value)

    def rank(group: str) -> tuple[float, float]:
        logs = [math.log((value + 1e-12) / (lowest[name] + 1e-12)) for name, value in scores[group]]
        return -len(logs) / len(groups[group]), sum(logs) / max(len(logs), 1)

    return sorted(groups, key=rank)


def _by_scenario(outcomes: list[Outcome]) -> Opponent:
    return {outcome.scenario: outcome for outcome in outcomes}


def _clause(own: list[Outcome], name: str, opponent: Opponent, score: str) -> str:
    """They are level if the paired 95% interval of their ratio holds 1."""
    found = standing(own, opponent, score)
    unstable = sum(bool(o and o.result and o.result.stable is False) for o in opponent.values())
    if unstable == len(opponent):
        return f"finite where {name} is unstable"
    if found.mean is None or found.interval is None:
        return f"not comparable with {name}"
    low, high = found.interval
    side = f"{abs(found.mean - 1):.1%} {'below' if found.mean < 1 else 'above'}"
    clause = f"{'level with' if low <= 1 <= high else side} {name}"
    if unstable:
        return f"{clause} (which is unstable in {unstable})"
    is_partial = found.counted < sum(stable_result(outcome) is not None for outcome in own)
    return clause + " (where both have a score above zero)" * is_partial


def _failures(own: list[Outcome], seeds: int) -> str:
    statuses = [outcome.result.status if outcome.result else "error" for outcome in own]
    words = {"unstable": "is unstable", "undecided": "is undecided", "error": "raises an error"}
    unit = "scenarios" if seeds == 1 else "rows"
    parts = [
        phrase + f" in {statuses.count(status)} of {len(own)} {unit}" * (len(own) > 1)
        for status, phrase in words.items()
        if status in statuses
    ]
    return f"it {' and '.join(parts)}" if parts else ""
