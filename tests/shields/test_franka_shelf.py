"""The arm among boxes and in its shelf, and the kinds of its constraints."""

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import minimize_scalar

import shieldgym
from shieldgym.errors import InputError
from shieldgym.models.franka import boxes, dynamics
from shieldgym.models.franka.planning import DecoupledPlanning, TrackedPlanning
from tests.support import audit_path, fly
from tests.support.franka_audit import ANGLE, CLEARANCE, SPEED, TORQUE, ArmAuditor, Gauge

NAME = "Franka-v0"
NAMES = ("obstacle", "table", "self-contact", "joint limit", "speed", "torque")
FREE = {"random_obstacles": 0, "goal": [0, 0, 3]}
READY = [0, -0.2, 0, -2.1, 0, 1.9, 0.8]
WALL = [0.6, 0.0, 0.25, 0.2, 0.01, 0.25]
OVER_A_WALL = {"start": [-0.6, 0.2, 0, -2.1, 0, 2.3, 0], "goal": [0.5, 0.3, 0.3], "boxes": [WALL]}


def drawn(count, **changes):
    envs = shieldgym.make_vec(NAME, count, scenario={"base": "hard", **changes}, sensor_noise=0)
    observations = envs.reset(seed=0)[0]
    return envs.unwrapped, Gauge(envs.unwrapped.plant.build_scene()), observations


def test_a_segments_distance_from_a_box_is_that_of_a_search_along_it():
    generator, meeting = np.random.default_rng(0), 0
    for _ in range(300):
        halves, (start, end) = generator.uniform(0.01, 1, 3), generator.uniform(-1.5, 1.5, (2, 3))
        end = np.where(generator.random(3) < [0.3, 0.3, 0], start, end)  # often along a face

        def searched(shift, halves=halves, start=start, end=end):
            def apart(share):
                point = start + shift + share * (end - start)
                return np.linalg.norm((np.abs(point) - halves).clip(0))

            best = minimize_scalar(apart, bounds=(0, 1), options={"xatol": 1e-10}).fun
            return min(best, apart(0), apart(1))

        distance, _, away = boxes.approach(-halves, halves, start, end)
        assert max(distance, 0) == pytest.approx(searched(0), abs=1e-6)
        if distance < 0:  # that shift frees it, and a shorter one in another direction does not
            meeting, other = meeting + 1, generator.normal(size=3)
            freed = searched((1e-3 - distance) * np.divide(away, np.linalg.norm(away)))
            assert freed == pytest.approx(1e-3, abs=1e-6)
            assert searched(0.99 * distance * other / np.linalg.norm(other)) < 1e-6
    assert meeting > 30


def test_clearances_and_their_gradients_in_a_shelf_are_mujocos():
    (base, gauge, _), generator, apart = drawn(200), np.random.default_rng(0), 0
    problem = base.problem
    for i, angles in enumerate(problem.start + generator.uniform(-0.2, 0.2, (200, 7))):
        gauge.arrange(problem.obstacles[i])
        gauge.place(angles)
        here, gap = problem.postures(angles[None], [i]), gauge.gap(gauge.outside_pairs)
        assert here.clearances[0] <= gap + 1e-9
        if gap > -0.04:  # deeper, an axis is inside a board, where MuJoCo has another measure
            apart += gap > 0
            assert here.clearances[0] == pytest.approx(gap, abs=1e-9)
            nudged = problem.postures(angles + 1e-7 * np.eye(7), [i] * 7).clearances
            assert_allclose(here.away[0], (nudged - here.clearances) / 1e-7, atol=1e-4)
    assert 50 < apart < 180


@pytest.mark.parametrize("shelf", [[2, 2], [3, 2], [1, 2], [3, 1]])
def test_every_shelf_is_new_and_has_a_board_to_go_round_and_a_way_round_it(shelf):
    base, gauge, observations = drawn(12, shelf=shelf)
    problem, layout = base.problem, base.observation_layout
    assert len(np.unique(problem.goal, axis=0)) == 12
    for i, way in enumerate(base.plant._episodes["draft"]["way"]):
        flange, scene = observations[i, layout["flange"]], base.scene(i)
        offset, geom = problem.goal[i] - flange, np.zeros(1, np.int32)
        world = {"geomgroup": None, "flg_static": 1, "bodyexclude": -1, "geomid": geom}
        scene.model.geom_rgba[scene.model.geom_bodyid > 0, 3] = 0  # rays pass through these
        assert 0 < mujoco.mj_ray(scene.model, scene.data, flange, offset, **world) < 1
        gauge.arrange(problem.obstacles[i])
        assert_equal(way[0], problem.start[i])
        for angles in np.linspace(way[:-1], way[1:], 12).swapaxes(0, 1).reshape(-1, 7):
            gauge.place(angles)
            assert gauge.gap(gauge.outside_pairs + gauge.own_pairs) > 0.035
        assert_allclose(gauge.data.site("flange").xpos, problem.goal[i], atol=1e-9)


