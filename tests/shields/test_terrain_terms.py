"""Each term of the rover's tube is needed by a worst case, or held to docs/terrain-bounds.md."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import shieldgym
from shieldgym.arrays import as_namespace
from shieldgym.models.terrain.problem import LAYOUT, LOCAL_SET, MEASUREMENT
from shieldgym.shields.terrain import tube
from tests.support.tubes import exactly, least, one, signs

PROBLEM = shieldgym.make("Terrain-v0", scenario={"random_craters": 0}).unwrapped.problem
EXACT = dict.fromkeys(
    ("disturbance_bound", "position_noise", "drift_lipschitz", "gain_lipschitz"), 0.0
)
ROOT2, PERIOD, ADVICE = np.sqrt(2), 0.1, np.zeros(2)
WIDE = np.tile([-9.0, 9.0], (6, 1))


def constants(**changes):
    """The map's edge is the only hazard, and the cushion, which is not for safety, is off."""
    c = as_namespace(tube.TerrainTube(dataclasses.replace(PROBLEM, **changes)).constants)
    c.cushion = 0.0
    return c


def box(middle, half_widths):
    return np.ravel(middle)[:, None] + np.outer(half_widths, [-1, 1])


def node_at(c, place, pad, start=None, bounds=WIDE, **last):
    """Return the layout, and a node that is anchored at the measured `place`."""
    layout, node = one(LAYOUT, start=place if start is None else start, pad=pad), one(tube.NODE)
    known = one(LOCAL_SET, bounds=bounds, **{"velocity": WIDE[:2]} | last)
    with np.errstate(all="ignore"):
        tube.anchor(c, layout, one(MEASUREMENT, position=place), known, node)
    return layout, node


def follow(c, layout, node, action):
    return tube.follow(c, layout, node, action, ADVICE, False)


def back_up(c, layout, node):
    with np.errstate(all="ignore"):
        return tube.back_up(c, layout, node, ADVICE, False)


