"""A comparison in one sentence, such as "10.6% below AK, and level with Planner"."""

import math
from collections import defaultdict
from collections.abc import Collection

from mcra_gym.benchmarking.entrants import AK
from mcra_gym.benchmarking.metrics import sense
from mcra_gym.benchmarking.rows import Outcome, Row, marked_names, scored_result, standing
from mcra_gym.evaluation import Result
from mcra_gym.evaluation.paired import paired_difference

Opponent = dict[str, Outcome | None]  # by scenario

_NOUNS = {"deadline_miss": "share of missed deadlines"}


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
    subject = next((group for group in named if group != AK), AK)

    opponents = {names[AK]: _by_scenario(groups[AK])} if subject != AK and AK in groups else {}
    chosen = {each.controller: each.group for each in references.values() if each}
    rivals = [group for group in ranking if group not in (subject, AK, *oracles)]
    if chosen.keys() - {AK} and subject not in chosen.values():
        several = "the best classical controller of each scenario"
        name = several if len(chosen) > 1 else marked_names(rows)[next(iter(chosen))]
        opponents[name] = references
    elif single := [group for group in rivals if len(groups[group]) == len(references)]:
        opponents[names[single[0]]] = _by_scenario(groups[single[0]])

    own, seeds = groups[subject], len(groups[subject]) // len(references)
    who = names[subject] + f", over {seeds} training seeds," * (seeds > 1)
    if not any(scored_result(outcome, score) for outcome in own):
        return f"{who} has no score: {_failures(own, seeds)}."
    if not opponents:
        return f"{who} has no real controller to be compared with."
    clauses = [_clause(own, name, opponent, score) for name, opponent in opponents.items()]
    opening = f"Over {len(references):,} scenarios, the" if len(references) > 1 else "The"
    caveat = f"; {failures}" if (failures := _failures(own, seeds)) else ""
    return f"{opening} {_NOUNS.get(score, score)} of {who} is {', and '.join(clauses)}{caveat}."


def _ranked(groups: dict[str, list[Outcome]], score: str) -> list[str]:
    """By how often they fail, and then by their geometric mean relative to the best scores."""
    scores = {
        group: [
            (o.scenario, sense(score) * math.log(getattr(o.result, score) + 1e-12))
            for o in members
            if scored_result(o, score)
        ]
        for group, members in groups.items()
    }
    lowest: dict[str, float] = defaultdict(lambda: math.inf)
    for scenario, value in (pair for pairs in scores.values() for pair in pairs):
        lowest[scenario] = min(lowest[scenario], value)

    def rank(group: str) -> tuple[float, float]:
        logs = [value - lowest[name] for name, value in scores[group]]
        return -len(logs) / len(groups[group]), sum(logs) / max(len(logs), 1)

    return sorted(groups, key=rank)


def _by_scenario(outcomes: list[Outcome]) -> Opponent:
    return {outcome.scenario: outcome for outcome in outcomes}


def _clause(own: list[Outcome], name: str, opponent: Opponent, score: str) -> str:
    """They are level if the paired 95% interval of their ratio holds 1."""
    found, others = standing(own, opponent, score), [each for each in opponent.values() if each]
    statuses = [outcome.status for outcome in others]
    if set(statuses) == {"unstable"} and not any(scored_result(each, score) for each in others):
        return f"finite where {name} is unstable"
    if found.mean is None or found.interval is None:
        clause = f"{_side_by_differences(own, opponent, score)} {name}"
    else:
        low, high = found.interval
        side = f"{abs(found.mean - 1):.1%} {'below' if found.mean < 1 else 'above'}"
        clause = f"{'level with' if low <= 1 <= high else side} {name}"
    if marks := [
        status + f" in {statuses.count(status)}" * (len(opponent) > 1)
        for status in ("unstable", "metastable")
        if status in statuses
    ]:
        clause += f" (which is {' and '.join(marks)})"
    if 0 < found.counted < len(_scored_pairs(own, opponent, score)):
        clause += " (where both have a score above zero)"
    elif len(others) < len(opponent):
        clause += f" (in {len(others)} of the scenarios)"
    return clause


def _scored_pairs(
    own: list[Outcome], opponent: Opponent, score: str
) -> list[tuple[Result, Result]]:
    pairs = [(scored_result(o, score), scored_result(opponent[o.scenario], score)) for o in own]
    return [(ours, theirs) for ours, theirs in pairs if ours and theirs]


def _side_by_differences(own: list[Outcome], opponent: Opponent, score: str) -> str:
    """For scores of zero, which have no ratio. A side counts if no scenario shows the other."""
    ends = [paired_difference(*pair, score)[1] for pair in _scored_pairs(own, opponent, score)]
    is_below, is_above = any(high < 0 for _, high in ends), any(low > 0 for low, _ in ends)
    if not ends or (is_below and is_above):
        return "not comparable with"
    return "below" if is_below else "above" if is_above else "level with"


def _failures(own: list[Outcome], seeds: int) -> str:
    statuses = [outcome.status for outcome in own]
    words = {name: f"is {name}" for name in ("unstable", "metastable", "undecided")}
    words["error"] = "raises an error"
    unit = "scenarios" if seeds == 1 else "rows"
    parts = [
        phrase + f" in {statuses.count(status)} of {len(own)} {unit}" * (len(own) > 1)
        for status, phrase in words.items()
        if status in statuses
    ]
    return f"it {' and '.join(parts)}" if parts else ""
