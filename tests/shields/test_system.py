"""The tube that is derived from a `System` holds every trajectory, and so do its parts."""

import ctypes

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import shieldgym
from shieldgym.arrays import record
from shieldgym.errors import InputError
from shieldgym.learners.set_membership.system import SystemEstimator
from shieldgym.models.symbolic import native
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.shields.gatekeeper.shield import GatekeeperShield
from shieldgym.shields.system import rests, terminal_set
from shieldgym.shields.system.tube import SystemTube
from tests.support.systems import CART, Plant, pendulum, random_system

COUNT = 24
FUNCTIONS = {
    "product": lambda x: x[0] * x[1] * (x[0] - 2 * x[1]) ** 2,
    "quotient": lambda x: x[0] / (x[1] + 2) - 1 / (x[0] - 2),
    "waves": lambda x: [ca.sin(3 * x[0]), ca.cos(x[0] * x[1]), ca.tan(x[0] + x[1] / 3)],
    "growth": lambda x: [ca.exp(2 * x[0]), ca.log(x[0] + 1), ca.sqrt(x[1] + 1)],
    "saturating": lambda x: [ca.tanh(3 * x[0]), ca.atan(3 * x[1]), ca.asin(x[0])],
    "powers": lambda x: [x[0] ** 5, (x[0] + 1) ** 2.5, (x[1] + 1) ** -1.5, (x[0] + 1) ** x[1]],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_remainder_bound_holds_and_is_near_the_truth_somewhere(name):
    smooth, random, shares = Smooth(FUNCTIONS[name], (2,), name), np.random.default_rng(0), []
    for _ in range(200):
        centre, radii = random.uniform(-0.9, 0.9, 2), 10 ** random.uniform(-2, -0.3, 2)
        steps = radii * random.uniform(-1.5, 1.5, (30, 2)).clip(-1, 1)
        tangent = smooth(centre[None]) + steps @ smooth.jacobians(centre[None])[0].T
        errors = np.abs(smooth(centre + steps) - tangent).max(axis=0)
        bound = smooth.remainder(centre, radii).full().ravel()
        assert ((errors <= bound + 1e-14) | ~np.isfinite(bound)).all()
        shares.append(np.nan_to_num(errors / bound))
        halfway = smooth.remainder(centre, radii * [0.5, 0.75]).full().ravel()
        assert not (
            halfway
            > (bound + smooth.remainder(centre, radii * [0, 0.5]).full().ravel()) / 2 + 1e-14
        ).any()
    assert np.max(shares, axis=0).min() > 0.5


def test_a_compiled_routine_agrees_with_casadi_and_passes_nan_on():
    dtype = record(x=(float, (2,)), y=(float, (30,)))
    fields = native.symbols(dtype)
    a, b = ca.vertsplit(fields.x)
    values = [f(a) for f in (ca.sin, ca.cos, ca.tan, ca.asin, ca.acos, ca.atan, ca.tanh, ca.exp)]
    values += [f(a, b) for f in (ca.fmin, ca.fmax, ca.atan2, ca.copysign, ca.le, ca.ne, ca.eq)]
    values += [ca.if_else(ca.logic_or(a < 0, ca.logic_and(b > 0, a > b)), -a, 2 * b), ca.sign(a)]
    values += [ca.sqrt(ca.fabs(a)), ca.log(1 + a**2), 1 / a, a / b, (a + 2) ** b, (a + 2) ** 0.3]
    routine = native.compile_update(fields, {"y": ca.vertcat(*values), "x": ca.vertcat(b, a)})
    expected = ca.Function("f", [fields.x], [ca.vertcat(*values)])
    run = ctypes.CFUNCTYPE(None, ctypes.c_int64)(routine.address)
    for point in [*np.random.default_rng(0).uniform(-1, 1, (50, 2)), [np.nan, 1], [1, np.nan]]:
        one = np.zeros(1, dtype)
        one["x"] = point
        run(one.ctypes.data)
        if np.isnan(point).any():
            assert np.isnan(one["y"][0, 8:10]).all()
        else:
            assert_allclose(one["y"][0, : len(values)], expected(point).full().ravel(), rtol=1e-13)
        assert_allclose(one["x"][0], point[::-1])
    with pytest.raises(InputError, match="operation erf cannot be compiled"):
        native.compile_update(fields, {"y": ca.erf(a)})


def support(packed, directions):
    size = directions.shape[1]
    shapes = np.zeros((len(packed), size, size))
    shapes[:, *np.tril_indices(size)] = packed
    shapes += np.tril(shapes, -1).mT
    return np.sqrt(np.einsum("di,nij,dj->nd", directions, shapes, directions).clip(0))


def holding_the_truth(nodes, parameters):
    """Return each node, or if it is split, the part whose cell holds the true parameters."""
    found = np.zeros(len(nodes), nodes.dtype["parts"].base)
    for k, (node, truth) in enumerate(zip(nodes, parameters, strict=True)):
        parts, count = node["parts"][: node["used"]], len(truth)
        holds = (np.abs(parts["centre"][:, :count] - truth) <= parts["half"][:, :count]).all(axis=1)
        found[k] = parts[holds][0] if len(parts) else node[list(found.dtype.names)]
    return found


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12])
def test_every_sampled_trajectory_of_a_random_system_is_inside_the_computed_sets(seed):
    """Actions are held for 25 steps. Then nothing new is certified, so each backup runs on."""
    system, everyone = random_system(seed), np.arange(COUNT)
    plant, free = Plant(system, COUNT, seed), Plant(system, COUNT, seed)
    estimator = SystemEstimator(plant.problem)
    shield = GatekeeperShield(plant.problem, estimator if seed % 4 else None)
    estimator.reset(plant.measurement, everyone)
    shield.reset(plant.measurement, everyone)
    proposals = plant.random.uniform(-1, 1, (COUNT, 1))
    directions, fill, nearest = plant.random.normal(size=(40, system.sizes[0])), 0.0, -np.inf
    unshielded = np.zeros(COUNT, bool)
    for step in range(system.horizon or 150):
        actions = proposals.copy()
        shield.decide(plant.measurement, actions)
        plant.step(actions)
        estimator.update(plant.measurement)
        shield.observe(plant.measurement)
        if step == 25:
            shield.sets = shield.sets.copy()
            shield.sets["bounds"] = np.nan
        if step < 25:
            free.step(proposals)
            unshielded |= free.excess() > 0
            free.states = free.states.clip(-2, 2)

        nodes = holding_the_truth(shield.committed, plant.parameters)
        errors, flowing = plant.states - nodes["position"], nodes["settled"] == 0
        widths = support(nodes["bounded"], directions) + support(nodes["gusty"], directions)
        shares = np.append(
            np.abs(errors) / nodes["radii"], (errors @ directions.T / widths)[flowing]
        )
        assert shares.max() <= 1
        assert shield.status["certified"].all()
        low, high = np.moveaxis(estimator.bounds, 2, 0)
        assert ((low <= plant.parameters) & (plant.parameters <= high)).all()
        fill, nearest = max(fill, shares.max()), max(nearest, plant.excess().max())
    assert shield.committed["settled"].all() == (system.horizon is None)
    assert fill > 0.4
    assert -0.5 < nearest <= 0
    assert unshielded.mean() > 0.5


