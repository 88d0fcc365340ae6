"""A driver may leave a race, and is told when the race is over."""

import gymnasium
import pytest

import f0_agents
import f0_gym
from f0_agents.arena.console import print_result


class Quitter:
    ends = 0

    def reset(self, race, seed):
        pass

    def act(self, observation):
        if observation["time"] > 0.045:
            raise f0_gym.ForfeitError("flat battery")
        return 0.0, 1.0

    def end_race(self):
        self.ends += 1


def test_a_forfeit_ranks_last_with_its_reason(capsys):
    quitter = Quitter()
    result = f0_agents.race([quitter, "follow-gap"], "oval", max_time=0.1)
    assert [(car.rank, car.forfeit) for car in result.cars] == [(2, "flat battery"), (1, None)]
    assert result.to_dict()["cars"][0]["forfeit"] == "flat battery"
    assert quitter.ends == 1
    print_result(result, "oval")
    assert "Quitter forfeits: flat battery" in capsys.readouterr().out


def test_an_opponent_that_forfeits_leaves_the_track_until_the_next_reset():
    quitter = Quitter()
    env = gymnasium.make("F0Race-v0", track="oval", opponents=[quitter])
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="car_1 forfeits: flat battery"):
        present = [env.step((0.0, 0.0))[0]["opponents"][0, 4] for _ in range(7)]
    assert present == [1] * 5 + [0] * 2
    assert env.reset()[0]["opponents"][0, 4] == 1
    env.close()
    assert quitter.ends == 1
