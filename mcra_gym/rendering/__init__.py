"""One frame, as a picture or text. It draws no random number, and loads on first use."""

from mcra_gym.rendering.slots import FRAMES_PER_SECOND
from mcra_gym.rendering.viewer import RENDER_MODES, Viewer

__all__ = ["FRAMES_PER_SECOND", "RENDER_MODES", "Viewer"]