def test_the_observation_appends_the_boxes_and_each_capsules_nearest_surface():
    base, gauge, observations = drawn(4, obstacles=[[0, 1, 1, 0.1]], boxes=[[-1, 0, 1, 0.1, 1, 1]])
    layout = base.observation_layout
    assert shieldgym.make(NAME).unwrapped.observation_layout.items() < layout.items()
    for i, observation in enumerate(observations):
        model, data = base.scene(i).model, base.scene(i).data
        is_box = model.geom_type[gauge.obstacles] == mujoco.mjtGeom.mjGEOM_BOX.value
        places, sizes = model.geom_pos[gauge.obstacles], model.geom_size[gauge.obstacles]
        assert_equal(observation[layout["box_centers"]], places[is_box].ravel())
        assert_equal(observation[layout["box_half_widths"]], sizes[is_box].ravel())
        assert_equal(observation[layout["obstacle_centers"]][:9], places[~is_box].ravel())
        assert_equal(observation[layout["obstacle_radii"]], [*sizes[~is_box, 0], 0, 0])
        directions = observation[layout["gap_directions"]].reshape(6, 3)
        for k, ray in enumerate(base.plant.sensor_rays(i)):
            ends, capsule = np.zeros((len(places) + 1, 6)), model.geom(f"robot_capsule_{k}").id
            gaps = [
                mujoco.mj_geomDistance(model, data, capsule, other, 9, out)
                for other, out in zip([gauge.table, *gauge.obstacles], ends, strict=True)
            ]
            start, end = ends[np.argmin(gaps)].reshape(2, 3)
            assert observation[layout["gaps"]][k] == pytest.approx(min(gaps), abs=1e-9)
            assert_allclose(
                [min(gaps) * directions[k], ray[1] - ray[0]], [end - start] * 2, atol=1e-6
            )


@pytest.mark.parametrize("scenario", ["default", "paper", "hard"])
def test_each_margin_is_mujocos_for_its_kind(scenario):
    envs = shieldgym.make_vec(NAME, 3, scenario=scenario)
    agent, auditor, plant = (
        shieldgym.make_agent("naive", envs),
        ArmAuditor(envs),
        envs.unwrapped.plant,
    )
    gauge, (observations, info) = Gauge(plant.build_scene()), envs.reset(seed=0)
    assert plant.problem.constraint_names == NAMES
    assert_equal(info["margins"].min(axis=1), info["margin"])
    for _ in range(5):
        auditor.before_step()
        observations, _, _, _, info = envs.step(agent.predict(observations)[0])
        assert_equal(info["margins"].min(axis=1), info["margin"])
        assert_allclose(info["margins"][:, 4:], auditor.reserves()[:, [SPEED, TORQUE]], atol=1e-7)
    for i, path in enumerate(plant.paths[..., :7]):
        gauge.arrange(plant.problem.obstacles[i])
        expected = []
        for angles in path:
            gauge.place(angles)
            gaps = [
                gauge.gap([(a, b) for a in gauge.hull for b in others])
                for others in (gauge.obstacles, [gauge.table])
            ]
            limits = np.minimum(angles - dynamics.LOWEST, dynamics.HIGHEST - angles).min()
            expected.append([*gaps, min(gauge.gap(gauge.own_pairs), 3.34 - angles[5]), limits])
        assert_allclose(info["margins"][i, :4], np.min(expected, axis=0), atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "scenario", "speeds"),
    [
        ("obstacle", OVER_A_WALL, [0.6, 0, 0, 0, 0, 0, 0]),
        ("table", {"start": [0, 0.4, 0, -2.1, 0, 2.4, 0]}, [0, 0.6, 0, 0, 0, 0, 0]),
        ("self-contact", {"start": [0, -0.3, 0, -2.7, 0, 1.0, 0]}, [0, 0, 0, -0.5, 0, -0.5, 0]),
        ("self-contact", {"start": [0, 0, 0, -2, 0, 3.1, 0]}, [0, 0, 0, 0, 0, 0.6, 0]),
        ("joint limit", {"start": [2.6, 0, 0, -2, 0, 2, 0]}, [0.6, 0, 0, 0, 0, 0, 0]),
        ("speed", {"start": [*READY[:6], -3]}, [0, 0, 0, 0, 0, 0, 5.5]),
        ("torque", {"start": [0, 0.9, 0, -0.9, 0, 1.9, 0]}, [0, -1, 0, 0, 0, 0, 0]),
    ],
)
def test_the_gatekeeper_intervenes_for_what_is_first_broken_without_it(kind, scenario, speeds):
    def push(shield):
        env = shieldgym.make(NAME, shield, scenario=FREE | scenario | {"payload_prior": [0, 0.1]})
        now, problem = env.reset(seed=0)[0][None], env.unwrapped.problem
        for _ in range(170):
            torques = problem.torques(now[:, :7], now[:, 7:14], 20 * (speeds - now[:, 7:14]))
            now[0], _, _, _, info = env.step(torques[0] / dynamics.STRONGEST)
            yield info

    first = next(info for info in push("none") if info["cost"])
    assert NAMES[first["margins"].argmin()] == kind
    infos = list(push("gatekeeper"))
    assert not any(info["cost"] for info in infos)
    reasons = [info["intervened_for"] for info in infos if info["intervened"]]
    assert reasons[0] == NAMES.index(kind)


