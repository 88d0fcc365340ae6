"""A `Scaling` at work for some cars, with all that it remembers of their races."""

import numpy as np
import numpy.typing as npt

from f0_gym.agent.batch import make_batch
from f0_gym.agent.protocol import Observation, RaceInfo, end_race
from f0_gym.agent.specs import make_agent
from f0_gym.envs.scaling import (
    ACTION_SIZE,
    Scaling,
    feature_source,
    feature_widths,
    repeated_features,
)
from f0_gym.envs.sectors import Sectors
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name


class Scaler:
    """Turns observations into a policy's features, and its actions into commands.

    Envs, the trainer and trained drivers all use it. For each car, call `reset` when its race
    starts, and then `observe` and `command` by turns.

    Args:
        scaling: What the policy sees and does.
        count: The number of cars. Their races must have the same beams and number of cars.
    """

    def __init__(self, scaling: Scaling, count: int = 1) -> None:
        self.scaling = scaling
        self.has_memory = scaling.has_memory
        self.latest = np.zeros((check_count("count", count, 1), 0), np.float32)
        self._all = np.arange(count)
        self._paces = np.ones(count)
        self._is_paced = False
        sources = {name: feature_source(name) for name in scaling.features}
        own = [name for name in scaling.features if sources[name] is None]
        self._plain = Scaling(
            features=tuple(own) or ("speed",),
            scan_range=scaling.scan_range,
            min_speed=scaling.min_speed,
            max_speed=scaling.max_speed,
        )
        self._sources = [source(count) for source in dict.fromkeys(sources.values()) if source]
        self._drivers = make_batch(scaling.residual, count) if scaling.residual else None
        self._needs_poses = bool(
            scaling.residual and getattr(make_agent(scaling.residual), "needs_poses", False)
        )
        self._sectors: Sectors | None = None
        self._columns: dict[str, slice] = {}
        self._is_new = np.ones(count, bool)
        self._locks = np.ones(count)  # rad
        self._speeds = np.zeros(count)  # m/s
        self._actions = np.zeros((count, ACTION_SIZE), np.float32)
        self._driver_commands = np.zeros((count, ACTION_SIZE))

    def reset(self, row: int, race: RaceInfo, seed: int, pace: float = 1.0) -> None:
        """Begin a car's race.

        Args:
            row: The car.
            race: What its driver is told.
            seed: For the `residual` driver.
            pace: Below 1, the policy is told that all cars are that much faster than they are,
                and its speeds are scaled down.
        """
        scaling = self.scaling
        if "scan" in scaling.features and race.lidar is None:
            raise ValueError("this policy drives by LIDAR, and the race has none; drop lidar=None")
        if self._needs_poses and race.cars > 1 and not race.share_poses:
            raise ValueError(
                f"the residual driver {scaling.residual} needs the other cars' poses; "
                "add share_poses=True"
            )
        if scaling.scan_sectors and race.lidar and not self._sectors:
            self._sectors = Sectors(race.lidar, scaling.scan_sectors, scaling.scan_fov)
        self._paces[row] = pace
        self._is_paced |= pace != 1.0
        self._is_new[row] = True
        self._locks[row] = race.vehicle.max_steering
        self._actions[row] = 0.0
        for source in self._sources:
            source.reset(row, race, pace)
        if self._drivers:
            self._drivers.reset(row, race, seed)

    def observe(
        self, observation: Observation, rows: Array | None = None, scan: Array | None = None
    ) -> Array:
        """Take in a step, and return its features as float32 (cars, size).

        Args:
            observation: Plain, with a leading axis for the cars.
            rows: The indices of those cars, if they are not all.
            scan: For the feature `scan`, in place of the observation's.
        """
        chosen = slice(None) if rows is None else rows
        seen = dict(observation)
        if self._is_paced:
            seen["velocity"] = observation["velocity"] / self._paces[chosen, None]
        if scan is not None:
            seen["scan"] = scan
        elif self._sectors and "scan" in self.scaling.features:
            seen["scan"] = self._sectors(observation["scan"])
        features = self._plain.observe(seen)
        if self.has_memory:
            if not self._columns:
                self._lay_out(seen["scan"].shape[-1] if "scan" in seen else 0)
            features = self._extend(features, observation, self._all[chosen])
        if self.latest.shape[1] != features.shape[1]:
            self.latest = np.zeros((len(self._all), features.shape[1]), np.float32)
        self.latest[chosen] = features
        return features

    def command(
        self, actions: npt.ArrayLike, max_steering: float | Array, rows: Array | None = None
    ) -> Array:
        """The steering angles and speeds (cars, 2) for a policy's actions.

        Args:
            actions: (cars, 2), which are clipped to [-1, 1].
            max_steering: The angle at an action of 1, for all cars or for each.
            rows: The indices of those cars, if they are not all.
        """
        scaling = self.scaling
        chosen = slice(None) if rows is None else rows
        commands = self._plain.command(actions, max_steering)
        if self.has_memory:
            clipped = self._actions[chosen] = np.asarray(actions, float).clip(-1.0, 1.0)
            if scaling.residual:
                commands = self._driver_commands[chosen] + clipped * scaling.residual_range
                commands[:, 0] = commands[:, 0].clip(-max_steering, max_steering)
                # The driver may back out of a corner, whatever the policy's least speed.
                least = np.minimum(self._driver_commands[chosen, 1], scaling.min_speed)
                commands[:, 1] = commands[:, 1].clip(least, scaling.max_speed)
            elif scaling.speed_change:
                speeds = self._speeds[chosen] + scaling.speed_change * clipped[:, 1]
                commands[:, 1] = speeds.clip(scaling.min_speed, scaling.max_speed)
        if self._is_paced:
            commands[:, 1] *= self._paces[chosen]
        return commands

    def feature(self, name: str) -> Array:
        """One feature's values (cars, its size) in each car's latest observation.

        Args:
            name: One of the `features` of a scaling that `has_memory`.
        """
        return self.latest[:, self._columns[check_name("feature", name, self._columns)]]

    def close(self) -> None:
        """Have the `residual` drivers give back what they hold."""
        end_race(self._drivers)

    def _lay_out(self, beams: int) -> None:
        """Find the columns of each feature, and of the history."""
        scaling = self.scaling
        widths = feature_widths(scaling, beams)
        names = np.repeat(scaling.features, [widths[name] for name in scaling.features])
        self._own_columns = np.flatnonzero(np.isin(names, self._plain.features))
        self._repeated_columns = np.flatnonzero(np.isin(names, repeated_features(scaling)))
        for name in scaling.features:
            first = int(np.argmax(names == name))
            self._columns[name] = slice(first, first + widths[name])
        step = len(self._repeated_columns) + ACTION_SIZE
        self._history_columns = slice(len(names), len(names) + scaling.history * step)
        self.latest = np.zeros((len(self._all), scaling.size(beams)), np.float32)

    def _extend(self, plain: Array, observation: Observation, rows: Array) -> Array:
        """All features, of which the `plain` ones are done."""
        features = np.empty((len(rows), self.latest.shape[1]), np.float32)
        features[:, self._own_columns] = plain[:, : len(self._own_columns)]
        for source in self._sources:
            for name, values in source.observe(observation, rows).items():
                if name in self._columns:
                    features[:, self._columns[name]] = values
        if self.scaling.history:
            self._add_history(features, rows)
        if self._drivers:
            self._driver_commands[rows] = self._drivers.act(observation, rows)
            units = np.column_stack([self._locks[rows], np.full(len(rows), self.scaling.max_speed)])
            features[:, -ACTION_SIZE:] = (self._driver_commands[rows] / units).clip(-1.0, 1.0)
        self._speeds[rows] = observation["velocity"][:, 0] / self._paces[rows]
        self._is_new[rows] = False
        return features

    def _add_history(self, features: Array, rows: Array) -> None:
        """The newest step comes first. Before the start, all steps were like the first."""
        before = self.latest[rows]
        step = np.hstack([before[:, self._repeated_columns], self._actions[rows]])
        older = before[:, self._history_columns][:, : -step.shape[1]]
        features[:, self._history_columns] = np.hstack([step, older])
        if (is_new := self._is_new[rows]).any():
            first = np.hstack(
                [features[is_new][:, self._repeated_columns], self._actions[rows[is_new]]]
            )
            features[is_new, self._history_columns] = np.tile(first, self.scaling.history)
