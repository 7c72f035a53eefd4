"""Each term of the drag tube is needed by a worst case, or held to docs/gatekeeper.md."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import shieldgym
from shieldgym.arrays import as_namespace
from shieldgym.models.drag_quadrotor.problem import MEASUREMENT
from shieldgym.models.numerics.geometry import OBSTACLE, SPHERE
from shieldgym.shields.drag_quadrotor import tube
from shieldgym.shields.drag_quadrotor.tracking_error import input_reserve
from tests.support.tubes import exactly, least, one, signs

PROBLEM = shieldgym.make("VectorDragQuadrotor-v0").unwrapped.problem
EXACT = {"disturbance_bound": 0.0, "position_noise": 0.0, "velocity_noise": 0.0}
ROOT3, PERIOD, LAMBDA, ALPHA, LEAD = np.sqrt(3), 0.05, 2.0, 8.0, 0.6
DIAGONAL, X = np.ones(3) / ROOT3, np.array([1.0, 0.0, 0.0])
NO_DRAG, TRIANGLE = [(0.0, 0.0)], [(0.1, 0.7), (0.2, 0.2), (0.5, 0.1)]
EMPTY, ADVICE = np.zeros(0, OBSTACLE), np.zeros(3)


def constants(**changes):
    problem = dataclasses.replace(PROBLEM, room=(8.0, 8.0, 8.0), **changes)
    return as_namespace(tube.DragTube(problem).constants)


def node_at(c, drags=NO_DRAG, place=(4, 4, 4), velocity=0.0, obstacles=EMPTY, **later):
    """Anchor a node for a polygon of drags. With `later` fields, it is one from further on."""
    vertices, node = np.array(drags), one(tube.NODE)
    bounds = np.column_stack([vertices.min(axis=0), vertices.max(axis=0)])
    polygon = SimpleNamespace(vertices=vertices, count=len(vertices), bounds=bounds)
    tube.anchor(c, obstacles, one(MEASUREMENT, position=place, velocity=velocity), polygon, node)
    for name, value in later.items():
        node.age, node[name] = 1, value
    return node


def follow(c, node, action, obstacles=EMPTY):
    return tube.follow(c, obstacles, node, np.zeros(3) + action, ADVICE, False)


def fly(position, velocity, push, drag=(0.0, 0.0)):
    """Return the positions at all substeps, the first included, and the last velocity."""
    path = [position]
    for _ in range(5):
        velocity = velocity + 0.01 * (push - (drag[0] + drag[1] * abs(velocity)) * velocity)
        path.append(path[-1] + 0.01 * velocity)
    return np.array(path), velocity


def case(bounds=None, drags=NO_DRAG, speed=0.0, action=0.0, sliding=0.0, radius=0.0, knee=0.0):
    """An action of None is the backup."""
    return bounds or {}, drags, speed, action, sliding, radius, knee


CAUSES = {
    "the action's rounding": case(action=0.7),
    "a sliding error": case(sliding=0.1),
    "a position error": case(radius=0.1),
    "the disturbance": case({"disturbance_bound": 0.1}),
    "position noise": case({"position_noise": 0.01}),
    "velocity noise": case({"velocity_noise": 0.01}),
    "velocity noise in the drag": case({"velocity_noise": 0.01}, [(0.5, 0.5)], speed=1.0),
    "drag that changes in a step": case(drags=[(0.5, 0.5)], speed=1.0, action=-0.3),
    "the last step of braking": case(drags=[(0.5, 0.5)], speed=0.1, action=None),
    "unknown linear drag": case(drags=[(0.0, 0.0), (0.5, 0.0)], speed=1.0),
    "unknown quadratic drag": case(drags=[(0.0, 0.0), (0.0, 0.5)], speed=1.0),
    "unknown drag at an unknown speed": case(drags=[(0.0, 0.0), (0.0, 0.5)], sliding=0.3),
    "a polygon below its knee": case(drags=TRIANGLE, speed=1.0, knee=2.0),
    "a polygon above its knee": case(drags=TRIANGLE, speed=2.0, knee=1.0),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_worst_step_from_one_cause_stays_in_the_tube(cause):
    """Everything lies along a diagonal, where bounds on each axis add up most."""
    bounds, drags, speed, action, sliding, radius, knee = CAUSES[cause]
    c, out = constants(**EXACT | bounds), np.zeros(3)
    start = {"sliding": sliding, "radius": radius}
    noises = ROOT3 * np.array([c.position_noise, c.velocity_noise, c.disturbance_bound])
    for s, e, position_noise, velocity_noise, disturbance in signs(sliding, radius, *noises):
        node = node_at(c, drags, velocity=knee * DIAGONAL, **start)
        node.position, node.velocity = DIAGONAL, speed * DIAGONAL
        reserve, velocity = input_reserve(c, node, speed, sliding, radius), speed + s - LAMBDA * e
        measurement = one(
            MEASUREMENT,
            position=(1 + e + position_noise) * DIAGONAL,
            velocity=(velocity + velocity_noise) * DIAGONAL,
        )
        tube.track(c, node, np.full(3, action or 0.0), action is None, measurement, out)
        assert action is None or abs(6 * (out - action) @ DIAGONAL) <= reserve
        for drag in drags:
            path, reached = fly(1 + e, velocity, 6 * out @ DIAGONAL + disturbance, drag)
            error = path[-1] - node.position @ DIAGONAL
            assert abs(error) <= node.radius
            assert abs(reached - node.velocity @ DIAGONAL + LAMBDA * error) <= node.sliding


def test_the_worst_measurement_is_in_a_fresh_tube():
    node = node_at(constants())
    assert node.radius >= ROOT3 * 0.005
    assert node.sliding >= ROOT3 * (0.01 + LAMBDA * 0.005)


@pytest.mark.parametrize("field", ["position", "velocity"])
def test_the_worst_measurement_of_the_worst_state_is_the_last_that_fits(field):
    c = constants()
    node = node_at(c, velocity=X, sliding=0.1, radius=0.02)

    def misses(share):
        error = (0.02 + ROOT3 * 0.005) * (share if field == "position" else 0.999)
        rate = (0.1 + ROOT3 * 0.02) * share * (field == "velocity") - LAMBDA * error
        seen = one(MEASUREMENT, position=4 + error * DIAGONAL, velocity=X + rate * DIAGONAL)
        return not tube.contains(c, EMPTY, node, seen)

    assert 1 < least(misses) < 1.001


@pytest.mark.parametrize("field", ["place", "velocity"])
def test_a_tube_about_nan_is_endless(field):
    assert node_at(constants(), **{field: np.nan}).radius == np.inf


def test_the_worst_feedback_of_a_second_step_does_not_saturate():
    c, out = constants(), np.zeros(3)
    node = node_at(c)
    assert follow(c, node, X)
    behind = one(MEASUREMENT, position=node.position - 0.01 * X, velocity=node.velocity - 0.02 * X)
    tube.track(c, node, X, False, behind, out)
    assert 0.8 < out[0] < 1


def test_the_worst_sag_towards_a_wall_is_clear_of_it():
    """Full thrust turns the robot round within one step, so both samples are further off."""
    c, speed = constants(**EXACT), LEAD * PERIOD * 6
    gap = least(lambda x: follow(c, node_at(c, place=(x, 4, 4), velocity=-speed * X), X))
    assert 0 <= fly(gap, -speed, 6.0)[0].min() - 0.2 < 5e-4


@pytest.mark.parametrize("ahead", [0.05, 0.1])
def test_the_worst_pass_of_a_small_obstacle_is_clear_of_it(ahead):
    """It lies beside the middle of the step, or beside its end."""
    c = constants(**EXACT)

    def passes(gap):
        speck = one(OBSTACLE, kind=SPHERE, center=(4 + ahead, 4 + gap, 4))
        return follow(c, node_at(c, velocity=2 * X, obstacles=[speck]), 0.0, [speck])

    assert 0.2 <= least(passes) < 0.21


@pytest.mark.parametrize("heading", [-1, 1])
def test_the_worst_end_of_a_step_is_clear_with_its_error(heading):
    """The tube is at its widest where the robot is nearest to the wall."""
    c, sliding, radius = constants(**EXACT), 0.3 * (heading < 0), 0.1 * (heading > 0)

    def passes(x):
        start = {"sliding": sliding, "radius": radius}
        return follow(c, node_at(c, place=(x, 4, 4), velocity=0.2 * heading * X, **start), 0.0)

    rate = LAMBDA * radius - sliding
    feedback = -(LAMBDA * rate - ALPHA * sliding) / (1 + LAMBDA * LEAD * PERIOD)
    assert fly(least(passes) - radius, 0.2 * heading + rate, feedback)[0].min() >= 0.2


def test_the_worst_first_measurement_is_within_the_speed_limit():
    measurements = np.zeros(2, MEASUREMENT)
    measurements["velocity"][:, 1] = -2.489, -2.491
    assert tube.DragTube(PROBLEM).within_limits(measurements).tolist() == [True, False]


def documented(speed, push, sliding, radius, knee=1.0):
    """Evaluate the proof's formulas, for the default bounds and the drags in `TRIANGLE`."""
    kappa, (estimate, widths) = 1 + LAMBDA * LEAD * PERIOD, ((0.3, 0.4), (0.2, 0.3))
    n_p, n_v, rounding = ROOT3 * np.array([0.005, 0.01, 6 / 2**24]) + 1e-9
    nu = sliding + LAMBDA * radius
    sigma = speed + nu
    feedback = ((LAMBDA + ALPHA) * sliding + LAMBDA**2 * radius) / kappa
    n_f = (LAMBDA * ALPHA * n_p + (LAMBDA + ALPHA) * n_v) / kappa
    slope = estimate[0] + 2 * estimate[1] * (sigma + n_v)
    at_knee = np.abs(np.subtract(TRIANGLE, estimate) @ [1, knee]).max()
    chord = widths[0] + (at_knee - widths[0]) * speed / knee
    mismatch = max(chord, at_knee + widths[1] * (speed - knee))
    w = ROOT3 * 0.08 + n_f + slope * n_v + (mismatch + widths[1] * nu) * sigma + rounding
    a = push + feedback + w
    lipschitz = 0.5 + 2 * 0.7 * (sigma + PERIOD * a)
    w += lipschitz * a * 0.01 * 2
    return SimpleNamespace(
        fresh=(n_v + LAMBDA * n_p, n_p),
        sliding=(1 - ALPHA * PERIOD) * sliding + PERIOD * kappa * w,
        radius=(1 - LAMBDA * PERIOD / kappa) * radius
        + PERIOD / kappa * (1 - LEAD * PERIOD * ALPHA) * sliding
        + LEAD * PERIOD**2 * w,
        sag=a * (1 + lipschitz * PERIOD) * PERIOD**2 / 8,
        reserve=feedback + n_f + slope * (nu + n_v) + rounding,
        lipschitz=lipschitz,
    )


