import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import shieldgym
from shieldgym.errors import InputError
from shieldgym.evaluation.fitting import DragSet, fit_drag
from shieldgym.learners.fitting.drag import fit_drag_set, narrowing
from tests.support import random_actions
from tests.support.flight_logs import (
    BIAS,
    DRAG,
    QUATERNION,
    attitude,
    columns,
    flight,
    vectors,
    write,
)

STORED = Path(__file__).parents[1] / "data" / "drag-set-1.json"
LOG = flight()


def inside(polygon, points):
    edges = np.roll(polygon, -1, axis=0) - polygon
    offsets = np.reshape(points, (-1, 1, 2)) - polygon
    return (edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0] >= 0).all(axis=1)


def assert_holds_the_truth(found, width, bias=BIAS):
    for polygon, truth in zip(found.polygons, np.column_stack([DRAG, bias]), strict=True):
        assert inside(polygon, truth)
    assert np.ptp(found.bounds, axis=1).max() < width


def samples(count, noise, seed=0):
    generator = np.random.default_rng(seed)
    velocity = generator.uniform(-1.5, 1.5, (count, 3))
    return velocity, BIAS - DRAG * velocity[:, :2] + generator.uniform(-noise, noise, (count, 2))


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([1e-6, 0.01, 0.3]), st.sampled_from([0.2, 5.0, 1e6]))
def test_the_truth_survives_as_many_outliers_as_allowed(seed, noise, size):
    velocity, force = samples(100, noise, seed)
    force[:5] += size * np.sign(velocity[:5, :2])  # all pull the slope one way
    found = fit_drag_set(velocity, force, bound=noise, outliers=0.05)
    assert_holds_the_truth(found, 3 * noise)


def test_one_outlier_too_many_is_refused_with_what_would_fit():
    velocity, force = samples(100, 0.05)
    force[:6] += 1.0
    with pytest.raises(InputError, match=r"keeps all but 5 of 100 samples within 0\.05.*--bound"):
        fit_drag_set(velocity, force, bound=0.05, outliers=0.05)


def test_without_outliers_the_bounds_are_those_of_a_linear_programme():
    velocity, force = samples(80, 0.05)
    found = fit_drag_set(velocity, force, bound=0.08, outliers=0)
    for k, (low, high) in enumerate(found.bounds):
        design = np.column_stack([-velocity[:, k], np.ones(80)])
        strips = np.vstack([design, -design]), 0.08 + np.r_[force[:, k], -force[:, k]]
        least, most = (linprog([c, 0], *strips, bounds=(None, None)).x[0] for c in (1, -1))
        assert 0 <= least - low < 0.05 * (most - least)
        assert 0 <= high - most < 0.05 * (most - least)


def test_with_outliers_the_set_holds_every_point_that_counting_allows_and_little_more():
    velocity, force = samples(80, 0.05)
    found = fit_drag_set(velocity, force, bound=0.06, outliers=0.1)
    points = np.random.default_rng(0).uniform(-0.1, 0.1, (20_000, 2)) + np.r_[DRAG[0], BIAS[0]]
    errors = force[:, 0] + points[:, :1] * velocity[:, 0] - points[:, 1:]
    allowed, kept = (np.abs(errors) > 0.06).sum(axis=1) <= 8, inside(found.polygons[0], points)
    assert kept[allowed].all()
    assert 500 < kept.sum() < 1.25 * allowed.sum()


def test_glitches_of_the_velocity_do_not_loosen_a_calibrated_bound():
    velocity, force = samples(500, 0.05)
    velocity[:4] = 300.0
    found = fit_drag_set(velocity, force)
    assert max(found.error_bounds) < 0.07
    assert_holds_the_truth(found, 0.08)


def test_the_set_narrows_only_as_far_as_the_motion_allows():
    velocity, force = samples(200, 0.05)
    velocity[:, 1], force[:, 1] = 0.0, BIAS[1]
    found = fit_drag_set(velocity, force, bound=0.05)
    history = narrowing(found, velocity, force, np.array([0, 10, 50, 200]))
    assert (np.diff(np.ptp(history[:, 0], axis=1)) < 0).all()
    assert (history[:, 1] == [0.0, 2.0]).all()


