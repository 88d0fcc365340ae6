import dataclasses
from pathlib import Path

import pytest

import f0_gym
from f0_gym import VehicleParams, load_vehicle
from f0_gym.vehicle.file import write_vehicle_file

SAMPLE = Path(__file__).with_name("vehicle_v1.json")
EXPECTED = VehicleParams(friction=1.0489, mass=3.5, steering_delay=0.045, max_speed=8.0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_first_format_opens_as_any_editor_saves_it(tmp_path, encoding):
    path = tmp_path / "car.json"
    path.write_text(SAMPLE.read_text(), encoding=encoding, newline="\r\n")
    assert load_vehicle(path) == load_vehicle(str(path)) == EXPECTED


def test_a_written_vehicle_comes_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("mine", "f1tenth"):
        write_vehicle_file(name, dataclasses.asdict(EXPECTED), {"seconds": 30})
    assert load_vehicle("mine") == EXPECTED
    assert load_vehicle("f1tenth") == VehicleParams(friction=1.0489)  # a preset is never shadowed


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "does not exist"),
        ("{mass: 3}", "not valid JSON.*line 1"),
        ("[1]", "names with values"),
        ('{"mass": 3, "mass": 4}', "given twice"),
        ('{"mas": 3}', "did you mean 'mass'"),
        ('{"mass": NaN}', "mass must be a finite number"),
        ('{"mass": 1' + "0" * 400 + "}", "mass must be a finite number"),
        ('{"formulazero_format": 2}', "upgrade"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, cause):
    path = tmp_path / "car.json"
    if text is not None:
        path.write_text(text)
    with pytest.raises(ValueError, match=f"car.json.*{cause}"):
        load_vehicle(str(path))


def test_values_may_follow_a_preset_or_a_file(tmp_path):
    (tmp_path / "a,b.json").write_text('{"mass": 5}')
    assert f0_gym.load_vehicle(f"{tmp_path}/a,b.json,friction=0.8") == f0_gym.load_vehicle(
        {"mass": 5, "friction": 0.8}
    )
    assert f0_gym.load_vehicle("f1tenth,tyres=saturating, min_speed=-1") == f0_gym.load_vehicle(
        {"preset": "f1tenth", "tyres": "saturating", "min_speed": -1}
    )
    mistakes = {
        "f1tenth,fricton=1": "friction",
        "f1tenth,mass=x": "mass",
        "mass=3": "name a vehicle",
    }
    for text, message in mistakes.items():
        with pytest.raises(ValueError, match=message):
            f0_gym.load_vehicle(text)
