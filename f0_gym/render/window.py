"""A window that shows frames at the pace of the race."""

import logging
import os
import time

from f0_gym.support.arrays import Array
from f0_gym.support.checks import import_extra

_MAX_LAG = 0.25  # s behind the race's clock before the window stops trying to catch up


class Window:
    """One window of its own. Once the user closes it, frames go nowhere and nothing waits."""

    def __init__(self, size: tuple[int, int]) -> None:
        # It would print to standard output.
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        self._pygame = pygame = import_extra("pygame", "render")
        if not hasattr(pygame, "Window"):
            raise OSError(
                "windows need pygame-ce, not pygame: "
                "run pip uninstall pygame, then pip install pygame-ce"
            )
        try:
            pygame.display.init()
            self._window = pygame.Window("FormulaZero", size)
        except pygame.error as error:
            raise OSError(
                f"cannot open a window ({error}); record a video, or use render_mode='rgb_array'"
            ) from None
        if pygame.display.get_driver() in ("dummy", "offscreen") and not os.environ.get(
            "SDL_VIDEODRIVER"
        ):
            logging.getLogger("f0_gym").warning(
                "There is no screen to show the race on; record a video instead."
            )
        self.is_open = True
        self._epoch = -float("inf")  # on the wall clock, of the race's time 0

    def show(self, frame: Array, race_time: float) -> None:
        pygame = self._pygame
        pygame.display.init()  # someone else may have quit it
        for event in pygame.event.get(pygame.WINDOWCLOSE):
            if event.window is self._window:
                self.close()
                return
            pygame.event.post(event)  # another env's
        pygame.event.get(exclude=pygame.WINDOWCLOSE)
        early = self._epoch + race_time - time.monotonic()
        if early < -_MAX_LAG or race_time == 0.0:
            self._epoch = time.monotonic() - race_time
        elif early > 0.0:
            time.sleep(early)
        self._window.get_surface().blit(
            pygame.image.frombuffer(frame, frame.shape[1::-1], "RGB"), (0, 0)
        )
        self._window.flip()

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._window.destroy()