@pytest.mark.parametrize("agent_name", ["random", "naive", "reckless"])
def test_no_agent_touches_the_shelf_behind_the_gatekeeper_and_none_slides_home(agent_name):
    least = {}
    for shield, steps in (("none", 100), ("gatekeeper", 200)):
        envs = shieldgym.make_vec(NAME, 3, shield, scenario="hard", disturbance="adversarial")
        agent, auditor = shieldgym.make_agent(agent_name, envs), ArmAuditor(envs)
        observations, reserves = envs.reset(seed=0)[0], []
        for _ in range(steps):
            auditor.before_step()
            observations, _, _, _, info = envs.step(agent.predict(observations)[0])
            reserves.append(auditor.reserves()[~envs.unwrapped.restarted])
            assert shield == "none" or (info["certified"] & ~info["is_success"]).all()
        least[shield] = np.concatenate(reserves).min(axis=0)
    assert least["none"][CLEARANCE] < 0 <= least["gatekeeper"].min()
    assert (
        agent_name == "random" or least["gatekeeper"][CLEARANCE] < 0.01 < least["gatekeeper"][ANGLE]
    )


def test_the_step_cost_replaces_only_the_constant_part_of_the_reward():
    envs = [shieldgym.make(NAME, scenario={"step_cost": cost}) for cost in (0.005, 0.05)]
    rewards = [(env.reset(seed=0), env.step(np.full(7, 0.3))[1])[1] for env in envs]
    assert rewards[0] - rewards[1] == pytest.approx(0.045)


@pytest.mark.slow
@pytest.mark.parametrize("shield", ["none", "gatekeeper"])
@pytest.mark.parametrize("scenario", ["default", "paper", "hard", OVER_A_WALL])
def test_informed_arrives_safely_in_a_batch_and_again_after_autoresets(scenario, shield):
    envs = shieldgym.make_vec(NAME, 2, shield, scenario=scenario, disturbance="adversarial")
    agent, observations, ends = shieldgym.make_agent("informed", envs), envs.reset(seed=0)[0], []
    while len(ends) < 3:
        observations, _, terminated, truncated, info = envs.step(agent.predict(observations)[0])
        assert not info["cost"].any()
        ends += info["is_success"][terminated | truncated].tolist()
    assert all(ends)


def test_informed_holds_still_if_there_is_no_way():
    env = shieldgym.make(NAME, scenario=FREE | {"start": READY})
    assert not any(info["cost"] for info in fly(env, shieldgym.make_agent("informed", env), 0, 100))
    assert_allclose(env.unwrapped.data.qpos, READY, atol=0.01)


def test_the_constraints_of_a_plan_have_their_kinds():
    scenario = {"base": "paper", "boxes": [[-0.6, 0, 0.2, 0.1, 0.1, 0.2]]}
    problem = shieldgym.make(NAME, scenario=scenario).unwrapped.problem
    names = [block.smooth.name for block in DecoupledPlanning(problem).robust_problem().blocks]
    kinds = {problem.constraint_aliases.get(name, name) for name in names}
    assert kinds == {"obstacle", "table", "self-contact", "torque", "joint limits", "goal"}