CAUSES = {
    "the action's rounding": ({}, 0.0, 0.0),
    "the disturbance": ({"disturbance_bound": 0.05}, 0.0, 0.0),
    "noise": ({"position_noise": 0.002}, 0.0, 0.0),
    "unknown drift": ({}, 0.05, 0.0),
    "unknown gain": ({}, 0.0, 0.05),
    "drift that changes": ({"drift_lipschitz": 0.5}, 0.0, 0.0),
    "gain that changes": ({"gain_lipschitz": 0.3}, 0.0, 0.0),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_worst_ground_from_one_cause_keeps_the_robot_in_the_tube(cause):
    """Two steps along a diagonal and then the backup. Each axis errs as the other does."""
    bounds, drift_error, gain_error = CAUSES[cause]
    c, action, out = constants(**EXACT | bounds), np.full(2, 0.75), np.zeros(2)
    pad = box([[-0.3, 1, 0], [-0.3, 0, 1]], [drift_error, gain_error, gain_error] * 2)
    sizes = bounds.get("disturbance_bound", 0.0), c.position_noise, drift_error, 2 * gain_error
    changes = c.drift_lipschitz, ROOT2 * c.gain_lipschitz
    for push, noise, drift, gain, drift_change, gain_change in signs(*sizes, *changes):
        node, place = node_at(c, np.full(2, noise), pad, start=0.0)[1], 0.0
        measurement = one(MEASUREMENT, position=noise)
        for step in range(5):
            tube.track(c, node, action, step >= 2, measurement, out)
            assert out[1] == pytest.approx(out[0])
            for _ in range(4):
                away = ROOT2 * abs(place)
                speed = (1 + gain + gain_change * away) * out[0] - 0.3 + drift + drift_change * away
                place += PERIOD / 4 * (speed + push)
            measurement.position = place - noise * (-1) ** step
            assert np.hypot(*(measurement.position - node.position)) <= node.radius
            if step < 2:
                assert ROOT2 * abs(place) <= node.travel
            else:
                assert np.abs(measurement.position - node.hold_point).max() <= node.hold_size


def test_the_worst_path_strays_from_its_measured_chord_within_the_wobble():
    """The disturbance turns round halfway, and both measurements err the other way."""
    c = constants(**EXACT | {"disturbance_bound": 0.05, "position_noise": 0.002})
    assert c.wobble == exactly(ROOT2 * (0.05 * PERIOD / 2 + 0.002))


def test_the_worst_ground_far_from_the_pad_is_within_the_model():
    c, middle = constants(position_noise=0.01), np.array([[0.1, 0.9, 0.05], [-0.2, -0.05, 0.8]])
    pad = box(middle, [0.02] * 6)
    known = node_at(c, (1.3, 2.4), pad, (1, 2), box(middle, [0.025] * 6))[1]
    assert np.column_stack([known.error, known.gain_error]) == exactly(0.025)
    node = node_at(c, (1.3, 2.4), pad, start=(1, 2))[1]
    assert np.column_stack([node.velocity, node.gain]) == exactly(middle)
    assert node.error == exactly(0.02 + 0.45 * (0.5 + ROOT2 * 0.01))
    assert node.gain_error == exactly(0.02 + 0.02 * (0.5 + ROOT2 * 0.01))


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "about_last"), [(0, False), (1, True)])
def test_a_step_and_the_backup_have_the_documented_bounds(axis, about_last):
    """The robot heads for an edge along x, or along y. The other hazard is a distant crater."""
    c, action = constants(crater_count=1), np.roll([-0.5, 0.25], axis)
    middle = np.array([[-0.3, 0.9, 0.05], [0.2, -0.07, 0.8]])
    widths = np.array([[0.03, 0.01, 0.02], [0.04, 0.015, 0.025]])
    v, g, e_r, e_g, u_r = middle[:, 0], middle[:, 1:], widths[:, 0], widths[:, 1:], np.zeros(2)
    last = {}
    if about_last:
        u_r, v, e_r = np.array([0.2, -0.1]), np.array([0.08, 0.1]), np.array([0.02, 0.01])
        last = {"input": u_r, "velocity": box(v, e_r)}

    lipschitz, e = 0.45 + ROOT2 * 0.02, 0.015 + 2e-4 / PERIOD + 1e-9
    top_speed = ROOT2 * (1.3 + 1.0 + 0.08 + 0.015)
    b = ROOT2 * (1e-4 + (lipschitz * top_speed * PERIOD + 0.03) * PERIOD / 4)
    move, growth = PERIOD * (v + g @ (action - u_r)), ROOT2 * PERIOD * lipschitz
    radius = 0.0
    for steps in (1, 2):
        radius += PERIOD * np.linalg.norm(e_r + e_g @ np.abs(action - u_r) + e)
        travel = (steps * np.linalg.norm(move) + radius + ROOT2 * 1e-4 + b) / (1 - growth)
        radius += growth * travel
    holding, k = u_r - np.linalg.solve(g, v), np.abs(np.linalg.inv(g)).sum(axis=1)
    fixed = e_r + e_g @ np.abs(holding - u_r) + lipschitz * (travel + ROOT2 * 1e-4 + b) + e
    h = ((fixed + (np.abs(g) + e_g).sum(axis=1) / 2**24) / (1 - e_g @ k - growth)).max()

    def anchored(gap):
        return node_at(
            c, np.roll([gap - 10, 5], axis), WIDE, bounds=box(middle, widths.ravel()), **last
        )

    def walks(gap):
        layout, node = anchored(gap)
        return all([follow(c, layout, node, action), follow(c, layout, node, action)]), layout, node

    def holds(gap=4.0, **changes):
        return back_up(SimpleNamespace(**vars(c) | changes), *walks(gap)[1:])

    node = walks(4.0)[2]
    assert (node.travel, node.radius) == exactly((travel, radius))
    assert least(lambda gap: walks(gap)[0]) == exactly(radius + b - 2 * move[axis])
    assert least(holds) == exactly(radius + ROOT2 * PERIOD * h + b - 2 * move[axis])
    needed = (np.abs(holding) + k * h).max()
    assert least(lambda limit: holds(input_limit=limit)) == exactly(needed)
    tube.track(c, node, action, True, one(MEASUREMENT, position=node.position), np.zeros(2))
    assert (node.hold_size, node.radius) == exactly((PERIOD * h, radius + ROOT2 * PERIOD * h))


def test_a_step_away_from_the_last_hazard_must_also_begin_clear_of_it():
    c, pad = constants(crater_count=1), box([[0, 1, 0], [0, 0, 1]], [0.02] * 6)

    def near(gap):
        layout, node = node_at(c, (5, 10 - gap), pad)
        node.radius = 0.05
        return layout, node

    assert least(lambda gap: follow(c, *near(gap), [0.0, -1.0])) == exactly(0.05 + c.wobble)
    assert least(lambda gap: back_up(c, *near(gap))) > 0.05 + c.wobble


@pytest.mark.parametrize("holding", [False, True])
@pytest.mark.parametrize("heading", [(-1.0, 0.5), (0.5, 1.0)])
def test_a_measurement_fits_up_to_the_rim_of_the_disc_or_the_box(holding, heading):
    c, layout = constants(), one(LAYOUT)
    node = one(tube.NODE, position=(1, 2), radius=0.3, hold_point=(3, 4), hold_size=0.1)
    node.holding, centre = holding, node.hold_point if holding else node.position

    def misses(length):
        seen = one(MEASUREMENT, position=centre + length * np.array(heading))
        return not tube.contains(c, layout, node, seen)

    assert least(misses) == exactly(0.1 if holding else 0.3 / np.hypot(*heading))
