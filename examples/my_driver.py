"""A driver in 15 lines, entered in a tournament.

Also try: f0 race examples/my_driver.py:Chaser follow-gap
"""

import math

import f0_agents
import f0_gym


class Chaser:
    """Steers for a point ahead on the centreline, and slows down when that takes a sharp turn."""

    def __init__(self, max_speed: float = 5.0) -> None:
        self.max_speed = max_speed

    def reset(self, race: f0_gym.RaceInfo, seed: int) -> None:
        self.track = race.track
        self.wheelbase = race.vehicle.wheelbase

    def act(self, observation: f0_gym.Observation) -> tuple[float, float]:
        x, y, yaw = observation["pose"]
        dx, dy = self.track.to_world([observation["frenet"][0] + 2.0, 0.0]) - (x, y)
        curvature = 2 * math.sin(math.atan2(dy, dx) - yaw) / math.hypot(dx, dy)
        return math.atan(self.wheelbase * curvature), min(
            self.max_speed, math.sqrt(4.0 / (abs(curvature) + 1e-3))
        )


if __name__ == "__main__":
    result = f0_agents.tournament(
        {"mine": f"{__file__}:Chaser", "rival": "follow-gap"}, races=2, out="cup"
    )
    for row in result.standings:
        print(f"{row.agent}: won {row.wins} and finished {row.finishes} of {row.races}")
    print("Open cup/report.html")
