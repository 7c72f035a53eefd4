"""Sampling the disturbance ellipsoid, and fitting it to logs."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from shieldgym.controllers import nrto
from shieldgym.errors import InputError

SCALES = np.array([0.01, 0.02, 0.05])


def step(x, u, period=0.3):
    return x + period * ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1])


def log(count, steps=12, seed=0):
    """Drive in circles, and wrap the heading as a real sensor would."""
    generator = np.random.default_rng(seed)
    pushes = generator.normal(size=(count, steps + 1, 3)) * SCALES
    pushes[:, 0] *= 3
    inputs, states = np.tile([1.0, 1.4], (count, steps, 1)), pushes.copy()
    for k in range(steps):
        heading = states[:, k, 2]
        rates = np.column_stack([np.cos(heading), np.sin(heading), np.full(count, 1.4)])
        states[:, k + 1] += states[:, k] + 0.3 * rates
    states[..., 2] = np.angle(np.exp(1j * states[..., 2]))
    return states, inputs, pushes


def energies(ellipsoid, pushes):
    return (np.linalg.solve(ellipsoid.factor, pushes.reshape(len(pushes), -1).T) ** 2).sum(axis=0)


def test_samples_are_uniform_inside_and_exactly_on_the_edge():
    ellipsoid, generator = nrto.Ellipsoid.of_scales(SCALES, 1, 0.5), np.random.default_rng(0)
    inside, edge = (
        ellipsoid.sample(generator, 2000, edge) / np.tile(SCALES, 2) for edge in (False, True)
    )
    assert_allclose((edge**2).sum(axis=1), 0.5)
    assert stats.kstest(((inside**2).sum(axis=1) / 0.5) ** 3, "uniform").pvalue > 0.01


def test_the_fit_recovers_the_disturbances_and_just_covers_them():
    states, inputs, truth = log(400)
    pushes = nrto.disturbances(step, states, inputs, [0, 0, 0], angles=[2])
    assert_allclose(pushes, truth, atol=1e-12)
    ellipsoid = nrto.fit_ellipsoid(pushes)
    spreads = np.diagonal(ellipsoid.s, axis1=1, axis2=2) ** -0.5
    assert_allclose(spreads, np.vstack([3 * SCALES, *[SCALES] * 12]), rtol=0.1)
    assert energies(ellipsoid, pushes).max() == pytest.approx(1)
    assert (energies(ellipsoid, log(1000, seed=1)[2]) <= 1).mean() > 0.98
    assert nrto.fit_ellipsoid(pushes, margin=1.5).tau == pytest.approx(1.5 * ellipsoid.tau)


def test_a_fast_log_is_thinned_to_the_planners_steps():
    states, inputs, truth = log(5)
    fast_states, fast_inputs = states.repeat(10, axis=1)[:, :-6], inputs.repeat(10, axis=1)
    fast_inputs = np.pad(fast_inputs, ((0, 0), (0, 3), (0, 0)))
    pushes = nrto.disturbances(step, fast_states, fast_inputs, [0, 0, 0], angles=[2], every=10)
    assert_allclose(pushes, truth, atol=1e-12)


def test_a_state_that_never_errs_still_gives_a_usable_set(tmp_path):
    ellipsoid = nrto.fit_ellipsoid(log(20)[2] * [1, 1, 0])
    ellipsoid.save(tmp_path / "set.npz")
    assert_allclose(nrto.Ellipsoid.load(tmp_path / "set.npz").factor, ellipsoid.factor)


def test_bad_logs_are_refused():
    states, inputs, pushes = log(2)
    with pytest.raises(InputError, match="at least 3 rollouts"):
        nrto.fit_ellipsoid(pushes)
    with pytest.raises(InputError, match=r"inputs must have shape \(2, 12, any\)"):
        nrto.disturbances(step, states, inputs[:, 1:], [0, 0, 0])
    with pytest.raises(InputError, match="states holds NaN"):
        nrto.disturbances(step, states * np.nan, inputs, [0, 0, 0])
