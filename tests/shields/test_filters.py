"""The baseline shields `cbf` and `mpsc`, as a user meets them."""

import copy
import pickle
import runpy
from pathlib import Path

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from mujoco.batch import Batch
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym import registry
from shieldgym.envs.core.plant import Plant
from shieldgym.envs.viewer import panel
from shieldgym.errors import ActionError, InputError
from shieldgym.factory.shields import add_wrappers
from shieldgym.models.constraint import Constraint
from tests.contract.test_shields import reachable, sealed
from tests.support import audit_path, fly, play, random_actions, unprivileged_agents

ROOM = "DragQuadrotor-v0"
FILTERED = [name for name, entry in registry.ENVIRONMENTS.items() if entry.filters]
TOO_FAST = {"start": [0.45, 3, 1.5], "start_velocity": [-2.4, 0.6, 0], "random_obstacles": 0}
each_filter = pytest.mark.parametrize("shield", registry.FILTERS)


@pytest.mark.slow
@each_filter
@pytest.mark.parametrize("name", FILTERED)
def test_a_reckless_agent_rides_the_boundary_without_a_violation(name, shield):
    def least_margin(shield):
        env = shieldgym.make(name, shield, disturbance="adversarial")
        infos = fly(env, shieldgym.make_agent("reckless", env), seed=0, steps=200)
        return min(min(info["margin"], audit_path(env)) for info in infos)

    assert 0 <= least_margin(shield) < 0.03
    assert least_margin("none") < 0


@pytest.mark.slow
@each_filter
@pytest.mark.parametrize("drag", [0.0, 0.5])
def test_the_margins_cover_the_prior_among_many_obstacles(shield, drag):
    def outcome(shield):
        scenario = {"room": [16, 8, 3], "random_obstacles": 12, "drag": [drag]}
        envs = shieldgym.make_vec(
            ROOM, 6, shield, scenario=scenario, identify=False, disturbance="adversarial"
        )
        agent, (observations, _) = shieldgym.make_agent("naive", envs), envs.reset(seed=0)
        counts = np.zeros(2)
        for _ in range(200):
            observations, *_, info = envs.step(agent.predict(observations)[0])
            counts += info["cost"].sum(), info["is_success"].sum()
        return counts

    violations, arrivals = outcome(shield)
    assert violations == 0
    assert arrivals >= 2
    assert outcome("none")[0] > 0


@pytest.mark.slow
@each_filter
def test_the_collector_stops_before_an_obstacle_that_it_has_not_seen(shield):
    def drive(shield, obstacles):
        scenario = {"obstacles": obstacles, "objects": [[0, 4]], "masses": [1]}
        env = shieldgym.make("Collector-v0", shield, scenario=scenario)
        env.reset(seed=0)
        return [result[4] for result in play(env, np.tile([1.0, 0.0], (90, 1)))]

    ahead, behind = [[4, 0, 0.3, 1]], [[-4, 0, 0.3, 1]]
    blocked, free = drive(shield, ahead), drive(shield, behind)
    assert 0 <= min(info["margin"] for info in blocked) < 0.05
    assert any(info["cost"] for info in drive("none", ahead))
    seen = next(k for k, info in enumerate(blocked) if info["obstacle_detections"])
    assert_equal(*([one["executed_action"] for one in run[: seen + 1]] for run in (blocked, free)))
    assert not any(info["intervened"] for info in blocked[:10])


@each_filter
def test_info_says_what_ran_and_claims_no_certificate(shield):
    env = shieldgym.make(ROOM, shield, shield_options={"penalty": 2.0, "observe_state": True})
    replay, flags = shieldgym.make(ROOM), set()
    first = env.reset(seed=0)[1]
    replay.reset(seed=0)
    for action in random_actions(env, 150):
        observation, reward, _, _, info = env.step(action)
        plain, unpenalised, *_ = replay.step(info["executed_action"])
        assert_equal(observation[: len(plain)], plain)
        assert info.keys() == first.keys()
        assert info["certified"] is first["certified"] is False
        assert info["intervened"] == (info["executed_action"] != action).any()
        assert reward == pytest.approx(unpenalised - 2.0 * info["intervened"])
        assert observation[env.shield_state_layout["fell_back"]] == info["fell_back"]
        assert observation in env.observation_space
        flags.add(info["intervened"])
    assert flags == {False, True}


@each_filter
def test_without_a_solution_it_brakes_and_says_so(shield):
    env = shieldgym.make(ROOM, shield, scenario=TOO_FAST, sensor_noise=0)
    env.reset(seed=0)
    infos = [result[4] for result in play(env, np.tile([-1.0, 0, 0], (60, 1)))]
    assert infos[0]["fell_back"]
    assert_allclose(infos[0]["executed_action"], [1, -0.25, 0], atol=1e-6)
    assert not env.reset(seed=0)[1]["fell_back"]


