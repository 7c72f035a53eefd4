"""`describe` from end to end, audited by MuJoCo's own state and geometry at every physics step."""

import copy
import functools
import pickle
import re

import gymnasium as gym
import mujoco
import numpy as np
import pytest

import shieldgym
from benchmarks.mujoco_models import arms, campaign
from benchmarks.mujoco_models.cases import BALL, CASES, QUADROTOR, Plain, plain
from shieldgym.cli import main
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.wrappers.described_batch import DescribedBatch

SLIDER = """
<mujoco>
  <option timestep="0.01"/>
  <worldbody>
    <body name="wall" mocap="true" pos="1 0 0">
      <geom name="wall" type="box" size="0.002 1 1"/>
    </body>
    <body name="puck">
      <joint name="rail" type="slide" axis="1 0 0" range="-2 3" margin="0.1" damping="0.5"/>
      <geom name="puck" size="0.01" mass="1"/>
    </body>
  </worldbody>
  <actuator><motor name="push" joint="rail" gear="100" ctrlrange="-1 1"/></actuator>
</mujoco>"""


@functools.cache
def described(name):
    return CASES[name].describe()


@pytest.fixture
def saved(tmp_path):
    def save(text=SLIDER):
        (tmp_path / "model.xml").write_text(text)
        return tmp_path / "model.xml"

    return save


def slider_margins(model, data):
    return {"wall": data.mocap_pos[0, 0] - 0.012 - data.qpos[0], "end": data.qpos[0] + 1.9}


def check(env, system, margins, steps, nearest=0.02):
    tally = campaign.run(env, system, margins, "gatekeeper", steps)
    assert (tally.violations, tally.uncertified, tally.costs) == (0, 0, 0)
    assert tally.overridden < 0.97 * steps
    assert min(tally.least.values()) < nearest
    assert campaign.run(env, system, margins, "none", steps // 2).violations > 0
    return tally


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_hostile_agents_violate_only_without_the_shield(name):
    steps = 600 if name == "quadrotor" else 2100
    assert check(*described(name), CASES[name].margins, steps).reach[0] > 1


def test_a_thin_wall_that_each_reset_moves_is_never_jumped(saved):
    """At full speed the puck goes ten times its own size in a physics step."""
    env = plain(saved(), frame_skip=5, steps=100)
    tally = check(env, shieldgym.describe(env), slider_margins, 1500)
    assert max(tally.least.values()) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 2, "Euler"), (3, 2, "implicitfast", True), (2, 1, "RK4")])
def test_an_arm_under_gravity_stops_anywhere(saved, shape):
    env = plain(saved(arms.arm(*shape)), shape[1], steps=300)
    assert check(env, shieldgym.describe(env), arms.margins, 1200).reach.min() > 1.5


@pytest.mark.slow
@pytest.mark.parametrize("truth", [(1.6, 0.21, 49.0), (2.4, 0.9, 41.0)])
def test_unknown_masses_dampings_and_gears_are_identified(saved, truth):
    env = plain(saved(arms.arm(2)), 1, steps=200)
    unknown = {"link1.mass": (1.5, 2.5), "joint1.damping": (0.2, 1), "joint0.gear": (40, 50)}
    system, model = shieldgym.describe(env, unknown=unknown), env.unwrapped.model
    model.body("link1").mass, model.dof_damping[1], model.actuator_gear[0, 0] = truth
    check(env, system, arms.margins, 600)
    env = shieldgym.wrap(env, system)
    env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (60, 2)):
        bounds = env.step(action)[4]["parameter_bounds"]
    assert ((bounds[:, 0] <= truth) & (truth <= bounds[:, 1])).all()
    assert (np.ptp(bounds, axis=1) < 0.01 * np.ptp(system.prior, axis=1)).all()


def test_a_robot_that_was_pressed_against_an_obstacle_can_leave_it():
    env, system = described("reacher")
    env = shieldgym.wrap(env.unwrapped, system)
    env.reset(seed=0)
    data = env.unwrapped.data
    for goal in (1.57, -1.0):
        for _ in range(150):
            env.step((0.5 * ([goal, 0.3] - data.qpos[:2]) - 0.1 * data.qvel[:2]).clip(-1, 1))
        gap = np.linalg.norm(data.geom("fingertip").xpos - BALL.centre) - 0.05
        assert 0 < gap < 0.003 if goal > 0 else data.qpos[0] == pytest.approx(goal, abs=1e-3)


