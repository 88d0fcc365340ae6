"""How alike a population's prototypes are in pace, and how unlike in a fight.

python benchmarks/population.py TRACK... [--population FILE] [--races N]

A forecast's error is the distance from where a prototype plans to be in 1 s, from the opponent's
seat, to where the opponent then is. It is taken while that car leads ours by 3 m or less.
"""

import argparse
import warnings

import numpy as np

import f0_agents
import f0_gym
from f0_agents.formulazero import FormulaZero, Population
from f0_agents.formulazero.trajectory.costs import SHORT
from f0_gym.toolkit import Array
from f0_train.experiments.study import GUARD, contender_of

FIRST_SEED = 9000
CLOSE = 3.0  # m
ARMS = 64  # so that nearly every prototype plans
STEPS_IN_A_PLAN = 2


def forecast_errors(population: Population, truth: int, track: f0_gym.Track, seed: int) -> Array:
    """(plans, 2): the true prototype's error, and the mean of the others'."""
    env = f0_gym.parallel_env(track=track, laps=2, lidar=None, substeps=5)
    member = contender_of(population)
    options = {"population": population, "adaptive": False, "guard": GUARD}
    ours = FormulaZero(member=member, arms=ARMS, **options)  # type: ignore[arg-type]
    theirs = FormulaZero(member=population.prototypes[truth], **options)  # type: ignore[arg-type]
    drivers = {"car_0": theirs, "car_1": ours}
    seen, _ = env.reset(seed=seed)
    for index, (car, driver) in enumerate(drivers.items()):
        driver.reset(env.race_info(car), 2 * seed + index)
    assert ours._loop
    forecaster = ours._loop.loop.forecaster
    places, forecasts = [], []
    while len(env.agents) == 2:
        place = seen["car_0"]["pose"][:2]
        gap = np.hypot(*(place - seen["car_1"]["pose"][:2]))
        seen, *_, infos = env.step({car: drivers[car].act(seen[car]) for car in drivers})
        poses = forecaster.forecast.trajectories[forecaster.forecast.drawn[0], SHORT - 1]
        planned = np.full((len(population.prototypes), 2), np.nan)
        if gap < CLOSE and infos["car_0"]["progress"] > infos["car_1"]["progress"]:
            planned[forecaster.draws[0]] = np.c_[poses["x"], poses["y"]]
        places.append(place)
        forecasts.append(planned)
    later = np.array(places)[::STEPS_IN_A_PLAN][SHORT:, None]
    errors = np.linalg.norm(np.array(forecasts)[::STEPS_IN_A_PLAN][:-SHORT] - later, axis=2)
    errors = errors[np.isfinite(errors[:, truth])]
    return np.c_[errors[:, truth], np.nanmean(np.delete(errors, truth, axis=1), axis=1)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tracks", nargs="+")
    parser.add_argument("--population")
    parser.add_argument("--races", type=int, default=2, help="against each prototype")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # about faults in the maps, which the loader works around
    population = Population.load(arguments.population)
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.races)
    for track in map(f0_gym.load_track, arguments.tracks):
        print(f"{track.name}\n| Member | Two laps alone (s) |")
        for index, member in enumerate(population.members):
            driver = FormulaZero(population=population, member=index)
            cars = [f0_agents.race([driver], track, seed=seed).cars[0] for seed in seeds]
            time = np.median([car.time or np.inf for car in cars])
            print(f"| {index} {member.name} | {time:.2f} |")
        truths = range(len(population.prototypes))
        errors = [forecast_errors(population, i, track, seed) for i in truths for seed in seeds]
        true, wrong = np.vstack(errors).mean(axis=0)
        print(
            f"A forecast is off by {true:.2f} m for the true prototype, {wrong:.2f} m for others\n"
        )


if __name__ == "__main__":
    main()
