import math
from pathlib import Path

import numpy as np
import pytest

import f0_agents
from f0_agents.formulazero import FormulaZero
from f0_agents.formulazero.forecaster import SHARE
from f0_train.experiments.watching import Trace, Watcher, load_traces

BELIEFS = np.array([[0.5, 0.5], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]])
LOSSES = np.array([[0.0, 0.5], [1.0, 0.0], [1.0, 0.0]])


def test_regret_by_hand():
    # Expected losses add up to 0.25, 0.85, 1.15, and the best prototype's to 0, 0.5, 0.5.
    assert Trace(BELIEFS, LOSSES, np.ones(3), np.array(1)).regret == pytest.approx(
        [0.25, 0.35, 0.65]
    )


def test_only_a_lead_that_is_kept_identifies():
    right, wrong = (Trace(BELIEFS, LOSSES, np.ones(3), np.array(truth)) for truth in (1, 0))
    assert (right.plans_to_identify, wrong.plans_to_identify) == (2, math.inf)
    assert right.belief_in_truth.tolist() == [0.4, 0.7, 0.8]
    assert right._replace(beliefs=np.full((4, 2), 0.5)).plans_to_identify == math.inf


def test_watching_changes_no_race_and_sees_the_losses_that_the_belief_learns_from(population):
    driver, twin = (FormulaZero(update="mirror", population=population) for _ in range(2))
    watcher, options = Watcher(driver), {"laps": 1, "substeps": 2, "seed": 3}
    watched = f0_agents.race(["formulazero,member=2", watcher], **options)
    plain = f0_agents.race(["formulazero,member=2", twin], **options)
    assert [car.time for car in watched.cars] == [car.time for car in plain.cars]

    trace = watcher.trace(1)
    assert len(trace.losses) == pytest.approx(10 * min(car.time for car in plain.cars), abs=1)
    assert trace.losses.any()
    for losses, before, after in list(
        zip(trace.losses, trace.beliefs, trace.beliefs[1:], strict=False)
    )[6:30]:
        change = np.log((after - SHARE / len(after)) / before)  # − step · loss, and a constant
        assert np.corrcoef(change, losses)[0, 1] == pytest.approx(-1.0)


def test_the_first_format_still_opens():
    trace = load_traces(Path(__file__).with_name("traces_v1.safetensors"), ["clean"])["clean"]
    assert trace.regret == pytest.approx([0.25, 0.35, 0.65])
    assert trace.plans_to_identify == 2