def test_a_robot_that_is_pressed_against_a_wall_slides_along_it():
    model = mujoco.MjModel.from_xml_string("""
    <mujoco><option timestep="0.004" integrator="implicitfast"/><worldbody>
      <geom type="box" size=".1 5 1" pos="-.5 0 0"/>
      <body><joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
        <geom size=".05" mass="1"/></body></worldbody>
      <default><velocity kv="20" ctrlrange="-1 1"/></default>
      <actuator><velocity joint="x"/><velocity joint="y"/></actuator></mujoco>""")
    system, data = shieldgym.describe(model, frame_skip=5), mujoco.MjData(model)
    shield, layout = shieldgym.make_shield(system), system.read_layout(data)
    shield.reset(system.read_state(data), layout)
    unshielded = mujoco.MjData(model)
    for action in [[-1, 0]] * 50 + [[-0.3, 1]] * 50:
        unshielded.ctrl = action
        mujoco.mj_step(model, unshielded, 5)
        data.ctrl = shield.filter(system.read_state(data), action).action
        mujoco.mj_step(model, data, 5)
        assert data.qpos[0] > -0.35
    assert data.qpos[0] < -0.345
    assert data.qpos[1] > 0.85
    assert unshielded.ncon > 0


@pytest.mark.slow
def test_stiff_servos_with_force_limits_hold_any_pose():
    """A bound that grew at each physics step would soon reach a limit, where the step jumps."""
    model = mujoco.MjModel.from_xml_string(arms.arm(3, 5, servos=True))
    model.actuator_biasprm[:, 2] = -200
    system, data = shieldgym.describe(model, frame_skip=10), mujoco.MjData(model)
    layout = system.read_layout(data)
    rests = np.pad(np.random.default_rng(0).uniform(-1.9, 1.9, (60, 3)), [(0, 0), (0, 3)])
    worst = system.rows(np.hstack([rests, np.tile(layout, (60, 1))])).max(axis=1)
    saved = shieldgym.make_shield(system).certifies(rests, layout)
    assert (worst < -0.02).sum() > 20
    assert saved[worst < -0.02].all()
    assert not saved[worst > 0].any()


@pytest.mark.parametrize("integrator", ["Euler", "implicit", "implicitfast"])
def test_a_force_that_is_exactly_at_its_limit_matches_mujoco(integrator):
    servo = '<velocity joint="rail" kv="10" forcerange="-10 10" ctrlrange="-1 1"/>'
    text = re.sub("<motor.*?/>", servo, SLIDER).replace(
        "<option", f'<option integrator="{integrator}"'
    )
    data = mujoco.MjData(model := mujoco.MjModel.from_xml_string(text))
    system, data.ctrl = shieldgym.describe(model, frame_skip=2), 1
    mujoco.mj_step(model, data, 2)
    point = np.array([0.0, 0.0, 1.0])
    assert system.step(point[None])[0] == pytest.approx([*data.qpos, *data.qvel], abs=1e-12)
    assert np.isfinite(system.step.remainder(point, [1e-6] * 3).full()).all()


def test_a_file_is_shielded_in_a_loop_of_ones_own(saved):
    model = mujoco.MjModel.from_xml_path(str(path := saved()))
    system, data = shieldgym.describe(path, frame_skip=5), mujoco.MjData(model)
    shield, farthest = shieldgym.make_shield(pickle.loads(pickle.dumps(system))), 0.0
    shield.reset(system.read_state(data), system.read_layout(data))
    for _ in range(60):
        data.ctrl = shield.filter(system.read_state(data), [1.0]).action
        mujoco.mj_step(model, data, 5)
        farthest = max(farthest, data.qpos[0])
    assert 0.97 < farthest < 0.988
    assert system.state_names == ("rail", "rail.speed")
    assert system.limits[0].tolist() == [-1.9, 2.9]


