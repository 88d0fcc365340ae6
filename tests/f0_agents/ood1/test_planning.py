import math

import numpy as np
import pytest
from scipy import integrate

import f0_agents
import f0_gym
from f0_agents.control.paths import SPEED
from f0_agents.control.state import make_tracker
from f0_agents.ood1 import Ood1, costmap, mpc, rrt
from f0_agents.prediction import reference_line, routes
from f0_agents.prediction.traffic import FORECAST_STEP, FORECAST_STEPS, Rival, sight_rival

CAR = f0_gym.load_vehicle()
TIMES = FORECAST_STEP * np.arange(FORECAST_STEPS + 1)
ROOT = routes.Root(0, 0.0, 0.0, 0.0)


@pytest.fixture(scope="module")
def world():
    race = f0_gym.RaceInfo(
        track=f0_gym.load_track("oval"), vehicle=CAR, lidar=None, period=0.01, cars=2
    )
    return make_tracker(race, 4.0), routes.route_line(race.track, CAR, 4.0)


def costs_with(world, gap, speed):
    forecasts = np.column_stack([gap + speed * TIMES, np.zeros(len(TIMES))])[None]
    costs = np.empty((routes.ROUTE_ROWS, costmap.COLUMNS), np.float32)
    costmap.map_ahead(*world, costmap.map_walls(*world), ROOT, 4.0, forecasts, costs)
    return costs


def grow(world, samples):
    scene, tree = (
        rrt.set_scene(*world, ROOT, 4.0, costs_with(world, 6.0, 0.0)),
        np.zeros(samples + 40, rrt.NODE),
    )
    draws = np.random.default_rng(0).random((samples, rrt.DRAWS))
    return scene, tree[: rrt.grow_tree(scene, world[1], ROOT, routes.blank_route(), draws, tree)]


def test_the_predicted_inputs_drive_the_nonlinear_model_along_the_prediction(world):
    reference = world[1]
    plan = mpc.Predictor(CAR, *world).predict(Rival(20.0, 0.0, 0.5, 0.1, 3.0), 0.3)

    def rates(time, state):
        s, d, course, steering, speed = state
        bend = reference.rows[int(20 + s / reference.spacing), reference_line.CURVATURE]
        along = speed * math.cos(course) / (1 - bend * d)
        inputs = plan[int(time / FORECAST_STEP), 5:]
        return (
            along,
            speed * math.sin(course),
            speed * math.tan(steering) / CAR.wheelbase - bend * along,
            *inputs,
        )

    driven = integrate.solve_ivp(rates, (0, 1.21), plan[0, :5], t_eval=TIMES[:7], max_step=0.01).y.T
    assert plan[0, :3] == pytest.approx([0.0, 0.5, 0.1], abs=0.01)
    assert driven[:, :2] == pytest.approx(plan[:7, :2], abs=0.1)


def test_the_prediction_keeps_to_its_bounds(world):
    slow_servo = f0_gym.load_vehicle({"max_steering_rate": 0.2})
    plan = mpc.Predictor(slow_servo, *world).predict(Rival(20.0, 0.0, 0.8, 0.3, 3.0), 0.5)
    # The solver stops at a loose tolerance.
    assert np.abs(plan[:, mpc.STEERING_RATE]).max() == pytest.approx(0.2, abs=0.05)
    # Into the wall.
    assert mpc.Predictor(slow_servo, *world).predict(Rival(20.0, 0.0, 0.0, -0.9, 4.0), -2.0) is None


def test_the_prediction_foresees_pure_pursuit_around_a_hairpin():
    env = f0_gym.parallel_env(cars=1, lidar=None, substeps=2)
    seen, race = env.reset(seed=0)[0]["car_0"], env.race_info("car_0")
    driver, history = f0_agents.make("pure-pursuit,pace=0.8"), []
    driver.reset(race, 0)
    for _ in range(500):
        history.append([*seen["pose"], seen["velocity"][0], 1.0, seen["velocity"][2]])
        seen = env.step({"car_0": driver.act(seen)})[0]["car_0"]
    tracker, reference = make_tracker(race), routes.route_line(race.track, CAR, None)
    predictor, history = mpc.Predictor(CAR, tracker, reference), np.array(history, np.float32)
    for now in range(150, 450, 25):
        rival = sight_rival(tracker, reference, 0.0, history[now, :5])
        ahead, aside = predictor.predict(rival, float(history[now, 5]))[5, :2]
        at = np.array(rival.at + (ahead - rival.gap) / reference.spacing)
        assert (
            np.linalg.norm(
                reference_line.points_beside(reference, at, np.array(aside)) - history[now + 50, :2]
            )
            < 0.25
        )


def test_the_costmap_weighs_the_near_end_of_a_forecast_and_ignores_a_car_that_gets_away(world):
    middle, spacing = costmap.COLUMNS // 2, world[1].spacing
    near, far = (costs_with(world, gap, 0.0)[round(gap / spacing), middle] for gap in (3.0, 12.0))
    assert near > 1.5 * far > 0.0
    assert costs_with(world, 4.0, 5.0)[:, middle].max() == 0.0


def test_costs_add_up_along_the_tree_and_nodes_are_rewired(world):
    scene, tree = grow(world, 150)
    for node in range(1, len(tree)):
        parent = tree["parent"][node]
        edge = rrt.edge_cost(scene, tree, parent, node, math.inf)
        assert tree["cost"][node] == pytest.approx(tree["cost"][parent] + edge)
    # Only rewiring gives a node a younger parent.
    assert (tree["parent"] > np.arange(len(tree))).sum() > 10


def test_more_samples_close_in_on_the_best_way_through_the_same_nodes(world):
    def best(tree, costs):
        return costs[(tree["row"] == routes.ROUTE_ROWS - 1) & (tree["offset"] == 0.0)].min()

    few, (scene, many) = grow(world, 5)[1], grow(world, 200)
    exact = np.zeros(len(many))
    for node in np.argsort(many["row"], kind="stable")[1:]:
        before = np.flatnonzero(many["row"] <= many["row"][node] - 3)
        exact[node] = min(
            exact[other] + rrt.edge_cost(scene, many, other, node, math.inf) for other in before
        )
    assert best(many, exact) - 1e-9 <= best(many, many["cost"]) < 1.5 * best(many, exact)
    assert best(many, many["cost"]) < 0.7 * best(few, few["cost"])


def test_the_best_branch_clears_a_parked_car(world):
    (scene, tree), route = grow(world, 150), routes.blank_route()
    rrt.read_best(scene, tree, len(tree), route)
    routes.finish_route(*world, ROOT, 4.0, route)
    assert np.abs(route[27:34, routes.OFFSET]).min() > CAR.width + 0.2
    assert route[:, SPEED].min() > 3.0


def test_a_bad_option_is_named():
    with pytest.raises(ValueError, match="samples"):
        Ood1(samples=0)
