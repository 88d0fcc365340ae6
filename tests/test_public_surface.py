from pathlib import Path

import pytest

from tests.public_surface import describe, missing, read, signature_facts

# Their defaults are now None, which under the default rules means these values.
DEFAULTS_FROM_THE_RULES = [
    f"f0_agents.formulazero.self_play: {default}"
    for default in ("substeps=5", "vehicle='formulazero'", "pose_noise=0.0", "yaw_noise=0.0")
]


def test_everything_that_was_released_is_still_there():
    pytest.importorskip("stable_baselines3")
    released = read(Path(__file__).with_name("public_surface.txt"))
    assert len(released) > 150
    assert missing(released, describe()) == DEFAULTS_FROM_THE_RULES


@pytest.mark.parametrize(
    ("later", "is_compatible"),
    [
        (lambda track, laps=2, rules=None, *, seed=0, more=1: None, True),
        (lambda track, laps=2, seed=0: None, True),
        (lambda track, rules=None, laps=2, *, seed=0: None, False),
        (lambda course, laps=2, *, seed=0: None, False),
        (lambda track, laps=3, *, seed=0: None, False),
        (lambda track, laps=2, *, seed=0, rules: None, False),
        (lambda track, laps=2: None, False),
    ],
)
def test_additions_pass_and_changes_that_break_a_call_do_not(later, is_compatible):
    released = {"race": signature_facts(lambda track, laps=2, *, seed=0: None)}
    assert (missing(released, {"race": signature_facts(later)}) == []) == is_compatible
