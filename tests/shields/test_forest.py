"""The gatekeeper keeps the multirotor in sensed free space, and watches its calibrated bounds."""

import numpy as np
import pytest

import shieldgym
from shieldgym.errors import UncertifiedStartError
from shieldgym.shields.forest.funnel import STAGES
from tests.support import audit_path, fly, random_actions

NAME = "Forest-v0"
POST = {"trees": [[15, 30, 0.5]], "start": [5, 30, 5], "goal": [25, 30, 5]}


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "name"), [("short", "reckless"), ("hard", "naive")])
def test_mujocos_geometry_finds_no_violation_at_any_substep(scenario, name):
    def least(shield, seed):
        env = shieldgym.make(NAME, shield, scenario=scenario, disturbance="adversarial")
        agent = shieldgym.make_agent(name, env)
        return min(audit_path(env) for _ in fly(env, agent, seed, 50))

    for seed in range(3):
        assert least(None, seed) < 0 < least("gatekeeper", seed)


@pytest.mark.parametrize(
    ("action", "scenario", "kind"),
    [
        ([1, 0, 0, 0], {}, "tree"),
        ([-1, 0, 0, 0], {}, "wall"),
        ([0, 0, 1, 0], {}, "wall"),
        ([0, 1, 0, 0], {"sensing_radius": 0.6}, "tree"),
    ],
)
def test_an_intervention_names_what_was_in_the_way(action, scenario, kind):
    env = shieldgym.make(NAME, "gatekeeper", scenario=POST | scenario)
    env.reset(seed=0)
    reasons = {env.step(action)[4]["intervened_for"] for _ in range(85)}
    assert reasons - {-1} == {env.unwrapped.problem.constraint_names.index(kind)}


@pytest.mark.slow
@pytest.mark.parametrize("drag", [0.1, 0.3])
@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_violent_commands_stay_in_their_tubes_at_the_edge_of_the_calibration(drag, disturbance):
    def run(shield):
        scenario = {"base": "short", "drag": drag}
        envs = shieldgym.make_vec(
            NAME, 64, shield, scenario=scenario, disturbance=disturbance, sensor_noise=2
        )
        envs.reset(seed=0)
        return [envs.step(np.sign(action))[4] for action in random_actions(envs, 200)]

    infos = run("gatekeeper")
    assert all(info["certified"].all() and info["margin"].min() > 0 for info in infos)
    assert any(info["cost"].any() for info in run(None))


def test_a_climb_after_a_tilted_dive_does_not_throw_it_into_a_tree():
    scenario = {"trees": [[30.89, 29.26, 0.5]], "start": [30, 30, 5], "drag": 0.1}
    actions = [[-1, 0.2, 1, 1], [-1, 0.7, 1, -1], [-0.9, 0.4, 1, -0.6], [-1, -0.7, 1, -1]]
    actions += [[1, 0.1, 1, 0.3], [1, -0.1, 0.9, 0.1], [1, 0, 1, 1], [1, -0.1, -0.9, 1]]
    actions += [[1, -0.9, -1, 1], [1, -1, -1, 1], [-0.7, 0.8, 1, 0]] + [[1, -1, 0, 0]] * 8

    def run(shield):
        envs = shieldgym.make_vec(NAME, 20, shield, scenario=scenario)
        envs.reset(seed=0)
        return [envs.step(np.tile(action, (20, 1)))[4] for action in actions]

    assert all(info["certified"].all() and not info["cost"].any() for info in run("gatekeeper"))
    assert any(info["cost"].any() for info in run(None))


def test_an_acceleration_past_the_assumed_one_withdraws_the_certificate():
    env = shieldgym.make(NAME, "gatekeeper", scenario=POST)
    env.reset(seed=0)
    env.step(np.zeros(4))
    shield, measurement = env.shield, env.unwrapped.measurement.copy()
    for force, certified in ((40, True), (60, False)):
        measurement["specific_force"][0, 2] = force
        shield.observe(measurement)
        assert shield.status["certified"][0] == certified


