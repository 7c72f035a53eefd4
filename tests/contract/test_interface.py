"""Every environment and shield behaves as Gymnasium and Stable-Baselines3 expect."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from numpy.testing import assert_equal
from stable_baselines3.common.env_checker import check_env as check_sb3

import shieldgym
from shieldgym.envs.core.single import PlantEnv
from shieldgym.errors import DivergenceError
from tests.support import (
    ENVIRONMENTS,
    PAIRINGS,
    fly,
    is_built_in,
    mujoco_clearance,
    play,
    random_actions,
    state_options,
)

OUR_KEYS = {"cost", "intervened", "certified", "executed_action", "parameter_bounds"}
every_pairing = pytest.mark.parametrize(("name", "shield"), PAIRINGS)
any_pairing = pytest.mark.portable("all")
every_environment = pytest.mark.parametrize("name", ENVIRONMENTS)


@every_environment
def test_checkers_pass_on_the_bare_environment(name):
    env = gym.make(f"shieldgym/{name}").unwrapped
    check_env(env)
    check_sb3(env)
    assert env.action_space == gym.spaces.Box(-1, 1, env.action_space.shape, np.float32)
    assert env.observation_space.dtype == np.float64


def complaints(env):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_sb3(env)
        check_env(env, skip_render_check=not isinstance(env.unwrapped, PlantEnv))
    # Gymnasium says this about any wrapper at all, before it checks anything.
    return {str(one.message) for one in caught if "from the unwrapped" not in str(one.message)}


@pytest.mark.slow
@any_pairing
def test_checkers_pass_when_wrapped(name, shield):
    """A user's environment may draw warnings of its own, such as for its range of actions."""
    env = shieldgym.make(name, shield)
    assert complaints(env) <= (
        set() if is_built_in(name) else complaints(shieldgym.make(name).unwrapped)
    )
    assert env.observation_space == env.unwrapped.observation_space
    assert env.action_space == env.unwrapped.action_space


@any_pairing
def test_a_used_environment_reseeded_matches_a_fresh_one(name, shield):
    used, fresh = shieldgym.make(name, shield), shieldgym.make(name, shield)
    used.reset(seed=1)
    play(used, random_actions(used, 77, seed=5))
    actions = random_actions(used, getattr(used.spec, "max_episode_steps", None) or 200)
    assert_equal(used.reset(seed=2), fresh.reset(seed=2))
    assert_equal(play(used, actions), play(fresh, actions))


def get_under_way(env, actions):
    """Take some steps, and end within an episode even if the first is short."""
    env.reset(seed=0)
    for action in actions:
        if np.ndim(ended := np.logical_or(*env.step(action)[2:4])) == 0 and ended:
            env.reset()


def copies_itself(name, clone):
    env = shieldgym.make(name).unwrapped
    env.reset(seed=0)
    twin, action = clone(env), random_actions(env, 1)[0]
    return data_equivalence(twin.step(action)[0], env.step(action)[0])


@any_pairing
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("batch", [None, 3])
def test_a_copy_made_in_mid_episode_continues_identically(name, shield, clone, batch):
    given = {"shield": shield, "shield_options": state_options(name, shield)}
    env = shieldgym.make_vec(name, batch, **given) if batch else shieldgym.make(name, **given)
    if not (is_built_in(name) or copies_itself(name, clone)):
        pytest.skip("The environment loses its own state in a copy, as Gymnasium's MuJoCo ones do.")
    actions = random_actions(env, 120)
    get_under_way(env, actions[:13])
    twin = clone(env)
    assert_equal(play(twin, actions[13:]), play(env, actions[13:]))
    assert_equal(twin.reset(), env.reset())
    assert_equal(play(twin, actions), play(env, actions))


@any_pairing
@pytest.mark.parametrize("batch", [None, 3])
def test_results_share_no_memory_and_keep_their_keys_and_types(name, shield, batch):
    env = shieldgym.make_vec(name, batch, shield) if batch else shieldgym.make(name, shield)
    first = env.reset(seed=0)
    results = [first, *play(env, random_actions(env, 6))]
    parts = [part for result in results for part in (*result[:-1], *result[-1].values())]
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    assert not any(np.shares_memory(a, b) for a, b in combinations(arrays, 2))

    def kinds(info):
        keys = info if is_built_in(name) else info.keys() & OUR_KEYS
        return {key: (type(info[key]), np.asarray(info[key]).dtype) for key in keys}

    assert all(kinds(result[-1]) == kinds(first[-1]) for result in results)
    assert np.asarray(first[-1]["cost"]).dtype == np.float64


