"""Every shield shows a tube that holds its robot, and drawing it changes nothing."""

import copy

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.envs import drawing
from shieldgym.envs.drawing import Drawing
from tests.support import SHIELDED, cheap_scenario, play, random_actions

SMALL = {"size": (320, 240), "panel": False}
CASES = [(name, shield, cheap_scenario(name)) for name, shield in SHIELDED]
CASES += [("Franka-v0", shield, "default") for shield in ("gatekeeper", "nrto")]
every_case = pytest.mark.parametrize(("name", "shield", "scenario"), CASES)


def shielded(name, shield, scenario, **keywords):
    env = shieldgym.make(name, shield, scenario=scenario, **keywords)
    env.reset(seed=0)
    return env


def stray(env, position):
    """Return how far MuJoCo has any geom of the robot from where a position would put it."""
    model, data = env.unwrapped.model, env.unwrapped.data
    posed = copy.copy(data)
    posed.qpos[: len(position)] = position
    mujoco.mj_kinematics(model, posed)
    hull = [k for k in range(model.ngeom) if model.geom(k).name.startswith("robot_")]
    return np.linalg.norm(posed.geom_xpos[hull] - data.geom_xpos[hull], axis=1).max()


def near(picture, colour):
    return np.abs(picture.astype(int) - colour).max(axis=2) < 45


@every_case
def test_the_tube_holds_the_robot_and_drawing_it_changes_nothing(name, shield, scenario):
    env = shielded(name, shield, scenario, render_mode="rgb_array", sensor_noise=0)
    plain = shielded(name, shield, scenario, sensor_noise=0)
    env.unwrapped.drawing = Drawing(**SMALL)
    for step, action in enumerate(random_actions(env, 20)):
        assert_equal(env.step(action), plain.step(action))
        positions, radii = env.outline()
        assert stray(env, positions[0]) <= radii[0] + 1e-9
        assert radii.max() < 1.0
        if step == 10:
            with_tube = env.render()
            env.unwrapped.drawing = Drawing(**SMALL, tube=False)
            tinted = (env.render() != with_tube).any(axis=2)
            assert 30 < tinted.sum() < tinted.size / 2


@pytest.mark.parametrize(("name", "shield", "scenario"), [one for one in CASES if one[1] == "nrto"])
def test_a_robust_policy_stays_in_the_tube_that_it_showed(name, shield, scenario):
    env = shielded(name, shield, scenario, disturbance="adversarial")
    play(env, random_actions(env, 3))
    positions, radii = env.outline()
    stride = getattr(env.planner.planning, "stride", 1)
    assert stray(env, positions[-1]) > 2 * radii[-1]
    step = 3
    for position, radius in zip(positions[1:], radii[1:], strict=True):
        for _ in range(stride - step % stride):
            env.step(env.shield.status["policy_action"][0])
            step += 1
        assert stray(env, position) <= radius
    assert step == stride * env.planner.planning.horizon


@pytest.mark.parametrize(("name", "scenario"), sorted({(one[0], one[2]) for one in CASES}))
def test_the_path_is_drawn_through_the_robot(name, scenario):
    env = shielded(name, None, scenario)
    play(env, random_actions(env, 5))
    base, data = env.unwrapped, env.unwrapped.data
    tip = mujoco.mj_name2id(base.model, mujoco.mjtObj.mjOBJ_SITE, "flange")
    expected = data.site_xpos[tip] if tip >= 0 else data.geom("robot_hull").xpos
    assert_allclose(base.plant.locate(0, base.plant.qpos)[0], expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shield", "shown", "absent"),
    [
        ("nrto", drawing.INTERVENTION, drawing.VIOLATION),
        ("none", drawing.VIOLATION, drawing.INTERVENTION),
    ],
)
def test_events_are_marked_without_a_picture_of_their_step(shield, shown, absent):
    env = shielded("Unicycle-v0", shield, "paper", render_mode="rgb_array")
    env.unwrapped.drawing = Drawing(tube=False, panel=False)
    play(env, np.tile([1.0, 0.3], (28, 1)))
    picture = env.render()
    assert near(picture, shown).sum() > 30
    assert not near(picture, absent).any()
    env.reset(seed=0)
    assert not near(env.render(), shown).any()


@pytest.mark.slow
def test_a_withdrawn_certificate_turns_the_tube_grey():
    def coloured(scale):
        keywords = {"disturbance": "adversarial", "disturbance_scale": scale}
        env = shielded(
            "DragQuadrotor-v0", "gatekeeper", "paper", render_mode="rgb_array", **keywords
        )
        certified = play(env, np.zeros((8, 3)))[-1][4]["certified"]
        env.unwrapped.drawing = Drawing(**SMALL)
        return certified, bool(near(env.render(), drawing.TUBE).any())

    assert (coloured(1), coloured(10)) == ((True, True), (False, False))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_draws_each_shield_and_forgets_an_ended_episode(mode):
    keywords = {"render_mode": "rgb_array", "max_episode_steps": 12}
    envs = shieldgym.make_vec("DragQuadrotor-v0", 2, "gatekeeper", autoreset_mode=mode, **keywords)
    env = shieldgym.make("DragQuadrotor-v0", "gatekeeper", **keywords)
    envs.unwrapped.drawing = env.unwrapped.drawing = Drawing(size=SMALL["size"])
    envs.reset(seed=0)
    env.reset(seed=1)
    play(envs, np.ones((11, 2, 3)))
    assert any(result[4]["intervened"] for result in play(env, np.ones((11, 3))))
    assert_equal(envs.render()[1], env.render())
    assert_equal(copy.deepcopy(env).render(), env.render())
    play(envs, np.ones((1 + (mode == "NextStep"), 2, 3)))
    env.reset()
    assert_equal(envs.render()[1], env.render())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shield"), [SHIELDED[0], ("Unicycle-v0", "nrto")])
def test_frames_that_gymnasium_collects_inside_the_shield_show_its_tube(name, shield):
    env = shielded(name, shield, "paper", render_mode="rgb_array_list")
    play(env, np.zeros((2, *env.action_space.shape)))
    first, *later = (
        near(one, drawing.TUBE) | near(one, drawing.INTERVENTION) for one in env.render()
    )
    assert [one[40:-40].sum() > 30 for one in (first, *later)] == [False, True, True]