@pytest.mark.parametrize(("speed", "sliding", "radius"), [(0.6, 0.1, 0.02), (1.5, 0.02, 0.08)])
def test_a_step_has_the_documented_bounds(speed, sliding, radius):
    c = constants()

    def step(c=c, x=4.0):
        node = node_at(c, TRIANGLE, (x, 4, 4), X, sliding=sliding, radius=radius)
        node.velocity = speed * X
        return follow(c, node, X), node

    push = 6 - documented(speed, 0, sliding, radius).reserve - (0.3 + 0.4 * speed) * speed
    expected, node, fresh = documented(speed, push, sliding, radius), step()[1], node_at(c)
    assert (fresh.sliding, fresh.radius) == exactly(expected.fresh)
    assert (node.sliding, node.radius) == exactly((expected.sliding, expected.radius))
    assert node.velocity[0] == exactly(speed + PERIOD * push)

    length = PERIOD * (speed + LEAD * PERIOD * push)
    need = 0.2 + max(radius, expected.radius) + expected.sag + length**2 / 1.6 + 1e-9
    assert least(lambda x: step(x=x)[0]) == exactly(need)
    fastest = node.velocity[0] + expected.sliding + LAMBDA * expected.radius + 1e-9
    limited = least(lambda limit: step(SimpleNamespace(**vars(c) | {"speed_limit": limit}))[0])
    assert limited == exactly(fastest)


