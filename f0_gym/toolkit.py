"""Building blocks for compiled drivers and for trainers. docs/toolkit.md describes each."""

from f0_gym.agent.batch import make_batch
from f0_gym.agent.protocol import end_race, share_poses_with
from f0_gym.agent.specs import make_agent, read_spec
from f0_gym.envs.scaling import apply_preset
from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd import SIMD_WIDTH, any_true, where
from f0_gym.jit.simd_arrays import bundle
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import Box, time_to_touch
from f0_gym.sim.lidar import Scanner, cast_scan, make_scanner, occlude_scan
from f0_gym.sim.rules import apply_rules
from f0_gym.support.arrays import Array, Floats
from f0_gym.support.checks import (
    MissingExtraError,
    check_count,
    check_name,
    check_number,
    import_extra,
)
from f0_gym.support.cores import usable_cores
from f0_gym.support.storage import cache_folder, load_arrays, save_arrays, write_atomically
from f0_gym.track.frame import TrackFrame, locate, locate_near, place
from f0_gym.track.grid import ClearanceField, Walls, clearance_at
from f0_gym.track.io.names import built_in_tracks
from f0_gym.track.raceline.plan import limit_lap
from f0_gym.track.raceline.speeds import SpeedLimits, limit_speeds, speed_limits
from f0_gym.vehicle.params import GRAVITY

LANES = SIMD_WIDTH
any_lane = any_true

__all__ = [
    "GRAVITY",
    "LANES",
    "Array",
    "Box",
    "ClearanceField",
    "Floats",
    "MissingExtraError",
    "Scanner",
    "SpeedLimits",
    "TrackFrame",
    "Walls",
    "any_lane",
    "apply_preset",
    "apply_rules",
    "built_in_tracks",
    "bundle",
    "cache_folder",
    "cast_scan",
    "check_count",
    "check_name",
    "check_number",
    "clearance_at",
    "end_race",
    "import_extra",
    "kernel",
    "limit_lap",
    "limit_speeds",
    "load_arrays",
    "locate",
    "locate_near",
    "make_agent",
    "make_batch",
    "make_scanner",
    "occlude_scan",
    "place",
    "read_spec",
    "save_arrays",
    "share_poses_with",
    "speed_limits",
    "time_to_touch",
    "usable_cores",
    "where",
    "wrap",
    "write_atomically",
]
