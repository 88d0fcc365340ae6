import numpy as np
import pytest

import f0_gym


@pytest.fixture(scope="session")
def ring():
    """A ring of radius 5 m, 3 m wide, driven counter-clockwise from (5, 0)."""
    y, x = (np.indices((280, 280)) + 0.5) * 0.05 - 7.0
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    grid = f0_gym.OccupancyGrid(np.abs(np.hypot(x, y) - 5.0) < 1.5, 0.05, (-7.0, -7.0, 0.0))
    return f0_gym.Track(grid, 5.0 * np.column_stack([np.cos(angles), np.sin(angles)]), "ring")


@pytest.fixture(scope="session")
def field():
    """An empty square of 1 km around the origin, with no loop."""
    return f0_gym.Track(
        f0_gym.OccupancyGrid(np.ones((200, 200)), 5.0, (-500.0, -500.0, 0.0)), None, "field"
    )


@pytest.fixture(scope="session")
def lane():
    """A straight of 60 × 4 m from (0, -2), closed at x = 50 by a wall one 5 cm cell thick."""
    free = np.ones((80, 1200), bool)
    free[:, 1000] = False
    return f0_gym.Track(f0_gym.OccupancyGrid(free, 0.05, (0.0, -2.0, 0.0)), None, "lane")


@pytest.fixture(scope="session")
def posed():
    """Make a free-driving parallel env with cars at these poses.

    Returns it with its first observations.
    """

    def make(track, *poses, **options):
        env = f0_gym.parallel_env(
            **{"track": track, "cars": len(poses), "laps": None, "lidar": None, **options}
        )
        return env, env.reset(seed=0, options={"poses": poses})[0]

    return make


@pytest.fixture(scope="session")
def hold():
    """Hold one action for each car for some seconds, or until a car ends.

    Returns the last step's five values.
    """

    def drive(env, seconds, *actions):
        for _ in range(round(seconds * env.metadata["render_fps"])):
            outcome = env.step({f"car_{car}": action for car, action in enumerate(actions)})
            if any(outcome[2].values()) or any(outcome[3].values()):
                break
        return outcome

    return drive


@pytest.fixture(scope="session")
def circle():
    """Steering that holds a car on the ring's centreline."""
    return lambda observation: (
        0.066 - 1.0 * observation["frenet"][1] - 1.2 * observation["frenet"][2]
    )
