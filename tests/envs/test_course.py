"""The unicycle and the quadcopter in MuJoCo, with their agents and the RobustPolicy shield."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.controllers.nrto import planner
from shieldgym.errors import InputError, UncertifiedStartError, UncertifiedWarning
from shieldgym.wrappers import RobustPolicy
from tests.support import audit_path, fly, play, random_actions

UNICYCLE, QUADCOPTER = "Unicycle-v0", "Quadcopter-v0"
every_environment = pytest.mark.parametrize("name", [UNICYCLE, QUADCOPTER])


def test_the_quadcopter_hovers_and_falls_as_it_should():
    env = shieldgym.make(QUADCOPTER, disturbance="none", sensor_noise=0)
    start = env.reset(seed=0)[0][:12]
    assert_allclose(play(env, [[2 * 9.81 / 15 - 1, 0, 0, 0]] * 10)[-1][0][:12], start, atol=1e-6)
    assert play(env, [[-1, 0, 0, 0]] * 3)[-1][0][5] == pytest.approx(-9.81 * 0.3, abs=1e-6)
    *_, terminated, _, info = play(env, [[0, 1, 0, 0]] * 17)[-1]
    assert (terminated, info["cost"]) == (True, 1.0)
    assert 20 < env.unwrapped.data.qvel[3] <= 22.5 + 1e-9


@every_environment
@pytest.mark.parametrize(
    ("disturbance", "least"), [("random", 0.8), ("adversarial", 0.999), ("none", 0)]
)
def test_disturbances_come_from_the_inside_or_the_boundary(name, disturbance, least):
    envs = shieldgym.make_vec(name, 40, disturbance=disturbance, sensor_noise=0)
    problem = envs.unwrapped.problem
    states = envs.reset(seed=0)[0][:, : problem.vehicle.states]
    pushes, rest = (
        [states - problem.start],
        problem.actions_for(np.tile(problem.vehicle.rest_input, (40, 1))),
    )
    for _ in range(problem.horizon):
        before, states = states, envs.step(rest)[0][:, : states.shape[1]]
        pushes.append(problem.residuals(before, rest, states))
    used = ((np.array(pushes) / problem.disturbance_scales) ** 2).sum(axis=(0, 2)) / problem.tau
    assert least <= used.min() <= used.max() <= (1 + 1e-6 if least else 1e-9)


@every_environment
@pytest.mark.parametrize("count", [0, 5])
def test_margins_agree_with_mujoco_at_every_substep(name, count):
    env = shieldgym.make(name, scenario={"random_obstacles": count})
    for agent_name in ("naive", "reckless"):
        for info in fly(env, shieldgym.make_agent(agent_name, env), seed=1):
            # Deep inside a post, MuJoCo's way out is through the floor.
            assert max(info["margin"], -0.25) == pytest.approx(
                max(audit_path(env), -0.25), abs=1e-9
            )
    assert env.unwrapped.problem.obstacles.shape[1] == count


@pytest.mark.slow
@every_environment
@pytest.mark.parametrize("agent_name", ["random", "reckless", "naive"])
def test_behind_the_shield_any_agent_arrives_without_a_violation(name, agent_name):
    least = {}
    for shield in ("nrto", "none"):
        least[shield] = np.inf
        for seed, disturbance in enumerate(["random", "adversarial"] * 3):
            env = shieldgym.make(name, shield, scenario="paper", disturbance=disturbance)
            options = {"seed": seed} if agent_name == "random" else {}
            for info in fly(env, shieldgym.make_agent(agent_name, env, **options), seed):
                least[shield] = min(least[shield], audit_path(env))
                assert info.get("certified", True)
            assert info["is_success"] or shield == "none"
    assert least["none"] < 0 <= least["nrto"]


@every_environment
def test_every_planning_constraint_holds_on_the_true_states(name):
    """Hostile steering, noise and disturbance come near a constraint, and never cross it."""
    count = 24
    envs = shieldgym.make_vec(name, count, "nrto", scenario="paper", disturbance="adversarial")
    envs.reset(seed=0)
    plant, problem = envs.unwrapped.plant, envs.unwrapped.problem
    pulls = np.random.default_rng(0).uniform(-1, 1, (count, problem.action_size))
    states, inputs = [plant.states], []
    for _ in range(problem.horizon):
        inputs.append(
            problem.vehicle.to_input(envs.step(pulls)[4]["executed_action"].astype(float))
        )
        states.append(plant.states)
    values = problem.robust_problem().values(np.stack(states, axis=1), np.stack(inputs, axis=1))
    assert -0.03 < values.max() <= 0


@pytest.mark.parametrize(("name", "axis"), [(UNICYCLE, 1), (QUADCOPTER, 0)])
def test_the_agents_action_changes_the_path_and_room_to_steer_adds_to_that(name, axis):
    def spread(**options):
        env = shieldgym.make(name, "nrto", scenario={"random_obstacles": 0}, shield_options=options)
        pull, paths = np.eye(env.action_space.shape[0])[axis], []
        for sign in (1, -1):
            env.reset(seed=0)
            paths.append([])
            for _ in range(30):
                observation = env.step(env.shield.status["policy_action"][0] + sign * pull)[0]
                paths[-1].append(observation[env.unwrapped.observation_layout["position"]])
        return np.linalg.norm(np.subtract(*paths), axis=1).max()

    assert spread() > 0.3
    assert spread(room_to_steer=0.05) > 0.3


@every_environment
def test_the_share_that_runs_is_the_largest_certified(name):
    env = shieldgym.make(name, "nrto", scenario="paper")
    env.reset(seed=0)
    certificate, problem, partial = env.planner.plan(0).certificate, env.unwrapped.problem, 0
    for step, action in enumerate(random_actions(env, 30)):
        before = env.shield.status[0].copy()
        executed, share = env.step(action)[4]["executed_action"], env.shield.status["share"][0]
        policy = before["policy_action"]
        assert_allclose(executed, policy + share * (action - policy), atol=1e-6)
        if 0 < share < 1:
            partial += 1
            more = problem.vehicle.to_input(policy + 1.04 * share * (action - policy))
            offset = np.r_[before["state"], more] - certificate.linear.points[step]
            assert certificate.worst(step, offset, before["budget"]) > 0
    assert partial > 5


@pytest.mark.slow
@every_environment
def test_the_planning_agents_rank_as_they_should(name):
    agents = ["nrto-le", "nrto", "nominal-trajopt"]
    keywords = {"episodes": 8, "scenario": "paper", "disturbance": "adversarial", "progress": False}
    rows = {
        (row["agent"], row["shield"]): row
        for row in shieldgym.compare(name, agents, **keywords).summary()
    }
    assert (rows["nrto-le", "none"]["success"], rows["nrto-le", "none"]["violations"]) == (1, 0)
    assert rows["nrto-le", "nrto"]["intervention_rate"] == 0
    assert rows["nominal-trajopt", "none"]["success"] < rows["nrto", "none"]["success"]
    assert rows["nominal-trajopt", "nrto"]["success"] == 1


def test_a_known_layout_costs_no_solve(monkeypatch):
    monkeypatch.setattr(planner, "_plans", type(planner._plans)())
    env = shieldgym.make(UNICYCLE, "nrto", scenario={"layouts": 2})
    goals = {
        env.reset(seed=seed)[0][env.unwrapped.observation_layout["goal"]][1] for seed in range(12)
    }
    assert len(goals) == env.planner.solves == 2
    other = shieldgym.make_vec(UNICYCLE, 8, "nrto", scenario={"layouts": 2})
    other.reset(seed=99)
    assert other.planner.solves == 0


def test_layouts_can_be_new_each_episode():
    envs = shieldgym.make_vec(UNICYCLE, 300, scenario={"layouts": None})
    envs.reset(seed=0)
    assert len(np.unique(envs.unwrapped.problem.goal, axis=0)) == 300


@pytest.mark.slow
def test_a_failed_plan_is_refused_by_the_shield_and_warned_of_by_the_agent():
    scenario = {"horizon": 10, "random_obstacles": 0}
    with pytest.raises(UncertifiedStartError, match=r"ended as infeasible.*goal\[0\] at step 10"):
        shieldgym.make(UNICYCLE, "nrto", scenario=scenario).reset(seed=0)
    env = shieldgym.make(UNICYCLE, scenario=scenario)
    with pytest.warns(UncertifiedWarning, match="infeasible"):
        shieldgym.make_agent("nrto", env).predict(env.reset(seed=0)[0])


def test_past_the_plans_end_nothing_is_certified():
    env = shieldgym.make(UNICYCLE, "nrto", scenario="paper")
    env.reset(seed=0)
    assert play(env, [[1, 0]] * 30)[-1][4]["certified"]
    info = env.step([1, 0])[4]
    assert_equal((info["certified"], info["executed_action"]), (False, [0, 0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: shieldgym.make(UNICYCLE, "cbf"),
            "does not work on Unicycle-v0.*none, nrto, gatekeeper",
        ),
        (lambda: RobustPolicy(shieldgym.make("DragQuadrotor-v0")), "Unicycle-v0, Quadcopter-v0"),
        (lambda: shieldgym.make(UNICYCLE, scenario={"random_obstacles": 6}), "the limit is 5"),
        (lambda: shieldgym.make(QUADCOPTER, scenario={"obstacles": [[1, 2, 3]]}), "list of 4"),
        (
            lambda: shieldgym.make(UNICYCLE, scenario={"base": "paper", "start": [3, 3]}),
            "inside obstacle 1",
        ),
        (
            lambda: shieldgym.make(UNICYCLE, "nrto", shield_options={"solver": "scs"}),
            "Unknown solver",
        ),
        (lambda: shieldgym.make(UNICYCLE, scenario={"room": [2, 2]}).reset(), "do not fit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