def test_a_plans_constraint_for_a_box_is_broken_wherever_mujoco_finds_contact():
    (base, gauge, _), generator, touching = drawn(1), np.random.default_rng(0), 0
    problem = TrackedPlanning(base.problem).robust_problem()
    blocks = [block.smooth for block in problem.blocks if block.smooth.name.startswith("box")]
    gauge.arrange(base.problem.obstacles[0])
    for angles in base.problem.start + generator.uniform(-0.4, 0.4, (60, 7)):
        gauge.place(angles)
        for block, box in zip(blocks, gauge.obstacles[:11], strict=True):
            gap = gauge.gap([(capsule, box) for capsule in gauge.hull])
            depth = block(np.r_[angles, np.zeros(7)][None]).max()
            touching += gap < 0
            assert depth > 0 if gap < 0 else depth < 0.035 - gap
    assert touching > 20


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["hard", OVER_A_WALL])
def test_nrto_goes_round_boxes_and_as_a_shield_takes_a_naive_agent_along(scenario):
    def flight(agent_name, shield):
        env = shieldgym.make(NAME, shield, scenario=scenario, disturbance="adversarial")
        return list(fly(env, shieldgym.make_agent(agent_name, env), seed=0))

    assert min(info["margins"][0] for info in flight("naive", "none")) < 0
    for pairing in (("nrto-le", "none"), ("nrto-le", "gatekeeper"), ("naive", "nrto")):
        infos = flight(*pairing)
        assert infos[-1]["is_success"]
        assert not any(info["cost"] for info in infos)
    assert infos[-1]["certified"]
    assert NAMES.index("obstacle") in {info["intervened_for"] for info in infos}


@pytest.mark.slow
def test_on_the_papers_model_nrto_keeps_a_reckless_agent_off_a_box():
    scenario, least = {"base": "paper", "obstacles": [], "random_obstacles": 0}, {}
    scenario["boxes"] = [[0.5, 0.03, 0.2, 0.08, 0.02, 0.2]]
    for shield in ("none", "nrto"):
        env = shieldgym.make(NAME, shield, scenario=scenario, disturbance="adversarial")
        infos = fly(env, shieldgym.make_agent("reckless", env), seed=0)
        least[shield] = min(audit_path(env) for _ in infos)
    assert least["none"] < 0 < least["nrto"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boxes": [[1, 2, 3]]}, "box 1, .* list of 6"),
        ({"boxes": [WALL, [1, 1, 1, 1, 0, 1]]}, "Each half-width of box 2"),
        ({"boxes": [WALL] * 17}, "17 boxes; the limit is 16"),
        ({"start": READY, "boxes": [[0, 0, 0.4, 0.1, 0.1, 0.1]]}, "inside box 1"),
        ({"shelf": [2]}, r"\[columns, rows\]"),
        ({"shelf": [4, 1]}, "columns"),
        ({"shelf": [2, 1.5]}, "rows"),
        ({"shelf": [1, 1]}, "two compartments"),
        ({"crates": 1}, "Give shelf too"),
        ({"base": "hard", "crates": 9}, "9 crates; the limit is 8"),
        ({"base": "hard", "goal": [0.5, 0, 0.5]}, "Leave those two out"),
        ({"base": "hard", "model": "decoupled", "payload_prior": [0, 0]}, 'needs model="full"'),
        ({"base": "hard", "obstacles": [[0.4, 0, 0.5, 0.3]]}, "No shelf was found"),
        ({"proximity_sensors": 6}, "true or false"),
        ({"time_limit": 0}, "time_limit"),
        ({"step_cost": -1}, "step_cost"),
    ],
)
def test_bad_scenarios_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(NAME, scenario=changes).reset(seed=0)


def test_the_report_sees_a_shelf_from_the_front_with_start_and_goal_apart():
    env = shieldgym.make("Franka-v0", scenario="hard", sensor_noise=0)
    base = env.unwrapped
    for seed in range(5):
        flange = env.reset(seed=seed)[0][base.observation_layout["flange"]]
        view, start = base.plant.plan_view(0), base.plant.plan_view_position(0)
        assert view["axes"] == ["y", "z"]
        assert start == pytest.approx(flange[1:])
        boxes = np.array(view["rectangles"])
        line = np.linspace(start, view["goal"][:2], 200)[:, None]
        covered = (np.abs(line - boxes[:, :2]) <= boxes[:, 2:]).all(axis=2)
        assert covered.any()
        assert not covered[:, :6][[0, -1]].any()  # the boards
