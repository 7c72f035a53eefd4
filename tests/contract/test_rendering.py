"""Every environment draws itself without a display, and draws what it simulates."""

import mujoco
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from numpy.testing import assert_equal

import shieldgym
from shieldgym.envs.viewer import rendering
from shieldgym.errors import RenderingError
from tests.support import ENVIRONMENTS, play, random_actions

pytestmark = pytest.mark.parametrize("name", ENVIRONMENTS)


def drawn(name, seed):
    env = shieldgym.make(name, render_mode="rgb_array")
    env.reset(seed=seed)
    return env


@pytest.mark.slow
def test_two_environments_render_in_turn(name):
    first = drawn(name, 0)
    alone = first.render()
    assert (alone.shape, alone.dtype) == ((rendering.HEIGHT, rendering.WIDTH, 3), np.uint8)
    assert alone.std() > 10
    second = drawn(name, 1)
    other = second.render()
    assert (other != alone).any()
    assert_equal(first.render(), alone)
    first.close()
    assert_equal(second.render(), other)


def test_there_is_no_picture_before_a_reset(name):
    with pytest.raises(ResetNeeded, match="before render"):
        shieldgym.make(name, render_mode="rgb_array").render()


def rays(env):
    model, data = env.unwrapped.model, env.unwrapped.data
    origin = model.stat.center + 0.21  # beside a partition through the middle of the room
    directions = np.random.default_rng(0).normal(size=(200, 3))
    return [mujoco.mj_ray(model, data, origin, one, None, 1, -1, None) for one in directions]


@pytest.mark.slow
def test_after_a_reset_the_model_rays_and_picture_show_the_new_episode(name):
    used, fresh = drawn(name, 0), drawn(name, 1)
    used.render()
    before = rays(used)
    play(used, random_actions(used, 10))
    used.reset(seed=1)
    assert_equal(used.unwrapped.model.geom_pos, fresh.unwrapped.model.geom_pos)
    assert rays(used) == rays(fresh) != before
    assert_equal(used.render(), fresh.render())


@pytest.mark.slow
def test_a_batch_draws_each_environment(name):
    envs = shieldgym.make_vec(name, 2, render_mode="rgb_array")
    envs.reset(seed=0)
    assert_equal(envs.render(), tuple(drawn(name, seed).render() for seed in (0, 1)))


def test_without_opengl_the_error_names_what_to_install(name, monkeypatch):
    monkeypatch.delenv("MUJOCO_GL", raising=False)
    monkeypatch.setattr(rendering.sys, "platform", "linux")
    monkeypatch.setattr(rendering, "_works", lambda backend: False)
    monkeypatch.setattr(rendering, "_context_class", rendering._context_class.__wrapped__)
    with pytest.raises(RenderingError, match="apt-get install libosmesa6"):
        drawn(name, 0).render()
