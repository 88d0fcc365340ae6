import math

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.classic.follow_gap import FollowGap
from f0_gym.track.io.names import built_in_tracks


class Flawed(FollowGap):
    """Sees only its velocity, and a scan in which one beam in ten is spoilt."""

    def reset(self, race, seed):
        super().reset(race, seed)
        self.rng = np.random.default_rng(seed)

    def act(self, observation):
        scan = observation["scan"].copy()
        spoilt = self.rng.random(len(scan)) < 0.1
        scan[spoilt] = self.rng.choice([np.nan, np.inf, -np.inf, 0.0], spoilt.sum())
        return super().act({"scan": scan, "velocity": observation["velocity"]})


def ready(**lidar):
    env = f0_gym.parallel_env(cars=1, lidar=lidar)
    observation, agent = env.reset(seed=0)[0]["car_0"], FollowGap()
    agent.reset(env.race_info("car_0"), 0)
    return agent, observation


@pytest.mark.parametrize("track", built_in_tracks())
def test_it_laps_every_built_in_track(track):
    assert f0_agents.race(["follow-gap"], track=track, laps=1).cars[0].finished


@pytest.mark.parametrize(
    "lidar", [{"beams": 36}, {"beams": 108}, {"beams": 720, "fov": math.tau}, {"max_range": 5.0}]
)
def test_it_drives_with_any_lidar(lidar):
    assert f0_agents.race(["follow-gap"], laps=1, lidar=lidar).cars[0].finished


@pytest.mark.parametrize("beams", [108, 1080])
def test_it_needs_no_pose_and_shrugs_off_bad_beams(beams):
    assert f0_agents.race([Flawed()], laps=1, lidar={"beams": beams}).cars[0].finished


@pytest.mark.parametrize("beams", [1, 2, 3, 1080])
@pytest.mark.parametrize("reading", [np.nan, np.inf, 0.0, 0.1])
def test_commands_are_finite_whatever_it_sees(beams, reading):
    agent, observation = ready(beams=beams)
    observation["scan"][:] = reading
    assert np.isfinite(agent.act(observation)).all()


@pytest.mark.parametrize("reading", [np.nan, 0.0, 0.2])
def test_it_stays_put_when_blind_or_boxed_in(reading):
    agent, observation = ready()
    observation["scan"][:] = reading
    assert agent.act(observation)[1] == 0.0


def test_it_is_refused_without_a_lidar():
    with pytest.raises(ValueError, match="follow-gap drives by LIDAR"):
        f0_agents.race(["follow-gap"], lidar=None)


@pytest.mark.parametrize("grid", [["pure-pursuit", "follow-gap"], ["follow-gap", "pure-pursuit"]])
class TestAgainstPurePursuit:
    def test_both_finish_on_hall(self, grid):
        assert all(car.finished for car in f0_agents.race(grid).cars)

    def test_both_finish_on_the_papers_track(self, grid, maps):
        assert all(car.finished for car in f0_agents.race(grid, track=maps / "paper").cars)
