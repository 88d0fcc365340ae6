"""The preset `league`, with which the training of `champion` ended."""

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
# Scans and perception are two thirds of the cost of a step. So at first most cars have no LIDAR.
# They are told the others' poses, and their own as well as a fitted scan would show it.
_TOLD = {"lidar": None, "share_poses": True, "pose_noise": 0.018, "yaw_noise": 0.006}


def _group(share: tuple[float, float], seats: list[Any], **options: Any) -> dict[str, Any]:
    return {"share": share, "seats": seats, "options": options}


LEAGUE: dict[str, Any] = {
    "steps": 100_000_000,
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
        "touch": -35.0,
        "crash": -10.0,
        "fault": -10.0,
        "rubbing": -1.5,
        "crowding": -0.3,
        "hindrance": -0.1,
        "lead": 14.0,  # a pass must pay well for its risk, or it is never practised
    },
    "env": {
        # Enough for perception to find a car's box at 4.5 m, and further at times.
        "lidar": {"beams": 184, "dropout": 0.0},
        "substeps": 2,
        "scaling": {
            "features": ["speed", "yaw_rate", "vehicle", "track", "cars", "obstacles", "gaps"],
            "history": 3,
            "speed_change": 1.3,
            "min_speed": -1.0,
        },
    },
    "hyper": {
        "n_steps": 32,
        "batch_size": 2048,
        "n_epochs": 1,
        "ent_coef": 0.001,
        "gae_lambda": 0.93,
        "learning_rate": 7e-4,
        "log_std_init": -1.0,
        "net_arch": [128, 128],
    },
    # Each share goes from its first value to its last over the run.
    "league": {
        "boxes": _group((18, 18), [LEARNER], obstacles=5),
        "self": _group((2, 12), [LEARNER] * 2),
        "scripted": _group((4, 25), [LEARNER, [SCRIPTED]]),
        "field": _group((1, 5), [*[LEARNER] * 3, [SCRIPTED]]),
        "past": _group((1, 5), [LEARNER, [PAST, f"{PAST},pace=0.93"]]),
        "planners": _group(
            (0.3, 1.5), [LEARNER, ["spliner", "formulazero", "pure-pursuit,pace=0.9"]], **_NOMINAL
        ),
        "linear_boxes": _group((2, 3), [LEARNER], **_LINEAR, obstacles=3),
        "told_alone": _group((14, 8), [LEARNER], **_TOLD),
        "told_self": _group((12, 5), [LEARNER] * 2, **_TOLD),
        "told_scripted": _group((28, 6), [LEARNER, [SCRIPTED]], **_TOLD),
        "other_cars": _group((9, 7), [LEARNER] * 2, **_TOLD, randomize=_WIDE),
        "linear": _group((7, 7), [LEARNER, LEARNER, [SCRIPTED]], **_LINEAR, lidar=None),
        "saturating": _group((2, 2), [LEARNER] * 2, **_SATURATING, lidar=None),
    },
}
