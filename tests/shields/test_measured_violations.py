"""A reading that proves a violation withdraws the certificate, even from inside the tube."""

import numpy as np
import pytest

import shieldgym

SPHERE = {"shape": "sphere", "center": [8, 3, 1.5], "radius": 0.5}
ROBOTS = {
    "DragQuadrotor-v0": {"start": [2, 3, 1.5], "goal": [10, 1, 1], "obstacles": [SPHERE]},
    "Terrain-v0": {"start": [0, 0], "goal": [8, 8], "craters": [[5, 0, 0.5]], "drift_limit": 0},
    "Collector-v0": {"obstacles": [[3, 0, 0.5, 0.5]]},
}


def move_obstacle(base, gap, index=0):
    """Put the obstacle `gap` from a robot, along x. The collecting robot has not sensed it yet."""
    problem, place = base.problem, base.plant.qpos[index].copy()
    place[0] += problem.robot_radius + 0.5 + gap
    if hasattr(problem, "craters"):
        problem.craters[index, 0, :2] = place
    else:
        obstacles = getattr(base.plant, "_obstacles", None)
        obstacles = problem.obstacles if obstacles is None else obstacles
        obstacles["center"][index, 0, : len(place)] = place


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("identify", [False, True])
@pytest.mark.parametrize("gap", [-0.05, 0.3])
def test_an_obstacle_that_is_put_on_the_robot_withdraws_the_certificate(name, identify, gap):
    env = shieldgym.make(name, "gatekeeper", identify=identify, scenario=ROBOTS[name])
    env.reset(seed=0)
    still = np.zeros(env.action_space.shape)
    assert env.step(still)[4]["certified"]
    move_obstacle(env.unwrapped, gap)
    info = env.step(still)[4]
    assert (info["certified"], info["cost"]) == (gap > 0, gap < 0)


@pytest.mark.parametrize("name", ROBOTS)
def test_an_episodes_last_step_is_judged_among_its_own_obstacles(name):
    keywords = {"autoreset_mode": "SameStep", "max_episode_steps": 1}
    envs = shieldgym.make_vec(name, 2, "gatekeeper", **keywords)
    envs.reset(seed=0)
    move_obstacle(envs.unwrapped, -0.6, index=1)
    info = envs.step(np.zeros(envs.action_space.shape))[4]
    assert info["final_info"]["certified"].tolist() == [True, False]


def test_the_next_episodes_craters_withdraw_no_certificate():
    keywords = {"autoreset_mode": "SameStep", "max_episode_steps": 1}
    envs = shieldgym.make_vec("Terrain-v0", 16, "gatekeeper", **keywords)
    envs.reset(seed=0)
    base, covered = envs.unwrapped, 0
    for _ in range(4):
        assert envs.step(np.zeros((16, 2)))[4]["final_info"]["certified"].all()
        craters, places = base.problem.craters, base.reached["position"][:, None]
        covered += (np.linalg.norm(craters[..., :2] - places, axis=2) < craters[..., 2]).sum()
    assert covered > 0


def fits(name, **readings):
    """Say if a tube accepts readings at the very centre of its cross-section."""
    env = shieldgym.make(name, "gatekeeper", identify=False, scenario=ROBOTS[name])
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape))
    if name == "Collector-v0":
        ground_map = env.unwrapped.problem.ground_maps[0]
        ground_map["obstacles"][0], ground_map["obstacle_count"] = (
            env.unwrapped.plant._obstacles[0, 0],
            1,
        )
    shield, measurement = env.shield, env.unwrapped.measurement.copy()
    for field, value in readings.items():
        measurement[field] = value
    for field in {"position", "velocity"} & set(measurement.dtype.names):
        centre = shield.committed[field]
        centre[:] = measurement[field] @ [1, 1j] if centre.dtype == complex else measurement[field]
    arrays = shield.tube.constants, shield.tube.layouts, shield.committed, measurement
    return shield.tube.functions.contains(*(array.view(np.recarray)[0] for array in arrays))


SLANT = 0.7 / np.sqrt(2)
FENCE = 5 * np.sqrt(2) + 2


@pytest.mark.parametrize(
    ("name", "field", "limit", "outwards", "noise"),
    [
        ("DragQuadrotor-v0", "position", [2, 3, 0.2], [0, 0, -1], 0.005),
        ("DragQuadrotor-v0", "position", [8 - SLANT, 3 + SLANT, 1.5], [1, -1, 0], 0.005),
        ("DragQuadrotor-v0", "velocity", [0, -2.5, 0], [0, -1, 0], 0.01),
        ("Terrain-v0", "position", [0, 10], [0, 1], 1e-4),
        ("Terrain-v0", "position", [5 - SLANT, SLANT], [1, -1], 1e-4),
        ("Collector-v0", "position", [0, 0.1 - FENCE], [0, -1], 0.001),
        ("Collector-v0", "position", [FENCE - 0.1, 0], [1, 0], 0.001),
        ("Collector-v0", "position", [2.4, 0], [1, 0], 0.001),
    ],
)
def test_only_a_violation_that_the_noise_cannot_explain_counts(name, field, limit, outwards, noise):
    for share in (0.95, 1.05):
        reading = np.add(limit, share * noise * np.array(outwards))
        assert fits(name, **{field: reading}) == (share < 1)


@pytest.mark.parametrize(
    ("mass", "speed", "expected"),
    [(7, 0.0505, True), (7.1, 0, False), (1.9, 0, False), (3, 0.051, False), (2, 0.5, True)],
)
def test_a_load_that_the_collecting_robot_cannot_have_counts_too(mass, speed, expected):
    assert fits("Collector-v0", mass=mass, velocity=[speed, 0]) == expected


@pytest.mark.slow
def test_the_next_episodes_balls_withdraw_no_certificate_of_the_arms_plan(monkeypatch):
    scenario = {"base": "paper", "model": "full"}
    keywords = {"autoreset_mode": "SameStep", "max_episode_steps": 1, "scenario": scenario}
    envs = shieldgym.make_vec("Franka-v0", 1, "nrto", **keywords)
    envs.reset(seed=0)
    plant, restart = envs.unwrapped.plant, envs.unwrapped.plant.reset

    def restart_with_a_ball_on_the_hand(*arguments):
        hand = plant.problem.postures(plant.measurement["position"]).flanges[0]
        restart(*arguments)
        plant.problem.obstacles[0, 0, :3] = hand

    monkeypatch.setattr(plant, "reset", restart_with_a_ball_on_the_hand)
    monkeypatch.setattr(envs.shield, "reset", lambda *_: None)
    info = envs.step(envs.shield.status["policy_action"].copy())[4]
    assert info["final_info"]["certified"].all()
