"""The preset `league`, by which `champion` was trained."""

from typing import Any

# What a seat may hold, beside the specs of drivers.
LEARNER = "learner"
PAST = "past"
SCRIPTED = "scripted"

# 2 cm all round, so that the true body has a margin.
_PADDED = {"length": 0.61, "width": 0.34}
_REAL = {"preset": "roboracer", **_PADDED}
# Of these, a policy is told only the friction, the delays and the rear tyres' stiffness.
_MILD = {
    "friction": [0.64, 0.76],
    "inertia": [0.05, 0.075],
    "steering_delay": [0.045, 0.075],
    "steering_gain": [0.95, 1.05],
    "steering_offset": [-0.008, 0.008],
    "speed_response": [0.08, 0.13],
}
_WIDE = {
    **_MILD,
    "friction": [0.45, 1.05],
    "inertia": [0.04, 0.09],
    "steering_delay": [0.01, 0.13],
    "steering_lag": [0.02, 0.1],
    "speed_response": [0.06, 0.2],
    "tyre_b_front": [3.5, 6.5],
    "tyre_b_rear": [6.5, 12.0],
}
_PAPER = {
    "rules": "paper",
    "timestep": 0.025,
    "contact": "restart",
    "randomize": {
        "friction": [0.45, 1.1],
        "steering_delay": [0.0, 0.07],
        "speed_response": [0.05, 0.21],
    },
}
_LINEAR = {**_PAPER, "vehicle": {"preset": "formulazero", **_PADDED}}
_SATURATING = {**_PAPER, "vehicle": {"preset": "formulazero", "tyres": "saturating", **_PADDED}}
# A planner would plan its line anew for each drawn car.
_NOMINAL = {"vehicle": [_REAL, "roboracer"], "randomize": {}}

LEAGUE: dict[str, Any] = {
    "steps": 80_000_000,
    "envs": 2048,
    "rules": "roboracer",
    "track": ["hall", "oval", "circuit", "serpent", "corridor", "slalom"],
    "random_tracks": 240,
    "vehicle": [_REAL],
    "max_speed": 10.0,
    "randomize": _MILD,
    "reward": {
        "progress": 1.0,
        "steering": -0.2,
        "touch": -25.0,
        "crash": -10.0,
        "fault": -5.0,
        "rubbing": -1.0,
        "crowding": -0.5,
        "lead": 3.0,
    },
    "env": {
        # Enough for perception to find a car's box at 4.5 m, and further at times.
        "lidar": {"beams": 184, "dropout": 0.0},
        "substeps": 2,
        "scaling": {
            "features": ["speed", "yaw_rate", "vehicle", "track", "cars", "obstacles", "scan"],
            "scan_sectors": 24,
            "scan_range": 4.0,
            "history": 3,
            "speed_change": 1.3,
            "min_speed": -1.0,
        },
    },
    "hyper": {
        "n_steps": 32,
        "batch_size": 2048,
        "n_epochs": 1,
        "gae_lambda": 0.93,
        "learning_rate": 7e-4,
        "log_std_init": -1.0,
        "net_arch": [128, 128],
    },
    "league": {
        "boxes": {"share": 18, "seats": [LEARNER], "options": {"obstacles": 4}},
        "alone": {"share": 6, "seats": [LEARNER]},
        "self": {"share": 16, "seats": [LEARNER, LEARNER]},
        "scripted": {"share": 27, "seats": [LEARNER, [SCRIPTED]]},
        "field": {"share": 6, "seats": [LEARNER, LEARNER, LEARNER, [SCRIPTED]]},
        "past": {"share": 5, "seats": [LEARNER, [PAST, f"{PAST},pace=0.93"]]},
        "planners": {
            "share": 1.5,
            "seats": [LEARNER, ["spliner", "formulazero", "pure-pursuit,pace=0.9"]],
            "options": _NOMINAL,
        },
        "other_cars": {
            "share": 9,
            "seats": [LEARNER, LEARNER],
            "options": {"randomize": _WIDE, "obstacles": 2},
        },
        "linear": {"share": 5, "seats": [LEARNER, LEARNER], "options": {**_LINEAR, "obstacles": 2}},
        "linear_scripted": {"share": 4, "seats": [LEARNER, [SCRIPTED]], "options": _LINEAR},
        "saturating": {"share": 2, "seats": [LEARNER], "options": {**_SATURATING, "obstacles": 1}},
    },
}
