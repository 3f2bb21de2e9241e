"""Pictures of the channel. Nothing here touches a random stream, and drawing loads on first use."""

from mcra_gym.rendering.viewer import FRAMES_PER_SECOND, RENDER_MODES, Viewer

__all__ = ["FRAMES_PER_SECOND", "RENDER_MODES", "Viewer"]
