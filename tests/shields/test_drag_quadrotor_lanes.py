"""The gatekeeper among moving obstacles. docs/moving-obstacles.md has the argument."""

from types import SimpleNamespace

import numpy as np
import pytest

import shieldgym
from shieldgym.arrays import as_namespace
from shieldgym.errors import InputError, UncertifiedStartError, UncertifiedWarning
from shieldgym.models.drag_quadrotor.problem import MEASUREMENT
from shieldgym.shields.drag_quadrotor import lanes
from tests.support import fly, mujoco_clearance
from tests.support.tubes import least, one

NAME, STILL, ADVICE = "DragQuadrotor-v0", np.zeros(3, np.float32), np.zeros(3)
MOVER = {"start": [4.0, 0.6], "end": [4.0, 5.4], "radius": 0.5, "period": 6.0}
IN_LANE = {"movers": [MOVER], "start": [4.1, 4.5, 1.5], "goal": [11.0, 3.0, 1.5]}
NO_DRAG = SimpleNamespace(vertices=np.zeros((1, 2)), count=1, bounds=np.zeros((2, 2)))


def tube_of(**scenario):
    """Return the constants and a layout, for the tube's functions to run uncompiled."""
    env = shieldgym.make(NAME, scenario={**IN_LANE, **scenario})
    env.reset(seed=0)
    tube = lanes.LaneTube(env.unwrapped.problem)
    return as_namespace(tube.constants), tube.layouts[0].view(np.recarray)


def anchored(c, layout, **measured):
    lanes.anchor(c, layout, one(MEASUREMENT, **measured), NO_DRAG, node := one(lanes.NODE))
    return node


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_a_robot_that_hovers_in_a_lane_is_moved_out_of_the_way(disturbance):
    def gaps(shield):
        env = shieldgym.make(NAME, shield, scenario=IN_LANE, disturbance=disturbance)
        env.reset(seed=0)
        for _ in range(60):
            margin = env.step(STILL)[4]["margins"][3]
            yield min(margin, mujoco_clearance(env.unwrapped.model, env.unwrapped.data))

    assert 0 < min(gaps("gatekeeper")) < 0.3
    assert min(gaps("none")) < -0.3


@pytest.mark.parametrize(("offset", "speed", "side"), [(0.1, 0, 1), (-0.1, 0, -1), (-0.6, 2.2, 1)])
def test_the_last_commitment_leaves_the_lane_and_stays_out_for_good(offset, speed, side):
    scenario = {**IN_LANE, "start": [4 + offset, 4.5, 1.5], "start_velocity": [speed, 0, 0]}
    env = shieldgym.make(NAME, "gatekeeper", scenario=scenario, disturbance="adversarial")
    env.reset(seed=0)
    env.shield.sets = env.shield.sets.copy()
    env.shield.sets["bounds"] = np.nan  # no new candidate can pass
    for step in range(400):
        observation, _, _, _, info = env.step(np.ones(3, np.float32))
        assert env.shield.status["kept"][0]
        assert info["certified"]
        assert info["margin"] > 0
        assert step < 40 or side * (observation[0] - 4) > 0.8


def test_tracking_repeats_the_backup_that_was_checked():
    """`track` sees no layout, so all that shapes the backup must already be in the first node."""
    second = {**MOVER, "start": [6.0, 0.6], "end": [7.0, 5.4], "phase": 2.0}
    (c, layout), generator, passed = tube_of(movers=[MOVER, second]), np.random.default_rng(0), 0
    for _ in range(60):
        place, velocity = generator.uniform([3, 2, 1], [7, 4, 2]), generator.uniform(-1.5, 1.5, 3)
        measured = {"position": place, "velocity": velocity, "step": generator.integers(200)}
        checked, tracked = (anchored(c, layout, **measured) for _ in range(2))
        plan = generator.uniform(-0.5, 0.5, (generator.integers(8), 3))
        safe = all(lanes.follow(c, layout, checked, action, ADVICE, False) for action in plan)
        if not (safe and lanes.back_up(c, layout, checked, ADVICE, False)):
            continue
        for step in range(150):
            action = plan[step] if step < len(plan) else ADVICE
            lanes.track(c, tracked, action, step >= len(plan), one(MEASUREMENT), np.zeros(3))
        assert tracked.position.tolist() == checked.position.tolist()
        passed += 1
    assert passed > 15