def _in_the_body_frame():
    log = {name: rows for name, rows in LOG.items() if name not in QUATERNION}
    return log | columns("v{}", attitude(LOG).inv().apply(vectors(LOG, "v{}")))


def _north_east_down():
    return {name: -rows if name[-1] in "yz" else rows for name, rows in LOG.items()}


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (LOG, {}),
        (_in_the_body_frame(), {"frame": "body"}),
        ({name: rows for name, rows in LOG.items() if "acc" not in name}, {}),
        (LOG | _in_the_body_frame(), {"frame": "body", "differentiate": True}),
        (_north_east_down(), {"z_down": True, "differentiate": True}),
    ],
    ids=["world", "body", "no accelerometer", "body, differentiated", "z down"],
)
def test_each_kind_of_log_gives_the_true_drag(log, options, tmp_path):
    fit = fit_drag(write(tmp_path / "log.csv", log), bound=0.035, **options)
    assert_holds_the_truth(fit.model, 0.08, BIAS * [1, -1 if "z_down" in options else 1])
    assert fit.scores["horizontal_removed"] > 0.95


def test_gravity_the_wrong_way_up_is_noticed(tmp_path):
    with pytest.raises(InputError, match="Pass --z-down"):
        fit_drag(write(tmp_path / "log.csv", _north_east_down()), differentiate=True)


def test_the_score_comes_from_rows_that_the_fit_never_saw(tmp_path):
    changed = LOG | {"acc_x": LOG["acc_x"] + (np.arange(400) >= 300)}
    clean, spoilt = (fit_drag(write(tmp_path / "log.csv", log)) for log in (LOG, changed))
    np.testing.assert_array_equal(clean.model.bounds, spoilt.model.bounds)
    assert (clean.scores["x_beyond"], spoilt.scores["x_beyond"]) == (0, 1)
    assert clean.scores["x_after"] == pytest.approx(0.03 / np.sqrt(3), rel=0.15)


@pytest.mark.slow
def test_a_log_of_mujoco_bounds_its_drag_and_makes_a_shielded_scenario(tmp_path):
    name = "DragQuadrotor-v0"
    env = shieldgym.make(name, shield="gatekeeper", scenario={"drag": 0.3})
    (observation, _), problem = env.reset(seed=0), env.unwrapped.problem
    velocities, inputs = [], []
    for action in random_actions(env, 150):
        velocities.append(observation[env.unwrapped.observation_layout["velocity"]])
        observation, *_, info = env.step(action)
        inputs.append(problem.acceleration_limit * info["executed_action"])
    log = columns("v{}", np.array(velocities)) | columns("u{}", np.array(inputs))
    path = write(tmp_path / "log.csv", {"t": problem.period * np.arange(150), **log})
    fit_drag(path, tmp_path / "drag.json", inputs=["ux", "uy", "uz"], law="quadratic")

    found = DragSet.load(tmp_path / "drag.json")
    assert found.frame == "world"
    assert 0.15 < found.span[0] < 0.3 < found.span[1] < 0.45
    env = shieldgym.make(name, shield="gatekeeper", scenario={"drag_prior": [found.span]})
    env.reset(seed=1)
    infos = [env.step(action)[4] for action in random_actions(env, 30)]
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert found.span[0] <= infos[0]["parameter_bounds"].min()


def test_a_set_of_format_1_opens_whole(tmp_path):
    found = DragSet.load(STORED)
    assert_holds_the_truth(found, 0.04)
    assert (found.law, found.frame, found.prior, found.outliers) == ("linear", "body", (0, 2), 0.01)
    found.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert (
        again.items()
        >= (json.loads(STORED.read_text()) | {"format_version": again["format_version"]}).items()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade shieldgym"),
        ({"kind": "a run"}, "does not hold a drag set"),
        ({"law": "cubic"}, "damaged: Unknown law"),
        ({"polygons": [[[0, 1]]]}, "damaged"),
        ({"error_bounds": [0.1, None]}, "damaged: Each entry of error_bounds"),
    ],
)
def test_a_damaged_or_newer_set_is_refused(change, message, tmp_path):
    (tmp_path / "drag.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(InputError, match=message):
        DragSet.load(tmp_path / "drag.json")
