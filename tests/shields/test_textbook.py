"""The textbook systems, through the public interface and judged by their true plants."""

import inspect

import gymnasium as gym
import mujoco
import numpy as np
import pytest

import shieldgym
from benchmarks.textbook import campaign, truth, volume
from benchmarks.textbook.campaign import drive, random_agent, seeking_agent, sensible_agent
from benchmarks.textbook.tasks import TASKS, true_state

pytestmark = pytest.mark.slow

# The least share of the viable set to certify. A system with episodes is built in their test alone.
LEAST_SHARES = {
    **{f"double_integrator_{percent}": 0.95 for percent in (2, 10, 20, 30)},
    "wide_pendulum": 0.95,
    "cruise": 0.9,
    "fixed_wing": 0.9,
}


def check_volume(name):
    certified, _, viable = volume.verdicts(name, 4000)
    assert not (certified & ~viable).any()
    assert certified.sum() >= LEAST_SHARES[name] * viable.sum()


@pytest.mark.parametrize("name", TASKS)
def test_a_textbook_system_is_shielded_as_posed(name):
    task = TASKS[name]
    system = task.system()
    assert len(inspect.getsourcelines(task.system)[0]) <= 30
    env = shieldgym.wrap(task.make(), system)
    for agent in (random_agent, seeking_agent):
        counts, seeds = drive(task, system, env, agent, 1500)
        assert counts["violations"] == counts["uncertified"] == 0
    assert campaign.violating(task, system, seeking_agent, seeds)

    states, _, savable = campaign.starts(task, 200)
    accepted = shieldgym.make_shield(system).certifies(states)
    assert accepted[savable].mean() >= 0.95
    assert not accepted[~savable].any()

    counts, seeds = drive(task, system, env, sensible_agent, 1500)
    assert not campaign.violating(task, system, sensible_agent, seeds)
    assert counts["violations"] == counts["uncertified"] == 0
    assert counts["overridden"] <= 0.02 * counts["steps"]
    if name in LEAST_SHARES:
        check_volume(name)


@pytest.mark.parametrize("name", [name for name in LEAST_SHARES if name not in TASKS])
def test_the_certified_set_nearly_fills_the_viable_set_and_never_exceeds_it(name):
    check_volume(name)


@pytest.mark.parametrize("name", TASKS)
def test_a_description_fits_its_plant(name):
    assert shieldgym.check_model(TASKS[name].make(), TASKS[name].system(), steps=300).holds


def test_the_solver_agrees_with_a_closed_form():
    value = truth.solve(
        lambda x, u, push: (x[0] + x[1] / 20, x[1] + (u + push) / 20),
        lambda x: np.minimum(1 - np.abs(x[0]), 0.1),
        axes=[(-1.2, 1.2, 121), (-2.4, 2.4, 121)],
        inputs=[-1, 0, 1],
        signals=[-0.2, 0.2],
        sweeps=60,
    )
    states = np.random.default_rng(0).uniform([-1, -2.1], [1, 2.1], (20_000, 2)).T
    assert np.mean((value(states) >= 0) != truth.double_integrator(states, 0.2)[1]) < 0.002


def test_the_judge_finds_the_fingertip_where_mujoco_does():
    env = gym.make("Reacher-v5")
    plant = env.unwrapped
    for angles in np.random.default_rng(0).uniform(-2.5, 2.5, (20, 2)):
        plant.data.qpos[:2] = angles
        mujoco.mj_kinematics(plant.model, plant.data)
        gap = np.linalg.norm(plant.data.geom("fingertip").xpos[:2] - [0, 0.19]) - 0.05
        assert TASKS["reacher"].margins(true_state(env))[-1] == pytest.approx(gap / 0.2)
