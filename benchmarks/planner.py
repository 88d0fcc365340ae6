"""The CPU time of formulazero's plans, and of a trainer's race: python benchmarks/planner.py
[TRACK]
"""

import argparse
import time

import numpy as np

import f0_agents
import f0_gym
from f0_agents.formulazero import Flow, FormulaZero, Member, Population, self_play
from f0_agents.formulazero.flows.flow import PARAMETERS
from f0_agents.formulazero.planning_loop import steps_per_plan

MOST_PLAN = 4.0  # ms at the 99th percentile
MOST_RACE = 0.2  # s
PLANS = {
    "50 goals, 8 arms, EXP3": ({}, 2),
    "50 goals, 8 arms, mirror descent": ({"update": "mirror"}, 2),
    "50 goals, 8 arms, belief held even": ({"adaptive": False}, 2),
    "50 goals, no arms": ({"arms": 0}, 2),
    "50 goals, 8 arms, EXP3, field of 8": ({}, 8),
}


class Timed(FormulaZero):
    """Keeps the CPU time of each `act` that planned with another car on the track."""

    def reset(self, race: f0_gym.RaceInfo, seed: int) -> None:
        super().reset(race, seed)
        self.times: list[float] = []
        self.calls = 0
        self.stride = steps_per_plan(race.period)

    def act(self, observation: f0_gym.Observation) -> tuple[float, float]:
        began = time.thread_time()
        action = super().act(observation)
        spent = time.thread_time() - began
        has_company = "opponents" not in observation or observation["opponents"][:, -1].any()
        if self.calls % self.stride == 0 and has_company:
            self.times.append(spent)
        self.calls += 1
        return action


def with_real_flows(population: Population) -> Population:
    """An identity flow is skipped, so put one that is nearly the identity in its place."""
    random = np.random.default_rng(0)

    def real(flow: Flow) -> Flow:
        return Flow(random.normal(0.0, 0.01, PARAMETERS)) if flow.is_identity else flow

    members = [
        Member(member.weights, real(member.iaf), real(member.maf)) for member in population.members
    ]
    return Population(members, population.prototypes, population.best)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("track", nargs="?", default="hall")
    parser.add_argument("--population", help="a population in place of the shipped one")
    parser.add_argument("--races", type=int, default=6)
    arguments = parser.parse_args()
    track = f0_gym.load_track(arguments.track)
    population = with_real_flows(Population.load(arguments.population))
    print("| Plan | Median (ms) | 99th percentile (ms) |")
    rare = {}
    for name, (options, cars) in PLANS.items():
        times: list[float] = []
        for seed in range(max(2 * arguments.races // cars, 1)):
            driver = Timed(population=population, **options)
            others = [FormulaZero(population=population, arms=0) for _ in range(cars - 1)]
            f0_agents.race([*others, driver], track=track, seed=seed, substeps=2)
            times += driver.times
        median, rare[name] = 1e3 * np.percentile(times, [50, 99])
        print(f"| {name} | {median:.2f} | {rare[name]:.2f} |", flush=True)

    for name, cars in (("Routes under roboracer", 2), ("The same in a field of 4", 4)):
        times = []
        for seed in range(arguments.races):
            driver = Timed()
            grid = [f"pure-pursuit,pace={0.6 + 0.1 * slot}" for slot in range(cars - 1)]
            f0_agents.race([*grid, driver], track=track, seed=seed, rules="roboracer", obstacles=2)
            times += driver.times
        median, worst = 1e3 * np.percentile(times, [50, 99])
        print(f"| {name} | {median:.2f} | {worst:.2f} |", flush=True)

    print("\n| Self-play, two laps | CPU time of a race (s) |")
    best = population.members[population.best]
    costs = []
    self_play([best], track, [0], laps=1)
    for together, substeps in ((1, 5), (8, 5), (8, 1)):
        began = time.process_time()
        for first in range(0, 16, together):
            self_play(
                [best] * together,
                track,
                range(first, first + together),
                substeps=substeps,
                record=["chosen"],
            )
        costs.append((time.process_time() - began) / 16)
        print(f"| {together} at a time, substeps={substeps} | {costs[-1]:.3f} |")
    return int(next(iter(rare.values())) > MOST_PLAN or costs[0] > MOST_RACE)


if __name__ == "__main__":
    raise SystemExit(main())