def first_observations(name, shield):
    by_id = gym.make(f"shieldgym:shieldgym/{name}")
    by_factory = shieldgym.make(name, shield)
    return by_id.reset(seed=3)[0], by_factory.reset(seed=3)[0]


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@every_pairing
def test_ids_and_factories_work_in_spawned_workers(name, shield, spawned):
    made = spawned.submit(gym.make, f"shieldgym:shieldgym/{name}").result()
    observations = spawned.submit(first_observations, name, shield).result()
    assert_equal(observations, first_observations(name, shield))
    assert_equal(made.reset(seed=3)[0], observations[0])


@pytest.mark.slow
def test_the_core_needs_neither_torch_nor_a_display():
    program = f"""
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "stable_baselines3", "OpenGL"):
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
import shieldgym
assert "mujoco" not in sys.modules and "numba" not in sys.modules
for name, shield in {PAIRINGS!r}:
    shieldgym.compare(name, ["naive"], [shield], episodes=1, progress=False)
    try:
        shieldgym.train(name, shield=shield)
    except ImportError as error:
        print(error)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.count('pip install ".[rl]"') == len(PAIRINGS), result.stderr


@every_environment
def test_margins_and_observations_match_fresh_kinematics(name):
    env = shieldgym.make(name, sensor_noise=0)
    observation, _ = env.reset(seed=0)
    base, tight, agent = env.unwrapped, 0, shieldgym.make_agent("reckless", env)
    for step in range(100):
        if step >= 25 and tight:  # a robot may first leave an obstacle that it has not sensed
            break
        observation, _, _, _, info = env.step(agent.predict(observation)[0])
        fresh = mujoco.MjData(base.model)
        fresh.qpos = base.data.qpos
        mujoco.mj_kinematics(base.model, fresh)
        assert_equal(base.data.geom_xpos, fresh.geom_xpos)
        position = observation[base.observation_layout["position"]]
        assert_equal(position, fresh.qpos[: len(position)])
        clearance = mujoco_clearance(base.model, fresh)
        assert info["margin"] <= clearance + 1e-9
        tight += info["margin"] == pytest.approx(clearance, abs=1e-9)
    assert tight > 0


@any_pairing
@pytest.mark.parametrize("batch", [None, 3])
def test_a_bad_action_raises_and_changes_nothing(name, shield, batch):
    env, untouched = (
        shieldgym.make_vec(name, batch, shield) if batch else shieldgym.make(name, shield)
        for _ in range(2)
    )
    actions = random_actions(env, 40)
    for one in (env, untouched):
        get_under_way(one, actions[:20])
    for value in (np.nan, np.inf):
        bad = actions[0].astype(float)
        bad = np.append(bad.ravel()[:-1], value).reshape(bad.shape)
        with pytest.raises(ValueError, match=r"NaN and infinity are not allowed|is not in Disc"):
            env.step(bad)
    for bad in (np.zeros(99), actions[:2], 0.5, None, "left"):
        with pytest.raises(ValueError, match=r"The action (must|is 0\.5)"):
            env.step(bad)
    assert_equal(play(env, actions[20:]), play(untouched, actions[20:]))


@any_pairing
def test_actions_out_of_range_are_clipped_first(name, shield):
    wild, tame = shieldgym.make(name, shield), shieldgym.make(name, shield)
    if not isinstance(space := wild.action_space, gym.spaces.Box):
        pytest.skip("A choice cannot be clipped.")
    wild.reset(seed=0)
    tame.reset(seed=0)
    actions = 5 * random_actions(wild, 80)
    assert_equal(play(wild, actions), play(tame, actions.clip(space.low, space.high)))


@every_pairing
def test_divergence_raises(name, shield, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes its warnings to a file
    env = shieldgym.make(name, shield, disturbance_scale=1e15)
    with pytest.raises(DivergenceError):
        list(fly(env, shieldgym.make_agent("random", env), seed=0))
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())


@any_pairing
def test_stepping_before_a_reset_is_refused(name, shield):
    for env in (shieldgym.make(name, shield), shieldgym.make_vec(name, 2, shield)):
        with pytest.raises(gym.error.ResetNeeded):
            env.step(env.action_space.sample())