def test_when_its_solver_fails_mpsc_follows_its_last_plan_to_rest(monkeypatch):
    env = shieldgym.make(ROOM, "mpsc", disturbance="adversarial", scenario={"random_obstacles": 0})
    env.reset(seed=0)
    forward = np.tile([1.0, 0, 0], (60, 1))
    assert play(env, forward[:30])[-1][0][3] > 2
    for call, flag in ((env.shield._attempt, 1), (env.shield._improve, 2)):
        monkeypatch.setattr(call, "run", lambda out=call.outputs[flag]: out.fill(0))
    results = play(env, forward)
    assert all(info["fell_back"] and not info["cost"] for *_, info in results)
    assert_allclose(results[-1][0][3:6], 0, atol=0.05)


@pytest.mark.slow
@each_filter
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_each_of_a_batch_does_what_a_single_one_does(shield, mode):
    envs = shieldgym.make_vec(ROOM, 2, shield, max_episode_steps=40, autoreset_mode=mode)
    actions = random_actions(envs, 60)
    envs.reset(seed=[3, 4])
    infos = [result[4] for result in play(envs, actions)]
    assert all(info["_fell_back"].all() and not info["cost"].any() for info in infos)
    assert "fell_back" in infos[39].get("final_info", infos[39])
    env = shieldgym.make(ROOM, shield)
    env.reset(seed=4)
    alone = [result[4]["executed_action"] for result in play(env, actions[:39, 1])]
    assert_equal(alone, [info["executed_action"][1] for info in infos[:39]])


@each_filter
def test_a_copy_goes_on_as_the_original_does(shield):
    env = shieldgym.make(ROOM, shield)
    env.reset(seed=0)
    actions = random_actions(env, 80)
    play(env, actions[:40])
    twins = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    runs = [[result[0] for result in play(one, actions[40:])] for one in twins]
    assert_equal(runs[1:], [runs[0]] * 2)


@pytest.mark.slow
@each_filter
@pytest.mark.parametrize("name", FILTERED)
def test_every_agent_runs_behind_it_with_the_truth_out_of_reach(name, shield):
    env = add_wrappers(sealed(shieldgym.make(name, identify=False)), shield, True, None)
    for agent in unprivileged_agents(name):
        assert len(list(fly(env, shieldgym.make_agent(agent, env), seed=0, steps=10))) == 10
    assert not any(isinstance(item, Batch | Plant) for item in reachable(env))


