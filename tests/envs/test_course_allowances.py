"""The courses' allowances for the model's error and for the path between steps."""

import numpy as np
import pytest

import shieldgym
from shieldgym.envs.course.scenario import PERIOD
from shieldgym.models.course.vehicles import Quadcopter

every_environment = pytest.mark.parametrize("name", ["Unicycle-v0", "Quadcopter-v0"])


def one_step(name, count=1000):
    """Step MuJoCo from all over the gatekeeper's limits. Most entries are at a bound."""
    generator = np.random.default_rng(0)
    envs = shieldgym.make_vec(name, count, disturbance="none", sensor_noise=0, scenario="paper")
    envs.reset(seed=0)
    plant, problem = envs.unwrapped.plant, envs.unwrapped.problem
    states, actions = (
        generator.uniform(-3, 3, (count, size)).clip(-1, 1).astype(np.float32).astype(float)
        for size in (problem.vehicle.states, problem.action_size)
    )
    states *= np.abs(problem.system.limits).max(axis=1).clip(max=30)
    plant.states = states
    following = envs.step(actions)[0][:, : states.shape[1]]
    path = np.concatenate([states[:, None, : problem.axes], plant.paths[:, :-1, : problem.axes]], 1)
    return problem, problem.residuals(states, actions, following), path


@every_environment
def test_only_rounding_parts_mujoco_from_the_model_wherever_a_shield_can_go(name):
    problem, gaps, _ = one_step(name)
    assert (problem.vehicle.envelope <= problem.vehicle.limits).all()
    for stated in (problem.system.disturbance, problem.robust_problem().model_error):
        assert (np.abs(gaps) < stated / 1000).all()


def test_no_step_from_within_the_limits_turns_further_than_the_model_is_exact_for():
    """The bound of docs/courses.md. The gyroscopic term only turns the rates in roll and pitch."""
    h, limits, (side, other, upright) = PERIOD / 4, Quadcopter.limits, Quadcopter.inertia
    gains = h * Quadcopter.input_bounds[1, 1:] / Quadcopter.inertia
    across, about, turns = np.hypot(*limits[9:11]), limits[11], []
    for _ in range(4):
        across = across * np.hypot(1, h * about * (upright / side - 1)) + np.hypot(*gains[:2])
        about += gains[2]
        turns.append(h * np.hypot(across, about))
    assert side == other
    assert max(turns) <= 0.25
    assert limits[7] + sum(turns) < np.pi / 2


@every_environment
def test_a_step_is_as_long_and_as_bent_as_its_sweep_and_no_more(name):
    problem, _, path = one_step(name)
    chord = np.linspace(path[:, 0], path[:, -1], path.shape[1], axis=1)
    length, sag = problem.vehicle.sweep(problem.period)
    assert 0.7 * length < np.linalg.norm(path[:, -1] - path[:, 0], axis=1).max() <= length + 1e-12
    assert 0.5 * sag < np.linalg.norm(path - chord, axis=2).max() <= sag


def test_the_quadcopters_sweep_is_that_of_a_dive_at_full_thrust():
    acceleration, speed = 15 + 9.81, np.linalg.norm([3, 2, 2])
    length, sag = Quadcopter().sweep(0.1)
    assert length >= 0.1 * speed + acceleration * 0.025**2 * (1 + 2 + 3 + 4)
    assert sag == pytest.approx(acceleration * 0.025**2 * ((1 + 2 + 3 + 4) / 2 - (1 + 2)))


@every_environment
@pytest.mark.parametrize("shield", ["gatekeeper", "nrto"])
@pytest.mark.parametrize("surface", ["wall", "obstacle"])
def test_the_worst_path_between_two_allowed_states_just_touches(name, shield, surface):
    """Its chord is the longest, is pushed along and away at its end, and sags inwards."""
    axes = 2 + (name == "Quadcopter-v0")
    centre, radius = np.array([4.0, 3.0, 1.5][:axes]), 0.3
    env = shieldgym.make(name, scenario={"obstacles": [[*centre, radius]]})
    env.reset(seed=0)
    problem, layout = env.unwrapped.problem, np.append(centre, radius)
    plan, rest = problem.robust_problem(), np.zeros(problem.vehicle.states - axes)
    length, sag = problem.vehicle.sweep(problem.period)
    jump = problem.tau**0.5 * problem.disturbance_scales[0]

    def allowed(clearance):
        """Try an end of the chord, where the robot would pass this far from the surface."""
        away = clearance + problem.vehicle.radius + sag + jump
        place = centre + np.array([(length + jump) / 2, radius + away, 0][:axes])
        place[1] = place[1] if surface == "obstacle" else away
        state = np.append(place, rest)
        if shield == "nrto":
            return plan.keeps(1, state)
        return problem.system.rows(np.append(state, layout)[None]).max() <= 0

    assert allowed(1e-5)
    assert not allowed(0.0 if surface == "obstacle" else -1e-9)
