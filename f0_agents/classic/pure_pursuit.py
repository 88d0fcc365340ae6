"""The `pure-pursuit` driver: it keeps to the raceline, and brakes for what is in its way."""

from collections.abc import Sequence
from typing import Any

from f0_agents.control.readings import Readings
from f0_agents.planning.driver import PlanningDriver
from f0_agents.planning.racer import keep_lines
from f0_gym import Overlay
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array


class PurePursuit(PlanningDriver):
    """Drives the raceline, and never swerves to pass.

    Args:
        max_speed: In m/s, if lower than the vehicle's.
        pace: The share of the raceline's speeds that it drives at.
    """

    _passes = False

    def overlay(self) -> Overlay:
        """The `raceline`, and the `cars` and `obstacles` that it found in its scans."""
        paths = {name: path for name, path in super().overlay().paths.items() if name != "plan"}
        return Overlay(paths={"raceline": self._racer.room.reference.rows[:, :2], **paths})

    def _plan_all(
        self,
        tables: dict[str, Table],
        drivers: Sequence[Any],
        indices: Array,
        rows: Array,
        readings: Readings,
    ) -> None:
        tables["racers"].run(keep_lines, indices)
