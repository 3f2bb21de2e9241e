"""What a scenario with a `population` may be."""

from mcra_gym.scenario.coverage import Coverage
from mcra_gym.scenario.options import Options
from mcra_gym.support.checks import InputError

ANNOUNCEMENT_KEYWORDS = ("feedback_delay", "feedback_interval", "barring_factors", "controls")

_KEYWORDS = (
    *("channels", "load", "error_prob", "energy_price", "channel_price"),
    *("lifetime", "max_attempts", "backoff"),
    *("cancellation", "receiver", "grants", "errors_as_collisions", "collisions_as_idle"),
    *ANNOUNCEMENT_KEYWORDS,
)
_POPULATION = Coverage("population", *_KEYWORDS)


def check_population(scenario: Options) -> None:
    if scenario.population is None:
        return
    if gaps := _POPULATION.gaps(scenario):
        raise InputError(
            f"a population does not take {', '.join(gaps)}. It takes {', '.join(_KEYWORDS)}"
        )
    saturation = scenario.population / scenario.channels
    if (scenario.load or 0.0) > saturation * (1 + 1e-9):
        raise InputError(
            f"load must be at most population / channels = {saturation:.10g}, at which every "
            f"device gets a message in every slot, got {scenario.load:.10g}"
        )
