"""Pacing against made-up nodes, on a made-up clock."""

import itertools
import math

import pytest

from f0_agents.ros import pacing

PERIOD = 0.01


class FakeNode:
    """Reads one step after another, each in `latency` seconds. It is also the wall clock."""

    def __init__(self, answers, latency=0.001, wall_timer=math.inf):
        self.now = 100.0
        self.answered = None  # the step that the latest command answers
        self._answers = answers  # how many commands a step gets, from its number
        self._latency = latency
        self._wall_timer = wall_timer
        self._tick = self.now + wall_timer
        self._busy_until = 0.0
        self._coming = []

    def monotonic(self):
        return self.now

    def time_ns(self):
        return round(self.now * 1e9)

    def sleep(self, seconds):
        self.now += seconds

    def send(self, message):
        step = message["step"]
        for _ in range(self._answers(step)):
            latency = self._latency(step) if callable(self._latency) else self._latency
            self._busy_until = max(self._busy_until, self.now) + latency
            self._coming.append((self._busy_until, step))

    def receive(self, timeout):
        deadline = self.now + max(timeout, 0.0)
        if self._tick <= deadline:
            self.now = max(self.now, self._tick)
            self._tick += self._wall_timer
            return 1
        if self._coming and self._coming[0][0] <= deadline:
            self.now = max(self.now, self._coming[0][0])
            come = list(itertools.takewhile(lambda one: one[0] <= self.now, self._coming))
            del self._coming[: len(come)]
            self.answered = come[-1][1]
            return len(come)
        self.now = deadline
        return 0


@pytest.fixture
def run(monkeypatch):
    def run(node, kind=pacing.InStep, steps=400):
        """For each step, the age in steps of the command in force, and the wall time."""
        monkeypatch.setattr(pacing, "time", node)
        pace = kind(node)
        if kind is pacing.InStep:
            assert pace.calibrate({"step": 0}, PERIOD)
        ages, times = [], []
        for step in range(1, steps + 1):
            pace.exchange({"step": step}, PERIOD)
            ages.append(step - (node.answered or 0))
            times.append(node.now)
        return ages, times

    return run


@pytest.mark.parametrize("latency", [0.001, 0.2])
@pytest.mark.parametrize("answers", [1, 2, 3])
def test_in_step_every_command_is_fresh_and_no_time_is_wasted(run, answers, latency):
    ages, times = run(FakeNode(lambda _: answers, latency))
    assert set(ages) == {0}
    assert times[-1] - times[0] == pytest.approx(399 * answers * latency)


@pytest.mark.parametrize("latency", [0.001, 0.03])
@pytest.mark.parametrize("interval", [2, 2.5, 5, 10])
def test_in_step_a_timer_is_waited_for_when_it_is_due(run, interval, latency):
    def fires(step):
        return int(step > 0 and step // interval > (step - 1) // interval)

    ages, times = run(FakeNode(fires, latency))
    assert [step for step in range(100, 401) if fires(step) and ages[step - 1]] == []
    assert (times[-1] - times[99]) / 300 <= 2 * latency


def test_in_step_a_node_catches_up_after_a_stall(run):
    ages, _ = run(FakeNode(lambda _: 1, lambda step: 1.5 if step == 50 else 0.001))
    assert max(ages) > 1
    assert set(ages[70:]) == {0}


def test_in_step_a_silent_node_gets_real_time(run):
    _, times = run(FakeNode(lambda step: int(step < 10)))
    assert times[-1] - times[99] == pytest.approx(300 * PERIOD)


@pytest.mark.parametrize("interval", [0.004, 0.1, 0.3, 1.0])
def test_a_timer_on_the_wall_clock_is_recognised(monkeypatch, interval):
    node = FakeNode(lambda _: 0, wall_timer=interval)
    monkeypatch.setattr(pacing, "time", node)
    assert not pacing.InStep(node).calibrate({"step": 0}, PERIOD)


@pytest.mark.parametrize(("latency", "is_fresh"), [(0.002, True), (0.025, False)])
def test_real_time_keeps_its_rate_whatever_the_node_does(run, latency, is_fresh):
    ages, times = run(FakeNode(lambda _: 1, latency), pacing.RealTime)
    assert times[-1] - times[0] == pytest.approx(399 * PERIOD, abs=PERIOD)
    assert (max(ages) == 0) == is_fresh
