"""What every shield promises, on every built-in environment that lists it."""

import gc
from types import FunctionType, ModuleType

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium import wrappers
from mujoco.batch import Batch
from numpy.testing import assert_allclose, assert_equal
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import shieldgym
from shieldgym import registry
from shieldgym.envs.core.plant import Plant
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.factory.shields import add_wrappers
from shieldgym.shields.franka.robust_policy import TrackingShield
from shieldgym.shields.robust_policy.certificate import Certificate
from shieldgym.wrappers import SetMembership
from tests.support import SHIELDED, fly, mujoco_clearance, play, random_actions, unprivileged_agents

pytestmark = pytest.mark.parametrize(("name", "shield"), SHIELDED)


def wrapper_of(shield):
    return registry.load(registry.SHIELDS[shield].source)


@pytest.mark.parametrize("disturbance", ["none", "random", "adversarial"])
def test_riding_the_boundary_never_violates(name, shield, disturbance):
    def least_margins(shield):
        noise = float(disturbance != "none")
        env = shieldgym.make(name, shield, disturbance=disturbance, sensor_noise=noise)
        base = env.unwrapped
        for info in fly(env, shieldgym.make_agent("reckless", env), seed=0, steps=200):
            yield min(info["margin"], mujoco_clearance(base.model, base.data))

    assert 0 <= min(least_margins(shield)) < 0.25
    assert min(least_margins("none")) < 0


def test_a_start_that_cannot_be_certified_is_refused(name, shield):
    if (name, shield) == ("Quadcopter-v0", "gatekeeper"):  # so much noise leaves no terminal set
        with pytest.raises(InputError, match="No terminal set can be certified"):
            shieldgym.make(name, shield, sensor_noise=1000)
        hopeless = {"scenario": {"start": [0.21, 3.0, 1.5]}}
    else:
        hopeless = {"sensor_noise": 1000}
    for env in (
        shieldgym.make(name, shield, **hopeless),
        shieldgym.make_vec(name, 2, shield, **hopeless),
    ):
        env.unwrapped.draws_starts &= shield != "nrto"  # which would plan each draw
        with pytest.raises(UncertifiedStartError, match="cannot be certified"):
            env.reset(seed=0)
        with pytest.raises(gym.error.ResetNeeded):
            env.step(env.action_space.sample())


def spoil_the_parameter_sets(env, monkeypatch):
    env.shield.sets["bounds"] = np.nan


def spoil_the_margins(env, monkeypatch):
    monkeypatch.setattr(Certificate, "worst", lambda *arguments: np.nan)
    if isinstance(env.shield, TrackingShield):
        env.shield._constants["reach"] = np.nan


FAIL_EVERY_CHECK = {"gatekeeper": spoil_the_parameter_sets, "nrto": spoil_the_margins}


def test_when_nothing_can_be_certified_the_backup_runs_and_is_flagged(name, shield, monkeypatch):
    env, infos = shieldgym.make(name, shield), []
    for info in fly(env, shieldgym.make_agent("reckless", env), seed=0, steps=80):
        infos.append(info)
        if len(infos) >= 3:
            FAIL_EVERY_CHECK[shield](env, monkeypatch)
    assert all(info["intervened"] for info in infos[10:])
    assert all(info["cost"] == 0 and np.isfinite(info["executed_action"]).all() for info in infos)
    env = shieldgym.make(name)
    assert any(info["cost"] for info in fly(env, shieldgym.make_agent("reckless", env), 0, 80))


def test_broken_assumptions_withdraw_the_certificate(name, shield):
    for identify in (True, False):
        for scale, expected in ((1, True), (5, False)):
            env = shieldgym.make(name, shield, identify=identify, disturbance_scale=scale)
            agent = shieldgym.make_agent("random", env)
            certified = [info["certified"] for info in fly(env, agent, seed=0)]
            assert certified[-1] is expected
            assert certified == sorted(certified, reverse=True)
            assert any(env.reset()[1]["certified"] for _ in range(5))


@pytest.mark.slow
def test_a_robot_that_is_moved_into_a_violation_loses_its_certificate(name, shield):
    free, env = shieldgym.make(name), shieldgym.make(name, shield)
    crashes = fly(free, shieldgym.make_agent("reckless", free), seed=0, steps=80)
    base = free.unwrapped
    poses = [(info["margin"], base.data.qpos.tolist(), base.data.qvel.tolist()) for info in crashes]
    env.reset(seed=0)
    data, idle = env.unwrapped.data, np.zeros(env.action_space.shape)
    assert env.step(idle)[4]["certified"]
    _, data.qpos, data.qvel = min(poses)
    info = env.step(idle)[4]
    assert (info["cost"], info["certified"]) == (1, False)
    assert env.reset(seed=0)[1]["certified"]


