"""Section V of the dual gatekeeper's paper, against the primal programme and the real estimator."""

import numpy as np
import pytest
from scipy.optimize import linprog

import shieldgym
from shieldgym.learners.set_membership.width_prediction import (
    planned_regressors,
    predicted_widths,
    support,
)
from tests.support import DRAG_ENVIRONMENTS


def extreme(direction, rows, limits, bounds=(None, None)):
    """Return the most that d · x reaches where rows × x ≤ limits."""
    result = linprog(-direction, A_ub=rows, b_ub=limits, bounds=bounds)
    return -result.fun if result.success else np.inf


def random_case(seed):
    generator = np.random.default_rng(seed)
    size = generator.integers(1, 5)
    regressors = generator.normal(size=(generator.integers(size, 40), size))
    return generator, regressors, generator.uniform(0.01, 1), generator.normal(size=size)


@pytest.mark.parametrize("seed", range(20))
def test_the_primal_and_the_dual_programme_agree(seed):
    _, regressors, noise, direction = random_case(seed)
    primal = extreme(
        direction, np.vstack([regressors, -regressors]), [2 * noise] * 2 * len(regressors)
    )
    assert support(regressors, noise, direction) == pytest.approx(primal)


def test_a_direction_that_the_data_do_not_reach_keeps_its_width():
    regressors = np.array([[1.0, 0.0], [4.0, 0.0]])
    widths = predicted_widths(regressors, 0.1, np.eye(2), np.array([0.5, 0.8]))
    assert widths == pytest.approx([0.1, 0.8])


@pytest.mark.parametrize("seed", range(20))
def test_proposition_1_holds_on_random_regressors(seed):
    generator, regressors, noise, direction = random_case(seed)
    rows, truth = np.vstack([regressors, -regressors]), generator.uniform(-1, 1, len(direction))
    predicted = predicted_widths(regressors, noise, direction[None], 2 * np.abs(direction).sum())

    def width(data, bounds):
        limits = noise + np.concatenate([data, -data])
        return sum(extreme(sign * direction, rows, limits, bounds) for sign in (1, -1))

    for _ in range(5):
        errors = noise * generator.uniform(-2, 2, len(regressors)).clip(-1, 1)
        assert width(regressors @ truth + errors, (-1, 1)) <= predicted[0] + 1e-9
    silent = width(regressors @ truth, (None, None))
    assert silent == pytest.approx(support(regressors, noise, direction))


@pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)
def test_the_estimator_ends_within_the_width_predicted_from_its_own_data(name):
    env = shieldgym.make(name, scenario={"random_obstacles": 0})
    velocities, prior = [env.reset(seed=0)[0][3:6]], env.estimator.sets[0].copy()
    actions = np.float32([[0.9 * np.cos(k / 25), 0, 0] for k in range(80)])
    for action in actions:
        velocities.append(env.step(action)[0][3:6])
    problem = env.unwrapped.problem
    rows = planned_regressors(problem, prior, np.array(velocities), actions, 0)
    directions = np.vstack([np.eye(rows.shape[1]), [0.5, 1.0][-rows.shape[1] :]])
    first, realised = (
        np.ptp(one["vertices"][: one["count"], problem.unknown] @ directions.T, axis=0)
        for one in (prior, env.estimator.sets[0])
    )
    predicted = predicted_widths(rows, 1.0, directions, first)
    assert (realised <= predicted).all()
    assert predicted[-1] < min(6 * realised[-1], 0.7 * first[-1])
