import numpy as np
import pytest

from f0_agents.learned.resample import Resampler
from f0_gym import LidarParams

TARGET = LidarParams(beams=108, max_range=10.0)


def corridor(lidar):
    """Exact ranges to walls 0.7 m to the right and 1.2 m to the left."""
    sines = np.sin(lidar.angles)
    ranges = np.where(sines < 0, 0.7, 1.2) / np.maximum(np.abs(sines), 1e-9)
    return ranges.clip(max=lidar.max_range).astype(np.float32)


@pytest.mark.parametrize(
    "source",
    [
        {},
        {"beams": 108},
        {"beams": 271},
        {"beams": 60},
        {"fov": np.pi},
        {"fov": 2.0},
        {"fov": 2 * np.pi},
    ],
)
def test_gives_what_the_other_lidar_would_see(source):
    lidar = LidarParams(**source)
    errors = np.abs(Resampler(lidar, TARGET)(corridor(lidar)[None]) / corridor(TARGET) - 1)
    assert np.median(errors) < 0.005
    assert errors.max() < 0.2


@pytest.mark.parametrize("beams", [1080, 216])
@pytest.mark.parametrize("invalid", [np.nan, 0.0, -np.inf])
def test_fills_in_invalid_beams(beams, invalid):
    lidar = LidarParams(beams=beams)
    scan = corridor(lidar)
    scan[np.random.default_rng(0).random(beams) < 0.3] = invalid
    errors = np.abs(Resampler(lidar, TARGET)(scan[None]) / corridor(TARGET) - 1)
    assert np.isfinite(errors).all()
    assert np.quantile(errors, 0.9) < 0.03


def test_no_return_is_far_and_a_lone_dropout_is_ignored():
    resample, scan = Resampler(LidarParams(), TARGET), np.full(1080, 2.0)
    scan[3::4] = np.inf
    dropped, far, blind = resample(np.array([scan, scan + np.inf, scan + np.nan]))
    np.testing.assert_array_equal(dropped[:-1], 2.0)
    np.testing.assert_array_equal(far, 10.0)
    assert np.isnan(blind).all()


@pytest.mark.parametrize(("beams", "reach"), [(324, 1), (1080, 2)])
def test_a_denser_scan_gives_medians(beams, reach):
    lidar = LidarParams(beams=beams)
    scan = np.random.default_rng(0).uniform(1, 9, beams).astype(np.float32)
    nearest = np.abs(lidar.angles - TARGET.angles[:, None]).argmin(axis=1)
    windows = (nearest[:, None] + np.arange(-reach, reach + 1)).clip(0, beams - 1)
    np.testing.assert_array_equal(
        Resampler(lidar, TARGET)(scan[None])[0], np.median(scan[windows], 1)
    )
