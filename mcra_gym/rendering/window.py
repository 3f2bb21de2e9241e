"""A window that shows frames at a steady rate."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support import checks


class Window:
    """Without a screen, or once the user has closed it, it drops frames and takes no time."""

    def __init__(self, fps: int) -> None:
        self._pygame = checks.optional_module("pygame", "render")
        self._fps = fps
        self._clock = self._pygame.time.Clock()
        self._is_closed = False

    def show(self, frame: NDArray[np.uint8]) -> None:
        if self._is_closed:
            return
        pygame, (height, width, _) = self._pygame, frame.shape
        try:
            # A process has one display, which another environment may have opened or closed.
            pygame.display.init()
            screen = pygame.display.get_surface()
            if screen is None or screen.get_size() != (width, height):
                screen = pygame.display.set_mode((width, height))
                pygame.display.set_caption("mcra-gym")
        except pygame.error:  # no screen
            self.close()
            return
        screen.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.display.flip()
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self.close()
        elif pygame.display.get_driver() not in ("dummy", "offscreen"):
            self._clock.tick(self._fps)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._pygame.display.quit()
