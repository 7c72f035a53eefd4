"""Each term of the collector's tube is needed by a worst case, or held to its proof in docs."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import shieldgym
from shieldgym.arrays import as_namespace
from shieldgym.models.collector.seen_ground import GROUND_MAP
from shieldgym.shields.collector import tube
from tests.support.tubes import exactly, least, one

PROBLEM = shieldgym.make("Collector-v0").unwrapped.problem
EXACT = {"disturbance_bound": 0.0, "position_noise": 0.0, "velocity_noise": 0.0}
ROOT2, PERIOD, LAMBDA, ALPHA, LEAD = np.sqrt(2), 0.1, 0.5, 2.0, 0.6
BLANK, MASSES, ADVICE = one(GROUND_MAP), SimpleNamespace(bounds=(2.0, 7.0)), np.zeros(2)


def constants(**changes):
    """The fence is the only obstacle, at x = 4."""
    changes = {"fence": 4.0, "known_clear": True} | changes
    return as_namespace(tube.tube_constants(dataclasses.replace(PROBLEM, **changes)))


def reading(position, velocity, mass=2.0):
    return SimpleNamespace(
        position=(position.real, position.imag), velocity=(velocity.real, velocity.imag), mass=mass
    )


def node_at(c, gap, speed=0.0, mass=2.0):
    node = SimpleNamespace()
    tube.anchor(c, BLANK, reading(4.0 - gap, speed, mass), MASSES, node)
    return node


def follow(c, node, action):
    return tube.follow(c, BLANK, node, (action, 0.0), ADVICE, False)


def back_up(c, node):
    return tube.back_up(c, BLANK, node, ADVICE, False)


def fly(position, velocity, acceleration):
    """Return the positions after each substep, and the last velocity."""
    velocities = velocity + 0.02 * acceleration * np.arange(1, 6)
    return position + 0.02 * velocities.cumsum(), velocities[-1]


@pytest.mark.parametrize("cause", EXACT)
def test_the_worst_steady_error_fills_the_tube_and_stays_in_it(cause):
    c, out, corner = constants(**EXACT | {cause: 0.005}), np.zeros(2), 1 + 1j
    node, position, velocity = node_at(c, 4.0), 0j, 0j
    for _ in range(250):
        seen = reading(position - c.position_noise * corner, velocity - c.velocity_noise * corner)
        tube.track(c, node, out, True, seen, out)
        assert np.hypot(*out) / 2 <= c.reserve
        path, velocity = fly(position, velocity, (complex(*out) + c.disturbance_bound * corner) / 2)
        position = path[-1]
        assert abs(velocity + LAMBDA * position) <= LAMBDA * node.radius
    assert 0.999 * node.radius < abs(position) <= node.radius


def test_the_worst_state_in_the_tube_leaves_the_force_unsaturated():
    c, out = constants(), np.zeros(2)
    node, diagonal = node_at(c, 4.0), (1 + 1j) / ROOT2
    assert follow(c, node, 0.0)
    error, rate = c.radius * diagonal, -2 * LAMBDA * c.radius * diagonal
    seen = reading(error - 0.001 * (1 + 1j), rate - 0.0005 * (1 + 1j))
    tube.track(c, node, np.ones(2), False, seen, out)
    assert 0.9999 < np.hypot(*out) <= 1


@pytest.mark.parametrize("field", ["position", "velocity"])
def test_the_worst_measurement_of_the_worst_state_is_the_last_that_fits(field):
    c, diagonal = constants(), (1 + 1j) / ROOT2
    node, room = node_at(c, 3.0, 0.5), c.radius + ROOT2 * 0.001

    def misses(share):
        error = room * (share if field == "position" else 0.999)
        rate = (LAMBDA * room + ROOT2 * 0.0005) * share * (field == "velocity") - LAMBDA * error
        seen = reading(1.0 + error * diagonal, 0.5 + rate * diagonal)
        return not tube.contains(c, BLANK, node, seen)

    assert 1 < least(misses) < 1.001


def test_the_worst_sag_towards_the_fence_is_clear_of_it():
    """Full force turns the robot round within one step, so both samples are further off."""
    c, speed = constants(**EXACT), LEAD * PERIOD * 0.5
    gap = least(lambda gap: follow(c, node_at(c, gap, speed), -1.0))
    assert 0 <= gap - fly(0.0, speed, -0.5)[0].max() - 0.1 < 1e-4


@pytest.mark.parametrize("speed", [0.04, 0.35, 0.6])
def test_the_worst_pick_up_on_the_backup_stops_before_the_fence(speed):
    """It is the whole load, as soon as the robot is slow enough."""
    c, out = constants(**EXACT, rest_speed=0.3), np.zeros(2)
    gap = least(lambda gap: back_up(c, node_at(c, gap, speed)))
    node, position, mass = node_at(c, gap, speed), 4.0 - gap, 2.0
    for _ in range(40):
        mass = 7.0 if speed <= 0.3 + 1e-6 else mass
        tube.track(c, node, out, True, reading(position, speed, mass), out)
        path, speed = fly(position, speed, out[0] / mass)
        position = path[-1]
    assert abs(speed) < 1e-6
    assert 0 <= 3.9 - position < 0.1


def test_the_worst_pick_up_in_a_plan_stops_before_the_fence():
    c, out, speed = constants(**EXACT, rest_speed=0.3), np.zeros(2), 0.29
    gap = least(lambda gap: follow(c, node_at(c, gap, speed), 0.0))
    node, position = node_at(c, gap, speed), 4.0 - gap
    for mass in [2.0] + [7.0] * 30:
        tube.track(c, node, np.zeros(2), False, reading(position, speed, mass), out)
        path, speed = fly(position, speed, out[0] / mass)
        position = path[-1]
    assert 0 <= 3.9 - position < 0.01


def test_the_worst_measurement_claims_no_ground_beyond_the_sensor():
    c = constants(known_clear=False, position_noise=0.01)
    run = tube.free_run(c, BLANK, 0j, 0j, (1 + 1j) / ROOT2, 2.0, 0.1)[0]
    assert run == exactly(1 - ROOT2 * 0.01 - 0.1 - 1e-9)


def test_the_tube_has_the_documented_bounds():
    c, kappa = constants(), 1 + LAMBDA * LEAD * PERIOD
    n_p, n_v, rounding = ROOT2 * np.array([0.001, 0.0005, 2.0**-24]) + 1e-9
    n_f, p = (LAMBDA * ALPHA * n_p + (LAMBDA + ALPHA) * n_v) / kappa, ROOT2 * 0.005 + rounding
    radius = kappa * (p / 2 + n_f) / (ALPHA * LAMBDA)
    reserve = ((LAMBDA + ALPHA) * LAMBDA + LAMBDA**2) * radius / kappa + n_f
    need = 0.1 + radius + (1 + p) * PERIOD**2 / 16 + 1e-9
    parking = need + radius + n_p + PERIOD * (2 * LAMBDA * radius + n_v)
    slow = 0.05 + 2 * LAMBDA * radius + 1e-9

    def stop(speed, mass):
        braking = (1 - rounding) / mass - reserve
        return speed**2 / (2 * braking) + braking * PERIOD**2 / 8

    def gap(check, speed, *action):
        return least(lambda gap: check(c, node_at(c, gap, speed), *action))

    assert (node_at(c, 4.0).radius, c.reserve, c.slow) == exactly((radius, reserve, slow))
    assert gap(follow, 0.5, 0.0) == exactly(need + 0.05)
    assert gap(follow, 0.055, 0.0) == exactly(parking + 0.0055 + stop(0.055, 7))
    assert gap(back_up, 0.5) == exactly(parking + stop(0.5, 2) + stop(slow, 7))
    assert gap(back_up, 0.01) == exactly(parking + stop(0.01, 7))
    # A candidate that starts with less than a parked robot keeps may halt with less.
    assert gap(follow, 0.001, 0.0) == exactly(need + 0.0001 + stop(0.001, 7))


@pytest.mark.parametrize("state", [(4, 0, 1.9), (4, 0, 7.1), (np.nan, 0, 2), (4, np.nan, 2)])
def test_a_state_outside_the_proof_certifies_nothing(state):
    assert node_at(constants(), 4.0).valid
    assert not node_at(constants(), *state).valid


def test_a_load_that_leaves_no_force_for_braking_certifies_nothing():
    assert not node_at(constants(masses=np.array([500.0])), 4.0).valid
