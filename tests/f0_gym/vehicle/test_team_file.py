import dataclasses
import json
import textwrap

import numpy as np
import pytest
import yaml

from f0_gym import load_vehicle

pytestmark = pytest.mark.filterwarnings("error")

GYM = (
    "mu: 0.9  # friction\nm: 3.4\nlf: 0.16\nlr: '0.17'\nC_Sf: 4.7\nI: 5e-2\na_max: 6\nv_max: 8.0\n"
)
PACEJKA = "C_Pf: [5.0, 1.9, 0.7, 0.4]\nC_Pr: [15.0, 1.5, 0.6, 0]\nI_z: 0.055\nl_f: 0.17\nm: 3.5\n"


@pytest.fixture
def load(tmp_path):
    def load(text, name="car.yaml"):
        (tmp_path / name).write_text(text)
        return load_vehicle(tmp_path / name)

    return load


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (GYM, "car.yaml"),
        ("/**:\n  ros__parameters:\n" + textwrap.indent(GYM, "    "), "car.yml"),
        ("sim:\n  ros__parameters:\n    vehicle:\n" + textwrap.indent(GYM, " " * 6), "car"),
        ("sim:\n  ros__parameters:\n" + textwrap.indent(GYM, "    car."), "car.yaml"),
        (json.dumps({"params": yaml.safe_load(GYM)}), "car.json"),
    ],
    ids=["flat", "ROS", "nested", "dotted", "JSON"],
)
def test_f1tenth_gyms_names_are_read(load, text, name):
    assert load(text, name) == dataclasses.replace(
        load_vehicle("f1tenth"),
        friction=0.9,
        mass=3.4,
        cog_to_front=0.16,
        cog_to_rear=0.17,
        stiffness_front=4.7,
        inertia=0.05,
        max_acceleration=6.0,
        max_braking=6.0,
        max_speed=8.0,
    )


def test_our_own_names_are_read_from_yaml_and_stay_strict(load):
    assert load("mass: 3\ntyres: saturating") == load_vehicle({"mass": 3, "tyres": "saturating"})
    with pytest.raises(ValueError, match="did you mean 'friction'"):
        load("mass: 3\nfriktion: 1")


def test_keys_that_are_not_used_are_named(load):
    with pytest.warns(UserWarning) as caught:
        car = load(
            GYM + "s_max: 0.4\ns_min: -0.3\nwheelbase: 0.25\nlidar: {beams: 9}\nC_sr: "
            "5\nspeed_to_erpm_gain: 1"
        )
    assert (car.max_steering, car.wheelbase) == (0.4, 0.33)
    ignored = str(caught[0].message).partition("'f1tenth'; ignoring the keys ")[2].split(", ")
    assert [each.split()[0] for each in ignored] == [
        "s_min",
        "wheelbase",
        "beams",
        "C_sr",
        "speed_to_erpm_gain",
    ]


@pytest.mark.parametrize(("text", "front"), [("", 0.125), ("lf: 0.1", 0.1), ("l_r: 0.1", 0.16)])
def test_a_wheelbase_sets_the_missing_axles(load, text, front):
    car = load(f"wheelbase: 0.26\n{text}")
    assert (car.wheelbase, car.cog_to_front) == pytest.approx((0.26, front), abs=1e-3)


def test_forzaeths_pacejka_files_are_read(load):
    car = load(PACEJKA + "a_max: 3\na_min: -4\ntau_steer: 0.15\ntire_model: pacejka", "NUC.txt")
    assert (car.tyres, car.friction, car.inertia, car.steering_lag) == ("pacejka", 1, 0.055, 0.15)
    assert (car.tyre_b_front, car.tyre_c_front, car.tyre_d_front) == (5.0, 1.9, 0.7)
    assert (car.tyre_e_front, car.tyre_b_rear, car.tyre_d_rear) == (0.4, 15.0, 0.6)
    assert (car.max_acceleration, car.max_braking) == (3.0, 4.0)
    tyres_only = load("Bf: 5\nCf: 1.9\nDf: 0.7\nEf: 0.4\nBr: 15\nCr: 1.5\nDr: 0.6\nEr: 0")
    assert (tyres_only.tyres, tyres_only.tyre_d_rear, tyres_only.friction) == ("pacejka", 0.6, 1)


@pytest.mark.parametrize("factors", [(7, 1.7, 1, 1.3), (4.5, 0.13, 12.5, 1.5), (7, 0.45, 1.4, 0.5)])
def test_an_unusual_tyre_is_fitted_anew_to_the_same_forces(load, factors):
    def force(b, c, d, e, slip=np.linspace(0, 0.15, 16)):  # noqa: B008
        return d * np.sin(c * np.arctan(b * slip - e * (b * slip - np.arctan(b * slip))))

    with pytest.warns(UserWarning, match="front tyre's B, C, D, E .* are outside the usual form"):
        car = load(f"C_Pf: {list(factors)}\nC_Pr: [9, 1.5, 1, 0]")
    fitted = [getattr(car, f"tyre_{factor}_front") for factor in "bcde"]
    assert force(*fitted) == pytest.approx(force(*factors), abs=0.04)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mu: high", "mu must be a finite number, not 'high'"),
        ("car:\n  m: [3, 4]", r"car\.m must be a finite number"),
        ("m: -3", "mass must be"),
        ("C_Pf: [1, 2]", r"C_Pf must be four finite numbers"),
        ("C_Pf: [-5, 1.5, 1, 0]", "tyre_b_front must be"),
        ("mu: [1", "not valid YAML"),
        ("lookahead: 1.2", "holds no vehicle parameter"),
        ("mu: 1\ntire_model: brush", "tyre model"),
    ],
)
def test_a_bad_file_is_refused_by_name(load, text, cause):
    with pytest.raises(ValueError, match=f"car.yaml.*{cause}"):
        load(text)