def test_the_agent_keeps_its_action_and_info_has_the_one_that_ran(name, shield):
    env, replay = shieldgym.make(name, shield), shieldgym.make(name)
    env.reset(seed=0)
    replay.reset(seed=0)
    flags = set()
    for step, action in enumerate(random_actions(env, 1000).astype(float)):
        proposed = action.copy()
        observation, _, terminated, _, info = env.step(action)
        assert_equal(action, proposed)
        assert info["intervened"] == (info["executed_action"] != proposed).any()
        assert_equal(replay.step(info["executed_action"])[0], observation)
        flags.add(info["intervened"])
        if (terminated or step >= 120) and True in flags:
            break
        if terminated:
            assert_equal(env.reset()[0], replay.reset()[0])
    assert True in flags
    env.reset(seed=0)
    allowed = env.step(np.ones(env.action_space.shape))[4]["executed_action"]
    env.reset(seed=0)
    assert not env.step(allowed)[4]["intervened"]


def test_wrappers_outside_change_nothing(name, shield):
    plain = shieldgym.make(name, shield)
    outer = wrappers.NormalizeObservation(shieldgym.make(name, shield))
    outer = wrappers.RescaleAction(outer, np.float32(-4), np.float32(4))
    inner = add_wrappers(
        wrappers.NormalizeObservation(gym.make(f"shieldgym/{name}")), shield, True, None
    )
    actions = random_actions(plain, 100)
    runs = []
    for env, scale in ((plain, 1), (outer, 4), (inner, 1)):
        env.reset(seed=0)
        runs.append([result[4]["executed_action"] for result in play(env, scale * actions)])
    assert_allclose(runs[1], runs[0], atol=1e-6)
    assert_equal(runs[2], runs[0])


@pytest.mark.parametrize("inside", [wrappers.ClipAction, wrappers.Autoreset])
def test_an_action_or_reset_wrapper_inside_is_refused(name, shield, inside):
    outside = wrapper_of(shield)
    with pytest.raises(InputError, match=rf"{inside.__name__}\({outside.__name__}\(env\)\)"):
        outside(inside(shieldgym.make(name)))


def test_other_wrong_stacks_are_refused(name, shield):
    outside = wrapper_of(shield)
    with pytest.raises(InputError, match=rf"{outside.__name__}\(SetMembership\(env\)\)"):
        SetMembership(shieldgym.make(name, shield, identify=False))
    with pytest.raises(InputError, match="Put it outside"):
        outside(wrappers.vector.ClipAction(shieldgym.make_vec(name, 2)))
    with pytest.raises(InputError, match="native vector environment"):
        outside(gym.make_vec(f"shieldgym/{name}", 2, "sync"))
    with pytest.raises(InputError, match="needs a shieldgym environment"):
        outside(gym.make("Pendulum-v1"))


def test_a_disguised_action_wrapper_inside_is_caught_at_once(name, shield):
    class Halve(gym.Wrapper):
        def step(self, action):
            return self.env.step(action / 2)

    env = wrapper_of(shield)(Halve(shieldgym.make(name)))
    env.reset(seed=0)
    with pytest.raises(InputError, match="lost track"):
        env.step(random_actions(env, 1)[0])


def test_a_reset_behind_the_shields_back_is_caught(name, shield):
    env = shieldgym.make(name, shield)
    env.reset(seed=0)
    env.unwrapped.reset(seed=1)
    with pytest.raises(InputError, match="lost track"):
        env.step(env.action_space.sample())


@pytest.mark.slow
def test_reported_returns_never_include_penalties(name, shield):
    def run(**options):
        return shieldgym.compare(
            name, "reckless", shield, episodes=1, shield_options=options, progress=False
        ).episodes[0]

    assert run().interventions > 0
    assert run(penalty=3.0).return_ == pytest.approx(run().return_)


def sealed(env):
    """Return an environment of the same class that holds the knowledge and not the truth."""
    real = env.unwrapped
    facade = object.__new__(type(real))
    for known in ("problem", "measurement", "num_threads", "observation_space", "action_space"):
        setattr(facade, known, getattr(real, known))
    facade.step = lambda action: env.step(action)
    facade.reset = lambda **keywords: env.reset(**keywords)
    return facade


def reachable(root):
    seen, pending = {}, [root]
    while pending:
        item = pending.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen[id(item)] = item
            pending += gc.get_referents(item) if "numba" not in type(item).__module__ else []
    return seen.values()


def test_every_agent_and_shield_runs_with_the_truth_out_of_reach(name, shield):
    for agent_name in unprivileged_agents(name):
        real = shieldgym.make(name, identify=False)
        env = add_wrappers(sealed(real), shield, True, None)
        agent = shieldgym.make_agent(agent_name, env)
        assert len(list(fly(env, agent, seed=0, steps=20))) == 20
        truth = (mujoco.MjModel, mujoco.MjData, Batch, Plant)
        assert not any(isinstance(item, truth) for item in reachable([agent, env]))
        assert any(isinstance(item, truth) for item in reachable(real))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::shieldgym.errors.TrainingOverlapWarning")
def test_sb3_evaluates_every_agent_as_compare_does(name, shield):
    for agent_name in registry.ENVIRONMENTS[name].agents:
        env = Monitor(shieldgym.make(name, shield, max_episode_steps=25))
        agent = shieldgym.make_agent(agent_name, env)
        envs = DummyVecEnv([lambda e=env: e])
        envs.seed(0)
        ours = shieldgym.compare(
            name, agent_name, shield, episodes=1, max_episode_steps=25, progress=False
        )
        assert evaluate_policy(agent, envs, 1)[0] == pytest.approx(
            ours.episodes[0].return_, abs=1e-5
        )