@pytest.mark.parametrize("system", [CART, pendulum(), *map(random_system, (0, 1, 4, 7))])
def test_lqr_keeps_the_rim_of_the_terminal_ellipsoid_within_its_box(system):
    lqr = rests.regulator(system)
    terminal, plant = terminal_set.terminal_set(system, lqr), Plant(system, 300, 0)
    sizes, rim = (
        plant.random.choice([0, 0.4, 1], (300, 1)),
        plant.random.normal(size=plant.states.shape),
    )
    rim *= sizes / np.linalg.norm(rim, axis=1, keepdims=True)
    plant.states = system.equilibrium + rim @ scipy.linalg.sqrtm(terminal.shape)
    plant.measurement["state"], fill = plant.states, 0.0
    for _ in range(200):
        actions = (
            system.rest_action + (plant.measurement["state"] - system.equilibrium) @ lqr.gain.T
        )
        assert np.abs(actions).max() <= 1
        plant.step(actions)
        fill = max(fill, (np.abs(plant.states - system.equilibrium) / terminal.radii(sizes)).max())
    assert 0.5 < fill <= 1


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"states": {"angle": (-1, 1), "spin": (1, 2)}}, "not strictly within the limits of spin"),
        ({"dynamics": lambda x, u, p: [x[0] + 0.1, u[0]]}, "no input holds the equilibrium"),
        ({"inputs": {"torque": (3, 4)}}, "leaves none to spare"),
        ({"dynamics": lambda x, u, p: 1 / x}, "not finite at the equilibrium"),
        ({"dynamics": lambda x, u, p: x * ca.norm_2(x)}, "no derivative at the equilibrium"),
        ({"dynamics": lambda x, u, p: [1.1 * x[0], x[1] + u[0]]}, "no linear feedback stabilises"),
        ({"disturbance": 0.1}, "can drive (angle|torque) beyond its limits"),
        ({"parameters": {"gravity": (-400, 400)}}, "unstable, or too slow, for some parameters"),
        (
            {"dynamics": lambda x, u, p: [x[0] + 0.1 * x[1], x[1] + u[0] + 1e9 * x[0] ** 2]},
            "bends or jumps too much",
        ),
    ],
)
def test_a_system_without_a_terminal_set_is_refused_with_the_reason(changes, reason):
    with pytest.raises(InputError, match=f"No terminal set can be certified: .*{reason}"):
        SystemTube(pendulum(**changes).describe())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Unicycle-v0", "Quadcopter-v0"])
def test_naive_reaches_a_goal_with_a_clear_path_behind_the_gatekeeper(name):
    results = shieldgym.compare(
        name, "naive", "gatekeeper", episodes=4, scenario={"random_obstacles": 0}, progress=False
    )
    assert [(one.success, one.violations) for one in results.episodes] == [(True, 0)] * 4
