"""The quadcopter's own tube, against MuJoCo, SciPy's rotations and the CasADi model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import shieldgym
from shieldgym.envs.course import QuadcopterScenario
from shieldgym.errors import UncertifiedStartError
from shieldgym.models.course.vehicles import Quadcopter
from shieldgym.models.numerics import quaternion
from shieldgym.shields.course import checks, hover, tracking_error, tube
from shieldgym.shields.system.tube import SystemTube
from tests.support.tubes import exactly, least, one

NAME, G = "Quadcopter-v0", 9.81
PROBLEM = QuadcopterScenario(obstacles=[(3.5, 3, 1.5, 0.3)]).describe()
TUBE = tube.QuadcopterTube(PROBLEM)
C, STEP = TUBE.constants.view(np.recarray)[0], PROBLEM.vehicle.dynamics(0.1, 4)
BALLS, ADVICE, HOVERING = np.array([[3.5, 3, 1.5, 0.3]]), np.zeros(4), np.eye(4)[0] * (G / 7.5 - 1)
NO_PARAMETERS = one(PROBLEM.new_estimator().sets.dtype)


def state_of(place=(1.5, 1.5, 1.5), **entries):
    state = np.append(place, np.zeros(9))
    for name, value in entries.items():
        state[Quadcopter.layout[name]] = value
    return state


def anchored(state):
    node = one(tube.NODE)
    tube.anchor(C, BALLS, one(TUBE.measurement_dtype, state=state), NO_PARAMETERS, node)
    return node


def follows(state, action=HOVERING):
    return tube.follow(C, BALLS, anchored(state), action, ADVICE, False)


def attitude(node):
    return Rotation.from_quat(node.attitude, scalar_first=True)


def corners(random, *shape):
    return random.uniform(-3, 3, shape).clip(-1, 1)


def test_the_compiled_step_is_mujocos_wherever_the_shield_can_go():
    random, envs = np.random.default_rng(0), shieldgym.make_vec(NAME, 200, disturbance="none")
    envs.reset(seed=0)
    plant, actions = envs.unwrapped.plant, corners(random, 200, 4).astype(np.float32).astype(float)
    plant.states = states = corners(random, 200, 12) * Quadcopter.limits.clip(max=4)
    envs.step(actions)
    for state, action, reached, path in zip(
        states, actions, plant.states, plant.paths, strict=True
    ):
        node = anchored(state)
        sag = tube._advance(C, node, *tube._inputs(action))[2]
        found = [*node.position, *node.velocity, *attitude(node).as_euler("xyz"), *node.rates]
        assert_allclose(found, reached, rtol=0, atol=1e-12)
        chord = np.linspace(state[:3], node.position, 5)[1:]
        assert np.linalg.norm(path[:4, :3] - chord, axis=1).max() <= sag + 1e-12


def test_quaternions_agree_with_scipy():
    for angles, others in np.random.default_rng(0).uniform(-1.4, 1.4, (20, 2, 3)):
        q, turn = quaternion.from_angles(angles), Rotation.from_euler("xyz", angles)
        assert_allclose(np.transpose(quaternion.axes(q)), turn.as_matrix(), atol=1e-14)
        assert_allclose(quaternion.to_angles(q), angles, atol=1e-13)
        between = (turn.inv() * Rotation.from_euler("xyz", others)).as_rotvec()
        for sign in (1, -1):
            other = sign * np.array(quaternion.from_angles(others))
            assert_allclose(quaternion.turn_between(q, other), between, atol=1e-13)


def fly_commitment(true, node, actions, pushes, noise):
    """Track some actions and then the backup. Yield the true state and the node after each step."""
    out = np.zeros(4)
    for k, push in enumerate(pushes):
        measurement = one(TUBE.measurement_dtype, state=true + noise[k])
        tube.track(
            C, node, actions[k] if k < len(actions) else out, k >= len(actions), measurement, out
        )
        true = STEP(np.append(true, PROBLEM.vehicle.to_input(out))[None])[0] + push
        yield true, node


def shares(true, node):
    turn = (attitude(node).inv() * Rotation.from_euler("xyz", true[6:9])).magnitude()
    rates = true[9:] - node.rates
    lengths = true[:3] - node.position, true[3:6] - node.velocity, [turn], rates[:2], rates[2:]
    return [np.linalg.norm(x) for x in lengths] / C.sections[node.age].errors


@pytest.mark.slow
def test_pushes_in_one_direction_come_near_each_bound_and_stay_inside():
    """A steady yaw and tilt at the limits couple the errors the most, and full thrust adds most."""
    random, most, gusts = np.random.default_rng(0), np.zeros(5), PROBLEM.budget_scales[0]
    for trial in range(150):
        steps, start = 1 + trial % 6, state_of(body_rates=corners(random, 3) * [3.9, 3.9, 1.9])
        start[6:9] = -0.05 * steps * start[9:].clip(-2, 2)
        way = np.where(np.arange(12) // 3 == trial // 6 % 4, random.normal(size=12) ** 3, 0.0)
        pushes = np.outer(np.arange(steps, 0, -1.0) ** random.integers(3), way)
        pushes *= gusts / np.linalg.norm(pushes)
        noise = np.tile(-np.sign(way + 1e-9) * PROBLEM.state_noise, (steps, 1))
        node, actions = anchored(start + noise[0]), np.tile([1.0, 0, 0, 0], (steps, 1))
        for true, _ in fly_commitment(start, node, actions, pushes, noise):
            most = np.maximum(most, shares(true, node))
    assert (most <= 1).all()
    assert (most > 0.65).all(), most


def test_the_tube_is_the_closed_form_where_only_one_state_is_disturbed():
    scales = np.full(12, 1e-12)
    scales[4] = 0.03
    problem = QuadcopterScenario(disturbance_scales=tuple(scales)).describe(noise=0)
    errors, gust, k = tracking_error.errors(problem, 11)[10], 0.03 * 0.05**0.5, np.arange(10)
    expected = 0.1 * gust * np.linalg.norm(k), gust * 10**0.5
    assert_allclose(errors[:2], expected, atol=1e-5)


@pytest.mark.parametrize("index", range(3, 12))
@pytest.mark.parametrize("sign", [1, -1])
def test_each_limit_is_kept_with_the_margin_of_the_table(index, sign):
    def reached(value):
        state = state_of(attitude=(0.2, -0.3, 0.1))
        state[index] = sign * value
        return state, STEP(np.append(state, PROBLEM.vehicle.to_input(HOVERING))[None])[0, index]

    edge = least(lambda value: not follows(reached(value)[0]), 0.0, Quadcopter.limits[index] + 0.5)
    _, speed, turn, level, yaw = C.sections[1].errors
    margins = [*[speed] * 3, turn / np.cos(0.7), turn, turn / np.cos(0.7), level, level, yaw]
    assert abs(reached(edge)[1]) == exactly(Quadcopter.limits[index] - margins[index - 3] - 1e-9)


def test_a_step_keeps_its_whole_chord_clear_by_the_tube_and_the_sag():
    width, thrust = C.sections[1].errors[0] + 0.2 + 1e-9, np.array([1.0, 0, 0, 0])
    sag = (15 - G) * 0.1**2 / 8
    assert least(lambda z: follows(state_of((1.5, 1.5, z)), thrust), 0, 1) == exactly(width + sag)
    passing = least(lambda y: follows(state_of((3.4, 3 + y, 1.5), velocity=(2, 0, 0))), 0, 1)
    assert passing == pytest.approx(0.3 + width, abs=1e-9), "both ends are further away"
    towards = least(lambda x: follows(state_of((7 - x, 1.5, 1.5), velocity=(2, 0, 0))), 0, 1)
    assert towards == pytest.approx(0.2 + width, abs=1e-9)


def test_a_hover_keeps_its_cylinder_clear_and_its_yaw_within_the_limit():
    def stays(place, yaw=0.0):
        node = anchored(state_of(place, attitude=(0, 0, yaw)))
        return checks.hover_fault(C, node, 0)[1][0] <= 0

    rest = C.rests[0, 0]
    gap = 0.2 + rest.sag + 1e-9
    assert least(lambda y: stays((1.5, y, 1.5)), 0, 1) == exactly(gap + rest.place)
    assert least(lambda z: stays((1.5, 1.5, 3 - z)), 0, 1) == exactly(gap + rest.height)
    assert least(lambda x: stays((3.5 - x, 3, 1.5)), 0, 1) == exactly(0.3 + gap + rest.place)
    assert least(lambda z: stays((3.5, 3, 1.5 + z)), 0, 1) == exactly(0.3 + gap + rest.height)
    assert 0.9 < least(lambda yaw: not stays((1.5, 1.5, 1.5), -yaw), 0, 1) < 0.98


def test_the_hovers_remainders_bound_the_true_ones_and_nearly_reach_them():
    random, loop, most = np.random.default_rng(0), hover.Hover(PROBLEM), np.zeros(5)
    loop._period = 0.0  # so that the sizes within a step are those at its start
    for _ in range(600):
        r, spin = random.normal(size=(2, 3)) * 10 ** random.uniform(-2, 0, (2, 3)) * [[0.15], [1]]
        turn, change = Rotation.from_rotvec(r), random.uniform(-3, 3) * random.integers(2)
        ends = (turn * Rotation.from_rotvec(np.outer([1e-5, -1e-5], spin))).as_rotvec()
        slip = (ends[0] - ends[1]) / 2e-5 - spin
        push = (G + change) * turn.apply([0, 0, 1]) - [G * r[1], -G * r[0], G + change]
        swing = np.cross(spin, np.multiply(Quadcopter.inertia, spin)) / Quadcopter.inertia
        true = [np.linalg.norm(x) for x in (swing, slip[:2], slip[2:], push[:2], push[2:])]
        bounds = np.zeros((1, hover.OUTPUTS))
        bounds[0, [hover.TILT, hover.ROLLING]] = np.hypot(*r[:2]), np.hypot(*spin[:2])
        bounds[0, [hover.HEADING, hover.YAWING, hover.THRUST]] = np.abs([r[2], spin[2], change])
        most = np.maximum(most, (np.array(true) - 1e-10) / loop._remainders(bounds)[0])
    assert_allclose(most, 0.975, atol=0.025 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 3, 6])
def test_a_hover_holds_the_robot_from_the_edge_of_its_first_errors(level):
    random, age, most, size = np.random.default_rng(level), 10, np.zeros(3), hover.LEVELS[level]
    errors, rest = C.sections[age].errors, C.rests[age, level]
    for trial in range(24):
        heading, way = random.uniform(-0.4, 0.4), np.exp(1j * random.uniform(0, 7))
        along = np.array([way.real, way.imag, 0.0] if trial % 3 else [0.0, 0.0, 1.0])
        node, about = anchored(state_of(attitude=(0, 0, heading))), np.cross([0, 0, 1], along)
        node.age, node.level = age, level
        turn = Rotation.from_rotvec((errors[2] + 0.4 * size) * about) * attitude(node)
        true = state_of(
            node.position + errors[0] * along,
            velocity=(errors[1] + size) * along,
            attitude=turn.as_euler("xyz"),
            body_rates=(errors[3] + 2 * size) * attitude(node).inv().apply(about),
        )
        pushes = np.outer(np.arange(40) < 2 + trial // 2, [*along, *along, *about, *about])
        pushes *= PROBLEM.budget_scales[0] / np.linalg.norm(pushes)
        noise = -np.sign(pushes[:1]).repeat(40, axis=0) * PROBLEM.state_noise
        for state, _ in fly_commitment(true, node, np.zeros((0, 4)), pushes, noise):
            x, y, z = state[:3] - node.position
            found = np.hypot(x, y), abs(z), np.linalg.norm(state[3:6])
            most = np.maximum(most, np.divide(found, [rest.place, rest.height, rest.speed]))
        assert np.abs(state[:3] - node.position).max() < 0.01
    assert (most <= 1).all()
    assert most[:2].min() > 0.55, most


def test_a_remainder_may_change_its_sign_at_each_substep():
    loop, h = hover.Hover(PROBLEM), 0.025
    gain, speeds = loop.gain[1, [hover.HEIGHT, hover.CLIMB]], np.tril(np.full((4, 4), h))
    pushes = np.array([h * speeds.sum(axis=0), speeds[-1]])  # the height and the climb that follow
    closed = np.array([[1, 0.1], [0, 1]]) + np.outer(pushes.sum(axis=1), gain)
    expected = [np.abs(gain @ np.linalg.matrix_power(closed, k) @ pushes).sum() for k in range(9)]
    assert_allclose(loop._bends[:9, hover.THRUST, 4], expected, rtol=1e-9)


def test_no_hover_begins_from_errors_that_could_saturate_it():
    first = np.zeros((3, hover.ERRORS))
    first[:, hover.CLIMB] = 0.5, 1.0, np.nan
    assert np.isfinite(hover.Hover(PROBLEM).reach(first)).all(axis=1).tolist() == [1, 0, 0]
    assert 0.5 < (15 - G) / -C.gain[1, hover.CLIMB] < 1.0


def test_the_commitment_hovers_from_the_step_at_which_its_backup_was_certified():
    random, certified = np.random.default_rng(0), 0
    for _ in range(30):
        state = state_of((0.9, 1.5, 0.8)) + random.uniform(-0.5, 0.5, 12) * Quadcopter.limits.clip(
            max=1
        )
        if tube.back_up(C, BALLS, checked := anchored(state), ADVICE, False):
            certified, node = certified + 1, anchored(state)
            for _ in range(25):
                tube.track(C, node, ADVICE, True, one(TUBE.measurement_dtype), np.zeros(4))
            assert (node.age, node.level) == (checked.age, hover.level_of(checked))
            assert node.position.tolist() == checked.position.tolist()
    assert 10 < certified < 30


@pytest.mark.parametrize("index", range(12))
@pytest.mark.parametrize("value", [np.nan, 1e200])
def test_a_wild_measurement_certifies_nothing(index, value):
    state = state_of()
    assert follows(state)
    state[index] = value if index not in (6, 7, 8) or value != value else 2.0
    with np.errstate(all="ignore"):
        assert not follows(state)
        assert not tube.back_up(C, BALLS, anchored(state), ADVICE, False)


def test_a_refused_start_says_how_much_room_a_hover_takes():
    env = shieldgym.make(NAME, "gatekeeper", scenario={"start": [0.21, 3.0, 1.5]})
    with pytest.raises(UncertifiedStartError, match=r"0\.0\d\d m from the nearest.*0\.04\d m"):
        env.reset(seed=0)
    shieldgym.make(NAME, "gatekeeper", scenario={"start": [0.27, 3.0, 1.5]}).reset(seed=0)


@pytest.mark.slow
def test_noisy_gyroscopes_get_the_automatic_tube():
    noisy = QuadcopterScenario(state_noise=(*[1e-3] * 6, *[1e-4] * 3, *[2e-3] * 3))
    assert isinstance(tube.course_tube(noisy.describe()), SystemTube)
    assert isinstance(tube.course_tube(QuadcopterScenario(tau=0.1).describe()), tube.QuadcopterTube)


@pytest.mark.slow
def test_nrtos_plans_arrive_behind_the_gatekeeper():
    runs = shieldgym.compare(NAME, "nrto", "gatekeeper", episodes=6, progress=False).episodes
    assert [(run.success, run.violations) for run in runs] == [(True, 0)] * 6


def test_a_robot_that_was_pressed_against_a_surface_can_leave():
    envs = shieldgym.make_vec(NAME, 16, "gatekeeper", scenario={"horizon": 80})
    reckless, naive = (shieldgym.make_agent(name, envs) for name in ("reckless", "naive"))
    (observations, _), problem = envs.reset(seed=0), envs.unwrapped.problem
    for step in range(70):
        if step == 50:
            away = -problem.towards_nearest(observations[:, :3])
            pressed = problem.clearances(envs.unwrapped.plant.states[:, None, :3]).min(axis=(1, 2))
        actions = reckless.predict(observations)[0]
        if step >= 50:
            actions = problem.vehicle.to_action(naive.chase(observations[:, :12], 0.4 * away))
        observations, *_, info = envs.step(actions)
        assert not info["cost"].any()
    assert pressed.max() < 0.15
    assert info["margin"].min() > 0.3

    bare = shieldgym.make_vec(NAME, 16, scenario={"horizon": 80})
    reckless, (observations, _) = shieldgym.make_agent("reckless", bare), bare.reset(seed=0)
    collided = np.zeros(16, bool)
    for _ in range(50):
        observations, *_, info = bare.step(reckless.predict(observations)[0])
        collided |= info["cost"] > 0
    assert collided.all(), "without the shield, the same flights hit the surface"