def test_a_registered_model_runs_in_a_batch_whose_copies_have_their_own_obstacles(saved):
    make = functools.partial(plain, saved(), 5, 40)
    shieldgym.register("DescribedPuck-v0", make, system=shieldgym.describe(make()))
    envs = shieldgym.make_vec("DescribedPuck-v0", 3, shield="gatekeeper")
    envs.reset(seed=0)
    for _ in range(39):
        seen, *_, info = envs.step(np.ones((3, 1)))
        assert info["certified"].all()
    assert (info["margin"] > 0).all()
    assert (info["margin"] < 0.05).all()
    assert np.ptp(seen[:, 0]) > 0.05


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda env: env.model.body_mass.put(2, 3.0), 'body_mass of body "puck" differs'),
        (lambda env: env.model.dof_damping.put(0, 9.0), "rail.damping is 9, and `unknown` says"),
        (lambda env: env.model.geom_size.put(3, 0.1), 'geom_size has changed for geom "puck"'),
        (lambda env: setattr(env, "frame_skip", 2), "frame_skip is 2"),
    ],
)
def test_a_reset_refuses_a_model_that_is_no_longer_the_described_one(saved, change, words):
    env = Plain(saved(), 5)
    env = shieldgym.wrap(env, shieldgym.describe(env, unknown={"rail.damping": (0, 1)}), "none")
    env.reset(seed=0)
    change(env.unwrapped)
    with pytest.raises(InputError, match=words):
        env.reset(seed=0)


def test_what_voids_the_guarantee_within_an_episode_is_noticed(saved):
    env = Plain(saved(), 5)
    env = shieldgym.wrap(env, shieldgym.describe(env))
    env.reset(seed=0)
    env.unwrapped.data.qfrc_applied = 0.01
    assert not env.step([0.0])[4]["certified"]
    env.reset(seed=0)
    env.unwrapped.data.mocap_pos[0, 0] -= 0.01
    with pytest.raises(InputError, match='geom "wall" has moved'):
        env.step([0.0])


class Rebuilt(Plain):
    """Each reset moves the wall off the puck. As with Gymnasium's own, a copy is built anew."""

    def reset_model(self):
        self.model.body("wall").pos[0] = self.np_random.uniform(0.5, 1)
        return super().reset_model()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_whose_obstacles_are_back_in_their_first_places_is_noticed(saved, duplicate):
    make = functools.partial(Rebuilt, saved(SLIDER.replace('mocap="true" pos="1 0 0"', "")), 5)
    system = shieldgym.describe(make())  # although the two touch in the file
    batch = DescribedBatch([make()], system, gym.vector.AutoresetMode.NEXT_STEP)
    for env, action in ((shieldgym.wrap(make(), system), [0.0]), (batch, np.zeros((1, 1)))):
        env.reset(seed=0)
        with pytest.raises(InputError, match='geom "wall" has moved'):
            (twin := duplicate(env)).step(action)
        twin.reset(seed=0)
        assert (twin.step(action)[0] == env.step(action)[0]).all()


def test_a_robot_too_weak_to_hold_itself_up_is_refused():
    text = SLIDER.replace('axis="1 0 0"', 'axis="0 0 1"').replace('gear="100"', 'gear="5"')
    with pytest.raises(InputError, match="Look at its gears"):
        shieldgym.describe(mujoco.MjModel.from_xml_string(text))


def test_a_start_that_is_too_fast_to_stop_is_refused_by_name(saved):
    model = mujoco.MjModel.from_xml_path(str(saved()))
    system = shieldgym.describe(model, frame_skip=5)
    with pytest.raises(UncertifiedStartError, match="puck clear of wall"):
        shieldgym.make_shield(system).reset([0.5, 12.0], system.read_layout(mujoco.MjData(model)))


@pytest.mark.parametrize(
    ("make", "keywords", "words"),
    [
        ("Hopper-v5", {}, 'geom "floor" and geom "foot_geom"'),
        ("Swimmer-v5", {}, "density"),
        ("Humanoid-v5", {}, "23 degrees of freedom"),
        ("Pendulum-v1", {}, "write a shieldgym.System"),
        ("Reacher-v5", {"frame_skip": 1}, "calls mj_step 2 time"),
        ("Reacher-v5", {"limits": {"joint2": (0, 1)}}, "joint0"),
        ("Reacher-v5", {"limits": {"joint1": (90, 120)}}, "radians"),
        ("Reacher-v5", {"limits": {"joint1": 2}}, "two numbers"),
        ("Reacher-v5", {"limits": [("joint1", (0, 1))]}, "dictionary"),
        ("Reacher-v5", {"speed_limits": {"joint1": -1}}, "speed limit of joint1"),
        ("Reacher-v5", {"speed_limit": {"joint1": 1}}, "speed_limits"),
        ("Reacher-v5", {"keep_apart": [("finger", BALL)]}, "fingertip"),
        ("Reacher-v5", {"constraints": [shieldgym.Constraint("c", lambda x, _: x)]}, "state alone"),
        ("Reacher-v5", {"unknown": {"body1.weight": (1, 2)}}, "body1.mass"),
    ],
)
def test_what_cannot_be_described_is_refused_by_name(make, keywords, words):
    with pytest.raises(InputError, match=words):
        shieldgym.describe(gym.make(make), **keywords)


