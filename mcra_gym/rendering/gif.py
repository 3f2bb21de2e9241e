"""Frames saved as a compact GIF."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor

from mcra_gym.rendering import picture
from mcra_gym.rendering.layout import ALL_LOOKS
from mcra_gym.rendering.slots import FRAMES_PER_SECOND
from mcra_gym.support import storage
from mcra_gym.support.checks import InputError

_LAST_FRAME_MS = 2500  # time to read the result before the loop starts again
_TEXT_SHADES = 8


def save_gif(frames: Iterable[Image.Image], path: Path) -> None:
    # One small palette and no dithering: flat areas stay flat, and so compress well.
    palette = _palette()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [1000 // FRAMES_PER_SECOND] * len(rest) + [_LAST_FRAME_MS]
    try:
        with storage.atomically(path) as partial:
            first.save(
                partial,
                "GIF",
                save_all=True,
                append_images=rest,
                duration=durations if rest else _LAST_FRAME_MS,
                loop=0,
                optimize=True,  # pixels that stay the same are stored as transparent
                palette=palette.getpalette(),
            )
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _palette() -> Image.Image:
    flat = [picture.FAINT_INK, picture.RULE, picture.BACKLOG_COLOUR, picture.CONTROL_COLOUR]
    flat += [look.colour for look in ALL_LOOKS.values()]
    paper, ink = ImageColor.getrgb(picture.PAPER), ImageColor.getrgb(picture.INK)
    colours = [*np.linspace(paper, ink, _TEXT_SHADES), *map(ImageColor.getrgb, flat)]
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.array(colours, np.uint8).tobytes())
    return palette
