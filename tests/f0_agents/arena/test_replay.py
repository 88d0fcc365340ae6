import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pytest

import f0_agents
import f0_gym
from f0_agents.arena.replay.outline import floor_outline
from f0_agents.arena.replay.page import replay_page
from f0_agents.arena.replay.race_events import explain_losses, find_events, seconds_behind
from f0_agents.arena.replay.recording import CarLog
from f0_gym import Overlay
from f0_gym.toolkit import load_arrays, save_arrays

SAMPLE = Path(__file__).with_name("recording_v1.safetensors")
HOSTILE = "=</script><img src=x onerror=alert(1)>\"'&amp;{{7*7}}"


def scripted(name, progress, times, *, side=0.0, **outcome):
    """A car that is at `progress` along the oval's centreline at `times`."""
    xy = f0_gym.load_track("oval").to_world(np.column_stack([progress, np.full(len(times), side)]))
    zeros = np.zeros(len(times))
    samples = {
        "time": times,
        "pose": np.column_stack([xy, zeros]),
        "velocity": np.column_stack([np.gradient(progress, times), zeros, zeros]),
        "steering": zeros,
        "action": np.column_stack([zeros + 0.42, zeros + 6]),
        "progress": progress,
        "ittc": zeros + math.inf,
    }
    return CarLog(name=name, vehicle=f0_gym.load_vehicle(), samples=samples, **outcome)


def recording_of(*cars):
    return f0_agents.Recording(track=f0_gym.load_track("oval"), cars=list(cars), laps=1)


class Painter:
    """Stands still, and shows what it is given."""

    def __init__(self, show):
        self.overlay = show

    def reset(self, race, seed):
        pass

    def act(self, observation):
        return 0.0, 0.0


@pytest.fixture(scope="module")
def duel(tmp_path_factory):
    """The folder of a race in which formulazero passes a slow car."""
    folder = tmp_path_factory.mktemp("duel")
    files = {"replay": folder / "race.html", "record": folder / "race.safetensors"}
    result = f0_agents.race(["pure-pursuit,max_speed=2", "formulazero"], "oval", laps=1, **files)
    return folder, result


def test_a_recording_holds_every_step_and_survives_its_file(tmp_path):
    env = f0_gym.parallel_env(track="oval", cars=1, max_time=0.5)
    observations, infos = env.reset(seed=0)
    recorder, poses = f0_agents.Recorder(env.race_info("car_0"), ["mine"], seed=0), []
    recorder.add(observations, infos)
    line = np.array([[0.0, 0.0], [1.0, 2.0]])
    while env.agents:
        actions = {"car_0": (0.01, len(poses) / 10)}
        observations, _, _, _, infos = env.step(actions)
        overlay = Overlay({"line": line}, {"belief": [len(poses) / 50]}, {"belief": ["mild"]})
        recorder.add(observations, infos, actions, {"car_0": overlay})
        poses.append(observations["car_0"]["pose"])
    recorder.finish().save(tmp_path / "drive.safetensors")
    loaded = f0_agents.load_recording(tmp_path / "drive.safetensors")
    (car,) = loaded.cars
    assert np.array_equal(car.samples["pose"][1:], poses)
    assert car.samples["action"][1:, 1] == pytest.approx(np.arange(50) / 10)
    assert [time for time, _ in car.overlays] == pytest.approx([0.01, 0.1, 0.2, 0.3, 0.4, 0.5])
    assert [overlay.bars["belief"][0] for _, overlay in car.overlays[1:3]] == pytest.approx(
        [9 / 50, 19 / 50]
    )
    assert car.overlays[-1][1].labels == {"belief": ["mild"]}
    assert len({id(overlay.paths["line"]) for _, overlay in car.overlays}) == 1
    assert np.array_equal(loaded.track.grid.free, env.race_info("car_0").track.grid.free)


def test_plans_are_thinned_but_lanes_keep_their_detail(tmp_path):
    lap = f0_gym.load_track("oval").centerline
    overlay = Overlay({"lanes": np.stack([lap, lap + 0.3]), "plans": np.stack([lap[:50]] * 100)})
    f0_agents.race(
        [Painter(lambda: overlay)], "oval", max_time=0.3, record=tmp_path / "race.safetensors"
    )
    ((_, kept),) = f0_agents.load_recording(tmp_path / "race.safetensors").cars[0].overlays
    assert (kept.paths["lanes"].shape, kept.paths["plans"].shape) == ((2, len(lap), 2), (48, 16, 2))
    assert kept.paths["plans"][0, [0, -1]] == pytest.approx(lap[[0, 49]])


def test_the_first_format_still_opens(f0, tmp_path):
    recording = f0_agents.load_recording(SAMPLE)
    assert [(car.name, len(car.crashes)) for car in recording.cars] == [("left", 1), ("still", 0)]
    assert f0("replay", SAMPLE, "--out", tmp_path / "old.html")[0] == 0
    assert "hits a wall" in (tmp_path / "old.html").read_text()


