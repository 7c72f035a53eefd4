import copy

import numpy as np
import pytest
from numpy.testing import assert_equal

import shieldgym
from shieldgym.controllers.tube_mpc.program import Program, Solution
from shieldgym.errors import InputError, UncertifiedWarning
from tests.support import DRAG_ENVIRONMENTS, audit_substeps, fly

ROOM = "DragQuadrotor-v0"


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)
@pytest.mark.parametrize("scenario", ["default", "paper"])
def test_it_arrives_safely_and_the_shield_leaves_it_alone(name, scenario):
    keywords = {"scenario": scenario, "disturbance": "adversarial", "progress": False}
    rows = shieldgym.compare(name, ["tube-mpc", "naive"], episodes=2, **keywords).summary()
    for row in rows[:2]:
        assert (row["success"], row["violations"]) == (1, 0)
        assert row["intervention_rate"] <= 0.02
    assert rows[2]["violations"] > 0


def test_it_finds_the_way_out_of_a_dead_end():
    walls = [
        ((6, 3, 1.5), (0.1, 1.6, 1.5)),
        ((5, 1.5, 1.5), (1, 0.1, 1.5)),
        ((5, 4.5, 1.5), (1, 0.1, 1.5)),
    ]
    obstacles = [{"shape": "box", "center": center, "half_size": half} for center, half in walls]
    scenario = {"start": (5, 3, 1.5), "goal": (9, 3, 1.5), "obstacles": obstacles}
    results = shieldgym.compare(
        ROOM, ["tube-mpc", "naive"], "gatekeeper", episodes=1, scenario=scenario, progress=False
    )
    assert [episode.success for episode in results.episodes] == [1, 0]


@pytest.mark.parametrize(
    "answer",
    [
        Solution(np.full((40, 3), np.nan), False),
        Solution(np.full((40, 3), np.nan), True),
        Solution(np.full((40, 3), 6.0), True),
    ],
    ids=["failed", "not a number", "unsafe"],
)
def test_after_a_bad_solve_the_last_plan_runs_to_a_hover(answer, monkeypatch):
    env = shieldgym.make(ROOM, scenario="paper", disturbance="adversarial")
    agent, speeds = shieldgym.make_agent("tube-mpc", env), []
    for step, _ in enumerate(fly(env, agent, seed=0, steps=120)):
        if step == 17:
            monkeypatch.setattr(Program, "solve", lambda *arguments: answer)
        assert min(audit_substeps(env)) >= 0
        speeds.append(np.linalg.norm(env.unwrapped.data.qvel))
    assert speeds[17] > 1.5
    assert speeds[-1] < 0.05
    assert agent.failed_plans == agent.plans - 4


@pytest.mark.slow
def test_it_flies_a_batch_through_autoresets():
    envs = shieldgym.make_vec(ROOM, 2, "gatekeeper")
    agent, arrivals = shieldgym.make_agent("tube-mpc", envs), np.zeros(2)
    observations, _ = envs.reset(seed=0)
    for _ in range(250):  # an episode takes about 100 steps
        observations, _, terminated, _, info = envs.step(agent.predict(observations)[0])
        arrivals += terminated
        assert not info["intervened"].any()
    assert_equal(arrivals, 2)


def test_a_copy_continues_identically():
    env = shieldgym.make(ROOM, "gatekeeper")
    agent = shieldgym.make_agent("tube-mpc", env)
    observation, _ = env.reset(seed=0)
    for _ in range(7):
        observation = env.step(agent.predict(observation)[0])[0]
    ends = []
    for one, pilot in (copy.deepcopy((env, agent)), (env, agent)):
        ends.append(observation)
        for _ in range(12):
            ends[-1] = one.step(pilot.predict(ends[-1])[0])[0]
    assert_equal(*ends)


def test_an_observation_from_another_environment_is_refused():
    own, other = shieldgym.make(ROOM), shieldgym.make(ROOM)
    own.reset(seed=0)
    with pytest.raises(InputError, match="the environment that it was made for"):
        shieldgym.make_agent("tube-mpc", own).predict(other.reset(seed=1)[0])


def test_it_warns_when_it_cannot_certify_even_a_stop():
    scenario = {"start": (11.4, 3, 1.5), "start_velocity": (2.4, 0, 0), "goal": (1, 3, 1.5)}
    env = shieldgym.make(ROOM, scenario=scenario)
    agent = shieldgym.make_agent("tube-mpc", env)
    with pytest.warns(UncertifiedWarning, match="without a guarantee"):
        action, _ = agent.predict(env.reset(seed=0)[0])
    assert (action[0], agent.uncertified_steps) == (-1, 1)
