import numpy as np
from scipy import stats

import f0_gym
from f0_agents.formulazero import Flow, Member
from f0_train.aadapt import Settings
from f0_train.aadapt.points import dimensions, member_at
from f0_train.aadapt.racing import Racing
from f0_train.aadapt.selection import draw_prototypes, name_members, probe, spread_tactics

EVEN = np.full(13, 1 / 13)


def run_here(function, jobs):
    return [function(*job) for job in jobs]


def test_a_uniform_point_has_uniform_tactics():
    points = np.random.default_rng(0).dirichlet(np.ones(dimensions(True)), 400)
    tactics = np.array([member_at(point, Flow()).tactics for point in points])
    assert stats.kstest(tactics.ravel(), stats.uniform(-1, 2).cdf).pvalue > 0.01


def test_prototypes_are_the_quick_members_that_behave_most_differently():
    sides = [0.0, 0.05, 1.0, -0.05, -1.0] + [0.0] * 4
    members = [Member(EVEN, tactics=[side, 0, 0, 0, 0]) for side in sides]
    members.append(Member(EVEN, tactics=[1, -1, -1, -1, 1]))  # the most unlike, and the slowest
    racing = Racing([f0_gym.load_track("hall")], f0_gym.load_vehicle(), Settings(prototypes=2))
    assert draw_prototypes(racing, members, np.arange(10.0), 1, run_here) == [2, 4]


def test_names_say_what_members_do_and_tell_them_apart():
    tactics = [(0.5, 0.9, 0, -1, 0), (-0.5, 0.9, 0, -1, 0), (0, 0, 1, 0, 0.1), (0,) * 5, (0,) * 5]
    assert name_members([Member(EVEN, tactics=one) for one in tactics]) == [
        "lifts, covers the inside, keeps left",
        "lifts, covers the inside, keeps right",
        "blocks",
        "holds its line",
        "holds its line (2)",
    ]


def test_spreading_sets_equal_members_apart():
    settings = Settings(polish=1, samples=16)
    racing = Racing([f0_gym.load_track("hall")], f0_gym.load_vehicle(), settings)
    twins = [Member(EVEN, tactics=[0] * 5)] * 2
    spread = spread_tactics(racing, twins, run_here)
    assert np.abs(spread).max() <= 1
    first, second = (probe(racing, Member(EVEN, tactics=own)) for own in spread)
    assert np.hypot(*(first - second).T).mean() > 0.3  # m, about a car's width