def test_damaged_and_newer_recordings_are_refused(f0, tmp_path):
    arrays, details = load_arrays(SAMPLE, "recording", 1)
    save_arrays(tmp_path / "newer", "recording", 99, arrays, details)
    save_arrays(tmp_path / "partial", "recording", 1, {"map": arrays["map"]}, details)
    (tmp_path / "cut").write_bytes(SAMPLE.read_bytes()[:-9])
    for name, message in (
        ("newer", "upgrade"),
        ("partial", "damaged"),
        ("cut", "damaged"),
        ("absent", "no such"),
    ):
        status, _, err = f0("replay", tmp_path / name)
        assert status == 2 and message in err


def test_a_race_that_ends_in_an_error_still_leaves_its_replay(tmp_path):
    driver = Painter(None)
    driver.overlay, driver.act = Overlay, lambda seen: 1 / (int(seen["time"][0]) - 1) * np.zeros(2)
    with pytest.raises(ZeroDivisionError):
        f0_agents.race([driver], "oval", replay=tmp_path / "race.html")
    assert "when the race ends at 1.0 s" in (tmp_path / "race.html").read_text()


@pytest.mark.parametrize(
    "show", [lambda: 1 / 0, lambda: Overlay({"a": np.ones(5)}), lambda: "text"]
)
def test_a_broken_overlay_costs_one_warning(show, tmp_path):
    with pytest.warns(UserWarning, match="overlay of Painter is left out") as caught:
        f0_agents.race([Painter(show)], "oval", max_time=0.5, replay=tmp_path / "race.html")
    assert len(caught) == 1


def test_passes_are_timed_and_jostling_is_not_passing():
    times = np.arange(0, 10, 0.01)
    steady = scripted("steady", 2 * times, times)
    # Level at 2 s, stops, level again at 6 s.
    chaser = scripted("chaser", np.minimum(3 * times - 2, 12), times)
    passes = find_events(recording_of(steady, chaser))
    assert [(event.car, event.text) for event in passes] == [
        (1, "passes steady"),
        (0, "passes chaser"),
    ]
    assert [event.time for event in passes] == pytest.approx([2, 6], abs=0.011)
    assert not find_events(
        recording_of(steady, scripted("twin", 2 * times + 0.2 * np.cos(5 * times), times))
    )


def test_a_loss_is_traced_to_where_the_time_went():
    times = np.arange(0, 12, 0.01)
    winner = scripted("winner", 4 * times, times, time=10.0)
    loser = scripted(
        "loser", 4 * np.interp(times, [0, 5, 7, 12], [0, 5, 6, 11]), times, time=11.0, rank=2
    )
    assert seconds_behind(loser, winner)[[400, 600, 900]] == pytest.approx([0, 0.5, 1])
    (loss,) = explain_losses(recording_of(loser, winner))
    assert loss.text.startswith("finishes 1.00 s behind. It loses ") and 2 < loss.time < 6
    assert loss.split.by_corner.sum() + loss.split.start == pytest.approx(1.0, abs=0.01)


def test_a_collision_says_who_was_behind_also_across_the_line_and_laps():
    times, lap = np.arange(0, 1.01, 0.01), f0_gym.load_track("oval").length
    crash = {"crashes": [(1.0, "car")]}
    lapper = scripted("lapper", 2 * lap - 5.3 + 5 * times, times, **crash)
    lapped = scripted("lapped", lap - 0.8 + times, times, rank=2, **crash)
    first, second = explain_losses(recording_of(lapped, lapper))
    assert first.text.startswith("runs into lapped at 1.00 s") and second.text.startswith(
        "is hit by lapper"
    )
    assert "doing 5.0 m/s and asking for 6 m/s with full left lock" in first.text


def test_the_outline_encloses_the_floor():
    from matplotlib.path import Path as Polygon

    track = f0_gym.load_track("slalom")
    rng = np.random.default_rng(0)
    points = track.centerline[rng.integers(len(track.centerline), size=4000)] + rng.uniform(
        -2, 2, (4000, 2)
    )
    inside = (
        sum(Polygon(polygon).contains_points(points) for polygon in floor_outline(track, None)) % 2
        == 1
    )
    assert np.mean(inside == track.grid.is_free(points)) > 0.99


def test_a_long_crowded_race_on_a_noisy_map_stays_under_2_mb():
    rng, times = np.random.default_rng(0), np.arange(0, 300, 0.1)
    bundles = rng.normal(size=(1000, 48, 16, 2)).astype(np.float32)
    overlays = [
        (0.3 * k, Overlay({"candidates": paths}, {"belief": rng.random(10)}))
        for k, paths in enumerate(bundles)
    ]
    cars = [
        scripted("x" * 500, times + np.sin(times + k), times, overlays=overlays, rank=k + 1)
        for k in range(4)
    ]
    noisy = f0_gym.Track(
        f0_gym.OccupancyGrid(rng.random((600, 600)) < 0.8, 0.05),
        f0_gym.load_track("oval").centerline,
    )
    for car in cars:
        car.scan_times, car.scans = times, rng.uniform(0, 30, (len(times), 360))
    lidar = f0_gym.LidarParams(beams=360)
    page = replay_page(f0_agents.Recording(track=noisy, cars=cars, laps=2, lidar=lidar))
    assert len(page.encode()) < 2_000_000 and '"candidates"' in page