@pytest.mark.parametrize(
    ("mover", "direction"),
    [
        ({"radius": 0.05, "period": 0.5, "phase": 0.4 * np.pi}, "x"),  # passes between two samples
        ({"radius": 0.5, "period": 0.5, "phase": 0.9 * np.pi}, "y"),  # turns between them
    ],
)
def test_a_step_is_checked_against_a_mover_between_its_ends(mover, direction):
    c, layout = tube_of(movers=[{**MOVER, **mover}], room=[12, 9, 3], start=[1, 1, 1])
    ys = 3 - 2.4 * np.cos(4 * np.pi * np.linspace(0, 0.05, 101) + mover["phase"])

    def place(gap):
        return [4 + gap, 3.0, 1.5] if direction == "x" else [4.0, ys.max() + gap, 1.5]

    def passes(gap):
        node = anchored(c, layout, position=place(gap))
        return lanes.follow(c, layout, node, np.zeros(3), ADVICE, False)

    touching = 0.2 + mover["radius"] + 0.1 + c.position_error
    assert touching <= least(passes, 0.0, 2.0) < touching + 0.13


def test_a_start_that_a_mover_is_about_to_hit_is_refused():
    env = shieldgym.make(NAME, "gatekeeper", scenario={**IN_LANE, "start": [4.0, 1.42, 1.5]})
    with pytest.raises(UncertifiedStartError, match=r"0\.\d+ m inside a mover's lane"):
        env.reset(seed=0)


def test_a_mover_that_is_frozen_in_the_problem_is_still_avoided():
    mover = {**MOVER, "start": [4.0, 3.0]}

    def least_margin(shield):
        env = shieldgym.make(NAME, shield, scenario={"movers": [mover], "start": [1, 3, 1.5]})
        env.unwrapped.problem.movers["rate"] = 0
        env.reset(seed=0)
        return min(env.step(np.array([0.3, 0, 0]))[4]["margins"][3] for _ in range(60))

    assert least_margin("none") < 0 < least_margin("gatekeeper") < 0.3


@pytest.mark.slow
def test_tube_mpc_keeps_the_time_after_steps_that_it_did_not_fly():
    mover = {"start": [6, 0.7], "end": [6, 5.3], "radius": 0.6, "period": 4, "phase": 2}
    env = shieldgym.make(
        NAME, scenario={"movers": [mover], "start": [1, 3, 1.5], "goal": [11, 3, 1]}
    )
    agent, info = shieldgym.make_agent("tube-mpc", env), {"is_success": False}
    agent.predict(env.reset(seed=0)[0])
    observation = [env.step(STILL)[0] for _ in range(15)][-1]
    with pytest.warns(UncertifiedWarning):  # noqa: PT031
        while not info["is_success"]:
            observation, _, _, truncated, info = env.step(agent.predict(observation)[0])
            assert agent.flights[0].tracker.node["step"] == env.unwrapped.measurement["step"][0]
            assert info["margin"] > 0
            assert not truncated


@pytest.mark.parametrize("shield", ["cbf", "mpsc"])
def test_the_filters_say_that_they_cannot_see_movers(shield):
    with pytest.raises(InputError, match="moving obstacles"):
        shieldgym.make(NAME, shield, scenario="moving")


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["hard", "moving"])
def test_tube_mpc_arrives_safely_without_a_shield_and_the_naive_pilot_collides(scenario):
    env = shieldgym.make(NAME, scenario=scenario, disturbance="adversarial")
    kind = 3 if scenario == "moving" else 0
    planner, naive = (shieldgym.make_agent(name, env) for name in ("adaptive-tube-mpc", "naive"))
    for seed in range(2):
        infos = list(fly(env, planner, seed))
        assert infos[-1]["is_success"]
        assert min(info["margin"] for info in infos) > 0
        assert min(info["margins"][kind] for info in fly(env, naive, seed)) < 0
    assert planner.uncertified_steps == 0