@pytest.mark.parametrize(
    ("shield", "options", "message"),
    [
        ("cbf", {"rate": 0}, "rate"),
        ("cbf", {"rate": 21}, "rate must be at most 20"),
        ("cbf", {"effort": 1.5}, "effort is a share"),
        ("cbf", {"horizon": 3}, "option of ControlBarrier"),
        ("cbf", {"barriers": abs}, "list of functions"),
        ("cbf", {"barriers": [lambda x: x[9]]}, "A barrier must be"),
        ("mpsc", {"horizon": 1}, "horizon"),
        ("mpsc", {"iterations": 0}, "iterations"),
        ("mpsc", {"margin": -1}, "margin"),
    ],
)
def test_a_bad_option_is_refused(shield, options, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(ROOM, shield, shield_options=options)


@each_filter
def test_misuse_is_refused(shield):
    with pytest.raises(InputError, match="does not work on Terrain-v0"):
        shieldgym.make("Terrain-v0", shield)
    env = shieldgym.make(ROOM, shield)
    env.reset(seed=0)
    with pytest.raises(ActionError, match="Nothing was stepped"):
        env.step([np.nan, 0, 0])
    env.step([0, 0, 0])
    with pytest.raises(InputError, match="no tube"):
        env.outline()
    env.unwrapped.reset(seed=1)
    with pytest.raises(InputError, match="lost track"):
        env.step([0, 0, 0])


@each_filter
def test_a_margin_keeps_the_robot_further_away(shield):
    env = shieldgym.make(ROOM, shield, shield_options={"margin": 0.1})
    infos = fly(env, shieldgym.make_agent("reckless", env), seed=0, steps=100)
    assert 0.1 <= min(info["margin"] for info in infos) < 0.13


@pytest.mark.slow
def test_a_comparison_runs_them_only_when_asked_and_calls_them_unproven(tmp_path):
    keywords = {"episodes": 1, "max_episode_steps": 30, "progress": False}
    results = shieldgym.compare(ROOM, "reckless", registry.FILTERS, out=tmp_path, **keywords)
    assert [(one.uncertified_steps, one.violations) for one in results.episodes] == [(30, 0)] * 2
    safety, conduct = results.tables()
    assert [row[1] for row in safety.cells] == ["cbf (no proof)", "mpsc (no proof)"]
    assert [row[3] for row in conduct.cells] == ["no proof"] * 2
    assert [trace["uncertified"] for trace in results.traces] == [None, None]
    assert 'class="warning"' not in (tmp_path / "report.html").read_text()
    default = shieldgym.compare(ROOM, "reckless", **keywords)
    assert [one.shield for one in default.episodes] == ["none", "gatekeeper"]


def test_a_picture_tells_a_filter_from_a_withdrawn_certificate():
    def captions(scenario):
        env = shieldgym.make(ROOM, "cbf", scenario=scenario, render_mode="rgb_array")
        env.reset(seed=0)
        for _ in range(25):
            yield panel.state(env.unwrapped.viewer.moment(0))[0]
            env.step([-1, 0, 0])

    assert set(captions("paper")) == {"no proof", "intervening"}
    assert list(captions(TOO_FAST))[:2] == ["no proof", "falling back"]


def capture_point(x):
    """Roughly where the cart comes to rest, if it keeps the pole up while it brakes."""
    point = x[0] + 0.8 * x[2] + 1.9 * x[1] + 0.34 * x[3]
    return [0.8 - point, 0.8 + point]


@pytest.mark.slow
def test_the_inverted_pendulum_stays_up_under_random_actions():
    example = Path(__file__).parents[2] / "examples" / "shield_your_own_env.py"
    system = runpy.run_path(str(example))["SYSTEM"]

    def run(shield, **options):
        env = shieldgym.wrap(
            gym.make("InvertedPendulum-v5"), system, shield, shield_options=options
        )
        env.reset(seed=0)
        actions = np.random.default_rng(0).uniform(-3, 3, (500, 1))
        return [result[4] for result in play(env, actions)]

    for infos in (run("mpsc"), run("cbf", barriers=[capture_point])):
        assert len(infos) == 500
        assert not any(info["cost"] for info in infos)
        assert sum(info["fell_back"] for info in infos) < 5
    assert len(run("none")) < 50
    # The cart's barrier and the pole's conflict, and the filter reports that before it fails.
    plain = run("cbf")
    assert next(one for one in plain if one["fell_back"] or one["cost"])["cost"] == 0


class Sledge(gym.Env):
    """A mass of 1.8 kg on a plane, with a post to keep away from."""

    action_space, observation_space = gym.spaces.Box(-2, 2, (2,)), gym.spaces.Box(-99, 99, (4,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.post = np.zeros(4), np.array([1.5, self.np_random.uniform(-0.2, 0.2)])
        return self.state, {}

    def step(self, force):
        velocity = self.state[2:] + 0.1 * force / 1.8 + self.np_random.uniform(-0.002, 0.002, 2)
        self.state = np.append(self.state[:2] + 0.1 * velocity, velocity)
        return self.state, 0.0, False, False, {}


@each_filter
def test_a_system_with_a_layout_and_an_unknown_mass_gets_round_its_post(shield):
    def slide(x, force, theta):
        velocity = x[2:] + 0.1 * force * theta
        return ca.vertcat(x[:2] + 0.1 * velocity, velocity)

    system = shieldgym.System(
        slide,
        {"x": (-4, 4), "y": (-4, 4), "vx": (-1.5, 1.5), "vy": (-np.inf, np.inf)},
        {"fx": (-2, 2), "fy": (-2, 2)},
        period=0.1,
        parameters={"inverse_mass": (0.5, 1.0)},
        disturbance=[2e-4, 2e-4, 2e-3, 2e-3],
        constraints=[Constraint("post", lambda x, post: 0.5 - ca.norm_2(x[:2] - post))],
        layout_size=2,
        read_layout=lambda env, _: env.unwrapped.post,
    )

    def run(shield):
        env = shieldgym.wrap(Sledge(), system, shield)
        env.reset(seed=0)
        return play(env, np.tile([2.0, 0.0], (120, 1)))

    results = run(shield)
    assert not any(info["cost"] for *_, info in results)
    assert results[-1][0][0] > 3.9
    assert any(info["cost"] for *_, info in run("none")[:20])


class Drifter(gym.Env):
    """A point whose velocity is the action."""

    action_space, observation_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Box(-99, 99, (2,))

    def reset(self, *, seed=None, options=None):
        self.state = np.zeros(2)
        return self.state, {}

    def step(self, velocity):
        self.state = self.state + 0.1 * velocity.astype(float)
        return self.state, 0.0, False, False, {}


@each_filter
def test_a_system_slides_along_a_boundary_that_curves_towards_it(shield):
    system = shieldgym.System(
        lambda x, u: x + 0.1 * u,
        dict.fromkeys("xy", (-np.inf, np.inf)),
        dict.fromkeys("uv", (-1, 1)),
        period=0.1,
        constraints=[Constraint("disc", lambda x: ca.sumsqr(x) - 1)],
    )

    def least_margin(shield):
        env = shieldgym.wrap(Drifter(), system, shield)
        env.reset()
        return min(info["margin"] for *_, info in play(env, random_actions(env, 200)))

    assert 0 <= least_margin(shield) < 0.01
    assert least_margin("none") < 0
