"""Controllers side by side on the same traffic, in the terminal or as a GIF."""

import os
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from PIL import Image
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from mcra_gym.control.loading import controller_label, load_controller, refuse_shared, sees_scenario
from mcra_gym.control.trained_system import keywords_text, system_for
from mcra_gym.evaluation.peeking import sees_hidden_state
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.rendering import picture, text
from mcra_gym.rendering.gif import save_gif
from mcra_gym.rendering.layout import ALL_LOOKS, Look, Scale, fitting_scale, latest, legend
from mcra_gym.rendering.slots import FRAMES_PER_SECOND, RECENT_SLOTS
from mcra_gym.rendering.viewer import Viewer
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.terminal import any_encoding
from mcra_gym.support.waiting import waiting

MAX_CONTROLLERS = 6
MAX_SLOTS = 100_000
MAX_GIF_SLOTS = 500  # Pillow holds every frame in memory until it writes the file

_LABEL_WIDTH = 16  # of the values beside a text chart, with the gap to the next controller
_FEWEST_COLUMNS = 8


def watch(
    controllers: Any,
    *,
    scenario: str | Scenario | None = None,
    slots: int = 200,
    seed: int = 0,
    gif: str | os.PathLike[str] | None = None,
    **scenario_keywords: Any,
) -> None:
    """Play `slots` slots under each controller, all meeting the same arrivals.

    Args:
        controllers: a list of what `load_controller` takes, or one such.
        scenario: a name, a `Scenario` or a dict of keywords. By default it is the system of a
            training folder, or else the paper's.
        slots: how many to play.
        seed: with one seed, every controller meets the same arrivals.
        gif: the file of an animation. Without it, they play in the terminal, or the last frame is
            printed if the output is no terminal.
        **scenario_keywords: those of `Scenario`, which change `scenario`.

    Examples:
        >>> from mcra_gym.reports.watching import watch
        >>> watch(["A1", "AK"], utilization=0.7, slots=5, gif="race.gif")
        The system has channels 10, load 0.20601, error_prob 0.2
    """
    check_keywords(scenario_keywords, watch.__kwdefaults__ or ())
    sources = list(controllers) if isinstance(controllers, list | tuple) else [controllers]
    checks.whole_number("the number of controllers", len(sources), 1, MAX_CONTROLLERS)
    name, most = ("slots", MAX_SLOTS) if gif is None else ("slots of a GIF", MAX_GIF_SLOTS)
    request = Request(
        system_for(sources, scenario, scenario_keywords),
        checks.whole_number(name, slots, 1, most),
        checks.whole_number("seed", seed, 0),
    )
    path = None if gif is None else _gif_path(gif)
    with waiting("preparing the controllers"):
        race = Race(sources, request)
    request.scenario.warn_if_overloaded()
    with any_encoding():
        Console().print(Text(f"The system has {keywords_text(request.scenario.describe())}"))
    if path:
        storage.make_folder(path.parent)
        with waiting("drawing the animation"):
            save_gif((_picture(race) for _ in race.play()), path)
    else:
        _show_in_terminal(race)


class Entrant:
    """One controller, with its own copy of the channel."""

    def __init__(self, source: Any, request: Request) -> None:
        controller = load_controller(source)
        self.run = Run(controller, request, lanes=1, record_outcomes=True)
        oracle = sees_hidden_state(self.run.controller, request.scenario)
        self.title = controller_label(source) + " (oracle)" * oracle
        self.title += " (tuned on scenario)" * sees_scenario(controller)
        self._viewer = Viewer("ansi", self.run.simulator)
        self.recent = self._viewer.recent[0]

    def play_slot(self) -> None:
        self.run.play(1)
        self._viewer.record()

    @property
    def score(self) -> str:
        """In devices. Where anything else has a price, the backlog alone would mislead."""
        run, scenario = self.run, self.run.request.scenario
        name = "age" if scenario.population else "backlog"
        has_price = (
            scenario.can_drop or scenario.energy_price or scenario.channel_price or scenario.classes
        )
        name = "cost" if has_price else name
        score = f"mean {name} {run.total_cost()[0] / run.slot / (scenario.population or 1):,.2f}"
        return score + f", {run.total('dropped')[0]:,.0f} dropped" * scenario.can_drop