def test_a_step_is_refused_where_the_proof_does_not_hold():
    c = constants(speed_limit=100.0)
    assert follow(c, node_at(c, sliding=0.5), 0.0)
    assert not follow(c, node_at(c, sliding=0.7), 0.0), "feedback could saturate"
    c = constants(**EXACT)
    assert follow(c, node_at(c, [(199.0, 0.0)]), 0.0)
    assert not follow(c, node_at(c, [(201.0, 0.0)]), 0.0), "Euler's method is unstable"


def test_a_parked_robot_has_the_documented_bounds(monkeypatch):
    monkeypatch.setattr(tube, "_advise_slowing", lambda *_: None)  # at rest, it divides by zero
    c, radius = constants(), 0.08
    expected = documented(0.0, 0.0, LAMBDA * radius, radius, knee=0.5)

    def parks(x=4.0, radius=radius, sliding=0.0, **changes):
        node = node_at(c, TRIANGLE, (x, 4, 4), sliding=sliding, radius=radius)
        once = SimpleNamespace(**vars(c) | {"backup_steps": 1, "rest_radius": 0.0} | changes)
        return tube.back_up(once, EMPTY, node, ADVICE, False)

    for largest in ({"radius": radius}, {"sliding": LAMBDA * radius}, {"rest_radius": radius}):
        fields = {"radius": 0.0, "parking_gap": 0.0} | largest
        gap = least(lambda x, fields=fields: parks(x, **fields))
        assert gap == exactly(0.2 + radius + expected.sag + 1e-9)
    assert least(lambda x: parks(x, parking_gap=1)) == exactly(1.2 + expected.sag + 1e-9)
    assert least(lambda limit: parks(acceleration_limit=limit)) == exactly(expected.reserve)
    assert least(lambda limit: parks(speed_limit=limit)) == exactly(2 * LAMBDA * radius + 1e-9)
    assert least(lambda n: parks(substeps=n)) == exactly(expected.lipschitz * PERIOD / 2)
    smallest = least(lambda radius: parks(radius=radius), high=radius)
    kept = documented(0.0, 0.0, LAMBDA * smallest, smallest, knee=0.5).sliding
    assert kept == exactly(LAMBDA * smallest)
    drift = PERIOD * (expected.fresh[0] + 2 * LAMBDA * c.rest_radius)
    thrust = ROOT3 * 6 * PERIOD**2 / 8
    assert c.parking_gap == exactly(c.rest_radius + 2 * expected.fresh[1] + drift + thrust)