def test_the_page_plays_scrubs_and_jumps(duel, browser):
    folder, result = duel
    cars = f0_agents.load_recording(folder / "race.safetensors").cars
    browser.open(folder / "race.html")
    assert re.fullmatch(rf"formulazero wins in {result.cars[1].time:.2f} s", browser.texts("h1")[0])
    assert browser.texts(".place") == ["1", "2"]
    at_start = browser.run("$('map').toDataURL()")
    browser.choose("scrub", 5)
    assert browser.texts("#clock")[0].startswith("5.00 /") and browser.texts(".place") == ["2", "1"]
    assert browser.run("$('map').toDataURL()") != at_start
    shown = [float(text.split()[0]) for text in browser.texts(".pace")]
    assert shown == pytest.approx([car.samples["velocity"][500, 0] for car in cars], abs=0.1)
    browser.click("#gap-plot")
    assert browser.run("view.time / duration") == pytest.approx(0.48, abs=0.02)
    passed = cars[0].samples["time"][
        np.argmax(cars[1].samples["progress"][:500] > cars[0].samples["progress"][:500])
    ]
    browser.click("#events .pass")
    assert browser.run("[view.playing, view.followed]") == [True, 1]
    browser.click("#play")
    browser.choose("scrub", 0)
    browser.click("#next")
    assert browser.run("[view.playing, view.time]") == [False, pytest.approx(passed, abs=0.011)]
    browser.choose("speed", 8)
    browser.choose("axis", "progress")
    browser.click("#play")
    browser.run("new Promise((done) => setInterval(() => view.playing || done(), 20))")
    assert browser.texts(".state") == [f"finished in {car.time:.2f} s" for car in result.cars]


def test_the_page_shows_candidates_and_belief(duel, browser):
    folder, _ = duel
    time, overlay = f0_agents.load_recording(folder / "race.safetensors").cars[1].overlays[20]
    browser.open(folder / "race.html", f"#t={time + 0.01}&follow=1")
    assert {"candidates", "chosen"} <= set(browser.texts("#view label"))
    shares = browser.run(
        "[...document.querySelectorAll('.chart span')].map((bar) => bar.style.cssText)"
    )
    assert [int(re.search(r"\d+", share)[0]) for share in shares] == pytest.approx(
        100 * overlay.bars["belief"], abs=1
    )
    on_paths = (
        "{ const { path } = shapeOf(race.cars[1], overlayAt(race.cars[1], "
        "view.time).paths.candidates);"
        "const pen = document.createElement('canvas').getContext('2d'); pen.lineWidth = 0.04; "
        "pen.lineCap = 'round';"
        f"{overlay.paths['candidates'][:, -1].tolist()}.every(([x, "
        f"y]) => pen.isPointInStroke(path, x, y)) }}"
    )
    assert browser.run(on_paths)
    before = browser.run("$('map').toDataURL()")
    browser.click(
        f"#view label:nth-of-type({browser.texts('#view label').index('candidates') + 1})"
    )
    assert browser.run("$('map').toDataURL()") != before


def test_names_stay_text_in_the_page(tmp_path, browser):
    recording = f0_agents.load_recording(SAMPLE)
    layer = HOSTILE[:40]
    overlays = [
        (
            0.0,
            Overlay(
                {layer: np.ones((1, 2)), "__proto__": np.ones((2, 2))},
                {layer: np.array([0.25, 0.75])},
                {layer: ["", layer]},
            ),
        )
    ]
    cars = [
        dataclasses.replace(car, name=HOSTILE, forfeit=HOSTILE, overlays=overlays)
        for car in recording.cars
    ]
    recording.track.name = HOSTILE
    f0_agents.write_replay(dataclasses.replace(recording, cars=cars), tmp_path / "race.html")
    browser.open(tmp_path / "race.html")
    assert set(browser.texts(".name")) == {HOSTILE} and layer in browser.texts("#view label")
    assert browser.texts(".bars > :first-child") == [f"{layer}: 75% on {layer}"] * 2
    assert browser.texts("img") == [] and len(browser.texts("script")) == 2


def test_the_page_shows_a_drive_on_a_map_with_no_loop(tmp_path, browser):
    room = f0_gym.Track(f0_gym.OccupancyGrid(np.ones((100, 100), bool), 0.1), None)
    f0_agents.race(
        [Painter(Overlay)], room, laps=None, max_time=0.01, replay=tmp_path / "race.html"
    )
    browser.open(tmp_path / "race.html")
    assert browser.texts("h1") == ["Free driving"] and browser.texts("#clock") == ["0.00 / 0.01 s"]