class Race:
    """Entrants that share a seed, and so their arrivals, and move in step."""

    def __init__(self, sources: Sequence[Any], request: Request) -> None:
        self.entrants = [Entrant(source, request) for source in sources]
        refuse_shared([entrant.run.controller for entrant in self.entrants])
        self.slots, self.max_channels = request.slots, request.scenario.max_channels

    def play(self) -> Iterator[None]:
        """Play a slot under every controller, and yield so that the caller can draw it."""
        for _ in range(self.slots):
            for entrant in self.entrants:
                entrant.play_slot()
            yield

    def legend(self) -> list[Look]:
        return legend(latest(self.entrants[0].recent))

    def common_scale(self) -> Scale:
        slots = (slot for entrant in self.entrants for slot in entrant.recent)
        return fitting_scale(slots, self.max_channels)


def _gif_path(gif: Any) -> Path:
    if not isinstance(gif, str | os.PathLike) or Path(gif).suffix.lower() != ".gif":
        raise InputError(f"gif must be a file name that ends in .gif, got {gif!r}")
    return Path(gif)


def _picture(race: Race) -> Image.Image:
    scale = race.common_scale()
    panels = [
        picture.draw_panel(entrant.recent, race.max_channels, scale, entrant.title, entrant.score)
        for entrant in race.entrants
    ]
    return picture.draw_sheet(panels, race.legend())


@any_encoding()
def _show_in_terminal(race: Race) -> None:
    console = Console()
    if not console.is_terminal:
        deque(race.play(), maxlen=0)
        console.width = len(race.entrants) * (RECENT_SLOTS + _LABEL_WIDTH)
        console.print(_text_frame(race, console.width))
        return
    with waiting(None), Live(console=console, auto_refresh=False) as live:
        for _ in race.play():
            live.update(_text_frame(race, console.width), refresh=True)
            time.sleep(1 / FRAMES_PER_SECOND)


def _text_frame(race: Race, width: int) -> Group:
    """A narrow terminal shows fewer slots, and then wraps the controllers into rows."""
    across = min(len(race.entrants), max(width // (_FEWEST_COLUMNS + _LABEL_WIDTH), 1))
    columns = min(max(width // across - _LABEL_WIDTH, 1), RECENT_SLOTS)
    panels = [_text_panel(race, entrant, columns) for entrant in race.entrants]
    table = Table.grid()
    for _ in range(across):
        table.add_column(width=columns + _LABEL_WIDTH, no_wrap=True)
    for first in range(0, len(panels), across):
        table.add_row(*panels[first : first + across])
    heading = Text(text.heading(race.entrants[0].recent, race.max_channels))
    looks = Text("  ").join(
        Text.assemble(_coloured(look.symbol), f" {look.name}") for look in race.legend()
    )
    return Group(heading, table, looks)


def _text_panel(race: Race, entrant: Entrant, columns: int) -> Text:
    grid = text.grid_lines(entrant.recent, race.max_channels, columns)
    charts = text.chart_lines(entrant.recent, race.common_scale(), columns)
    lines = [Text(entrant.title, "bold"), Text(entrant.score), *map(_coloured, grid)]
    return Text("\n").join([*lines, *map(Text, charts)])


def _coloured(symbols: str) -> Text:
    line = Text(symbols)
    for look in ALL_LOOKS.values():
        # Idle's pale grey would glare on a dark terminal and vanish on a light one.
        line.highlight_words([look.symbol], "dim" if look.name == "idle" else f"bold {look.colour}")
    return line