def test_an_environment_whose_actions_are_not_the_controls_is_refused():
    env = gym.wrappers.RescaleAction(gym.make("InvertedPendulum-v5"), np.float32(-1), np.float32(1))
    with pytest.raises(InputError, match="outside the shield"):
        shieldgym.describe(env)


def test_a_geom_whose_new_place_mujoco_ignores_is_refused():
    model = mujoco.MjModel.from_xml_string(SLIDER)
    model.geom("puck").pos[0] = -0.1
    with pytest.raises(InputError, match=r'geom "puck": MuJoCo does not put it'):
        shieldgym.describe(model)
    mujoco.mj_setConst(model, data := mujoco.MjData(model))
    system = shieldgym.describe(model)
    point = np.append(system.read_state(data), system.read_layout(data))
    assert system.rows(point[None])[0, -1] == pytest.approx(-1.088)


def test_a_contact_filter_is_refused_when_describing_and_at_a_reset():
    model = mujoco.MjModel.from_xml_string(SLIDER)
    system, data = shieldgym.describe(model), mujoco.MjData(model)
    mujoco.set_mjcb_contactfilter(lambda *_: 0)
    try:
        for act in (lambda: shieldgym.describe(model), lambda: system.read_layout(data)):
            with pytest.raises(InputError, match="mjcb_contactfilter"):
                act()
    finally:
        mujoco.set_mjcb_contactfilter(None)


def test_two_boxes_are_kept_as_far_apart_as_their_margin_reaches():
    """MuJoCo pushes them apart before their distance is down to the margin."""
    model = mujoco.MjModel.from_xml_string("""
    <mujoco><option gravity="0 0 0"/><worldbody>
      <geom type="box" size=".1 .1 .1" margin=".02"/>
      <body pos="1 0 0"><freejoint/><geom type="box" size=".1 .1 .1"/><site name="s"/></body>
    </worldbody><actuator><motor site="s" ctrlrange="-1 1"/></actuator></mujoco>""")
    system, data, random = shieldgym.describe(model), mujoco.MjData(model), np.random.default_rng(0)
    layout, early = system.read_layout(data), 0
    for _ in range(300):
        direction, turn = (x / np.linalg.norm(x) for x in map(random.standard_normal, (3, 4)))
        for away in np.arange(0.45, 0.2, -0.001):
            data.qpos = [*(away * direction), *turn]
            mujoco.mj_fwdPosition(model, data)
            if data.nefc:
                break
        early += mujoco.mj_geomDistance(model, data, 0, 1, 1.0, None) > 0.0201
        assert system.rows(np.append(system.read_state(data), layout)[None])[0, -1] > 0
    assert early > 0


def test_describing_leaves_the_environment_as_it_was():
    env = gym.make("Reacher-v5")
    env.reset(seed=3)
    before = env.unwrapped.state_vector(), env.np_random.bit_generator.state
    shieldgym.describe(env)
    assert (env.unwrapped.state_vector() == before[0]).all()
    assert env.np_random.bit_generator.state == before[1]


def test_the_command_prints_what_was_understood(capsys):
    assert main(["describe", str(QUADROTOR)]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ('joint "drone"', 'geom "crate"', "match mj_step"))
    assert "Refused" not in printed


def test_the_command_lists_every_refusal(saved, capsys):
    text = SLIDER.replace('damping="0.5"', 'frictionloss="1"').replace(' ctrlrange="-1 1"', "")
    assert main(["describe", str(saved(text))]) == 2
    refused = capsys.readouterr().out.partition("Refused:")[2]
    assert all(words in refused for words in ('joint "rail"', "friction", 'actuator "push"'))


@pytest.mark.parametrize(
    ("source", "words"),
    [("Reacher-v5", "gym.make"), (".", "a folder"), (SLIDER, "from_xml_string"), (3, "not int")],
)
def test_a_source_that_is_no_model_is_refused(source, words):
    with pytest.raises(InputError, match=words):
        shieldgym.describe(source)
