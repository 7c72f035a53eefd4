"""The bounds on unknown ground hold the truth, and the gatekeeper stays where it can hold."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import shieldgym
from shieldgym.errors import UncertifiedStartError
from tests.support import audit_path, fly, random_actions
from tests.support.terrain_reference import drive

NAME = "Terrain-v0"


def effort(parameters, limit):
    field = parameters.reshape(-1, 2, 3)
    return np.abs(np.linalg.solve(field[..., 1:], field[..., :1])).max(axis=(1, 2)) / limit


def roam(shield, steps=300, **keywords):
    """Drive 32 robots in fixed directions. Return the steepest ground met, and the least margin."""
    envs = shieldgym.make_vec(NAME, 32, shield, **keywords)
    envs.reset(seed=0)
    headings = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 32, 2))
    steepest, least = 0.0, np.inf
    for action in headings.repeat(steps // 3, axis=0):
        info = envs.step(action)[4]
        truth, bounds = envs.unwrapped.true_parameters, info["parameter_bounds"]
        assert ((bounds[..., 0] <= truth) & (truth <= bounds[..., 1])).all()
        assert np.all(info.get("certified", True))
        steepest = max(steepest, effort(truth, envs.unwrapped.problem.input_limit).max())
        least = min(least, info["margin"].min())
    return steepest, least


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_the_shield_keeps_off_ground_that_cannot_be_held(disturbance):
    steepest, least = roam("gatekeeper", disturbance=disturbance)
    assert 0.8 < steepest < 1
    assert 0 < least < 0.05
    steepest, least = roam(None, disturbance=disturbance)
    assert steepest > 1
    assert least < 0


@pytest.mark.slow
def test_mujocos_geometry_finds_no_violation_at_any_substep():
    def least(shield, seed):
        env = shieldgym.make(NAME, shield, disturbance="adversarial")
        return min(
            audit_path(env) for _ in fly(env, shieldgym.make_agent("reckless", env), seed, 60)
        )

    for seed in range(3):
        assert least(None, seed) < 0 < least("gatekeeper", seed)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    period=st.sampled_from([0.02, 0.1, 0.25]),
    noise=st.sampled_from([0, 1, 30]),
    bound=st.sampled_from([0, 0.015, 0.1]),
    gain=st.sampled_from([0, 0.02, 0.15]),
    horizon=st.sampled_from([1, 2, 6]),
    identify=st.booleans(),
)
def test_the_robot_stays_in_its_tube_in_any_scenario(
    seed, period, noise, bound, gain, horizon, identify
):
    generator = np.random.default_rng(seed)
    env = shieldgym.make(
        NAME,
        "gatekeeper",
        identify=identify,
        scenario={"period": period, "disturbance_bound": bound, "gain_lipschitz": gain},
        sensor_noise=noise,
        disturbance=lambda time, state: bound * generator.choice([-1, 1], 2),
        shield_options={"horizon": horizon},
    )
    try:
        env.reset(seed=seed)
    except UncertifiedStartError:
        assume(False)
    for action in 2 * random_actions(env, 200, seed):
        _, _, terminated, _, info = env.step(action)
        assert info["certified"]
        assert info["margin"] > 0
        if terminated:
            break


def test_the_bounds_grow_with_distance_and_shrink_with_excitation():
    env = shieldgym.make(NAME, scenario={"start": [-8, 0], "goal": [8, 8], "drift_limit": 0.3})
    pad = np.ptp(env.reset(seed=0)[1]["parameter_bounds"], axis=1)
    for _ in range(100):
        far = np.ptp(env.step([1, 0])[4]["parameter_bounds"], axis=1)
    for action in [[1, 0], [-1, 0], [0, 1], [0, -1]] * 3:
        excited = np.ptp(env.step(action)[4]["parameter_bounds"], axis=1)
    assert (far > 2 * pad).all()
    assert excited.sum() < 0.7 * far.sum()


def test_without_identification_the_robot_stays_near_its_pad():
    def reach(identify):
        env = shieldgym.make(NAME, "gatekeeper", identify=identify)
        places = [
            env.unwrapped.data.qpos.copy()
            for _ in fly(env, shieldgym.make_agent("naive", env), 0, 150)
        ]
        return np.linalg.norm(places[-1] - places[0])

    assert 0.2 < reach(False) < 2.5 < 8 < reach(True)


def test_a_robot_stopped_at_a_steep_slope_can_leave_it(tmp_path):
    np.save(tmp_path / "bank.npy", np.tile(-0.03 * np.linspace(0, 20, 41) ** 2, (41, 1)))
    scenario = {
        "height_map": tmp_path / "bank.npy",
        "start": [-9, 0],
        "goal": [9, 0],
        "solvable": False,
        "random_craters": 0,
    }
    env = shieldgym.make(NAME, "gatekeeper", scenario=scenario)
    assert drive(env, shieldgym.make_agent("naive", env), 0, 200)[:2] == (False, 0)
    stopped = env.unwrapped.data.qpos[0]
    assert 0.75 < effort(env.unwrapped.true_parameters, 1) < 1
    for _ in range(200):
        env.step([-1, 0])
    assert env.unwrapped.data.qpos[0] < stopped - 2
    env = shieldgym.make(NAME, scenario=scenario)
    drive(env, shieldgym.make_agent("naive", env), 0, 200)
    assert effort(env.unwrapped.true_parameters, 1) > 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scenario": "paper"}, r"cannot be held at \[8.5, 8.5\].* about 1\d\d%"),
        ({"scenario": {"disturbance_bound": 0.9}}, "cannot be held.*within the bounds"),
        ({"scenario": {"period": 2.0}}, "within one step"),
        ({"scenario": {"start": [9.999, 0], "drift_limit": 0}}, "clear of every crater and edge"),
    ],
)
def test_a_start_is_refused_with_its_reason(keywords, message):
    with pytest.raises(UncertifiedStartError, match=message):
        shieldgym.make(NAME, "gatekeeper", **keywords).reset(seed=0)


def test_the_part_of_the_papers_field_that_can_be_held_is_shielded():
    scenario = {"base": "paper", "start": [-3.5, 3.5]}
    for shield, violates in (("gatekeeper", False), (None, True)):
        env = shieldgym.make(NAME, shield, scenario=scenario)
        env.reset(seed=0)
        results = [env.step([-1, -1]) for _ in range(300)]
        assert any(result[4]["cost"] for result in results) is violates
        assert np.linalg.norm(results[-1][0][:2] - [-3.5, 3.5]) > 1


def test_the_ball_is_outside_the_model_and_the_shield_says_so():
    env = shieldgym.make(NAME, "gatekeeper", scenario="contact")
    infos = list(fly(env, shieldgym.make_agent("random", env), 0, 60))
    assert infos[-1]["model_falsified"]
    assert not infos[-1]["certified"]


def test_a_start_with_little_to_spare_is_no_prison(tmp_path):
    np.save(tmp_path / "ramp.npy", np.tile(0.28 * np.linspace(0, 20, 5), (5, 1)))
    scenario = {
        "height_map": tmp_path / "ramp.npy",
        "start": [0, 0],
        "goal": [9, 9],
        "solvable": False,
        "random_craters": 0,
    }
    env = shieldgym.make(NAME, "gatekeeper", scenario=scenario)
    env.reset(seed=0)
    assert effort(env.unwrapped.true_parameters, 1) > 0.8
    assert [env.step([-1, 0]) for _ in range(300)][-1][0][0] < -1