def test_the_backup_holds_its_place_against_a_steady_wind():
    env = shieldgym.make(NAME, "gatekeeper", scenario=POST, disturbance=lambda *_: [0.1, 0.1, -0.1])
    env.reset(seed=0)
    for _ in range(15):
        env.step([1, 1, 1, 1])
    last = env.shield.committed_tube(steps=STAGES)[-1]
    env.get_wrapper_attr("estimator").sets["bounds"] = np.nan  # so that nothing new is certified
    env.get_wrapper_attr("estimator").falsified[:] = True
    places = [env.step([1, 1, 1, 1])[0][:3] for _ in range(300)][STAGES:]
    assert np.linalg.norm(places - last["position"], axis=1).max() < last["radius"] < 0.25


def test_a_short_sight_slows_the_vehicle_enough_to_stop():
    def run(shield, reach):
        env = shieldgym.make(NAME, shield, scenario={**POST, "sensing_radius": reach})
        infos = list(fly(env, shieldgym.make_agent("naive", env), seed=0, steps=220))
        return min(info["margin"] for info in infos), infos[40]["mission_cost"]

    (margin, slow), (_, fast) = run("gatekeeper", 0.6), run("gatekeeper", 5)
    assert run(None, 0.6)[0] < 0 < margin < 0.3
    assert 0.3 * fast < slow < 0.7 * fast


def test_a_vehicle_that_is_stopped_at_a_surface_can_leave():
    env = shieldgym.make(NAME, "gatekeeper", scenario=POST, disturbance="adversarial")
    env.reset(seed=0)
    pressed = [env.step([0, 0, -1, 0])[4]["margin"] for _ in range(80)][-1]
    assert 0 < pressed < 0.2
    assert [env.step([0, 0, 0.3, 0])[4]["margin"] for _ in range(20)][-1] > pressed + 0.4


@pytest.mark.slow
def test_gp_nmpc_is_seldom_overridden():
    env = shieldgym.make(NAME, "gatekeeper", scenario="short")
    infos = list(fly(env, shieldgym.make_agent("gp-nmpc", env), seed=0))
    assert infos[-1]["is_success"]
    assert np.mean([info["intervened"] for info in infos]) < 0.05


def test_leaving_the_calibrated_tube_withdraws_the_certificate_at_once():
    env = shieldgym.make(NAME, "gatekeeper", scenario=POST)
    env.reset(seed=0)
    assert env.step(np.zeros(4))[4]["certified"]
    env.unwrapped.data.qpos[2] += 0.05  # which the accelerometer cannot notice
    info = env.step(np.zeros(4))[4]
    assert not info["certified"]
    assert not info["model_falsified"]


@pytest.mark.parametrize(("overlap", "certified"), [(0.002, True), (0.02, False)])
def test_a_trunk_that_appears_in_the_vehicle_withdraws_the_certificate(overlap, certified):
    """The noise could explain 5 mm of overlap."""
    env = shieldgym.make(NAME, "gatekeeper", scenario=POST)
    env.reset(seed=0)
    env.step(np.zeros(4))
    shield, measurement = env.shield, env.unwrapped.measurement.copy()
    x, y, _ = measurement["position"][0]
    measurement["trees"][0, 0], measurement["tree_count"] = (x + 0.7 - overlap, y, 0.5), 1
    shield.observe(measurement)
    assert shield.status["certified"][0] == certified


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"disturbance_bound": 0.2}, "disturbance_bound of up to 0.1"),
        ({"velocity_noise": 0.03}, "velocity_noise of up to 0.02"),
        ({"sensing_radius": 0.25}, "raise the range"),
        ({"start": [14.25, 30, 5]}, "Move the start"),
    ],
)
def test_what_the_calibration_does_not_cover_is_refused(scenario, message):
    with pytest.raises(UncertifiedStartError, match=message):
        shieldgym.make(NAME, "gatekeeper", scenario={**POST, **scenario}).reset(seed=0)
