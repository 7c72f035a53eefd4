"""What a noisy reading is taken to say of the constraints, by the wrappers and by the shield."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from shieldgym.models.margins import Judge
from shieldgym.models.symbolic.ranges import enclose
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.shields.gatekeeper.shield import GatekeeperShield
from shieldgym.wrappers import Described
from shieldgym.wrappers.described_batch import DescribedBatch
from tests.models.test_intervals import OPERATIONS


def slider(**changes):
    arguments = {"states": {"a": (-0.3, 0.3), "b": (-1, 1)}, "noise": [0.05, 0.0], **changes}
    return shieldgym.System(
        lambda x, u: [0.1 * x[0] + 0.4 * u[0], 0.5 * x[1]],
        inputs={"u": (-1, 1)},
        period=0.1,
        **arguments,
    )


class Slider(gym.Env):
    """Its sensor errs outwards by all that it may. With `fence`, it gives a cost of its own."""

    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, noise=0.05, kind=np.float64, fence=None, stop=np.inf):
        self.observation_space = gym.spaces.Box(-9, 9, (2,), kind)
        self.noise, self.fence, self.stop = noise, fence, stop

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.a = 0.0
        return self.step([0.0])[::4]

    def step(self, action):
        self.a = np.clip(0.1 * self.a + 0.4 * float(action[0]), -self.stop, self.stop)
        seen = np.array([self.a + np.copysign(self.noise, self.a), 0], self.observation_space.dtype)
        info = {} if self.fence is None else {"cost": abs(self.a) > self.fence}
        return seen, 0.0, False, False, info


PUSHES = np.float32([[0.25], [0.7], [0.8], [-1.0]])  # to 0.1, 0.28, 0.32 and −0.4
BOUNDS = [[0.1, 0.2], [-0.08, 0.02], [-0.12, -0.02], [-0.2, -0.1]]


def test_a_cost_is_a_violation_that_the_noise_cannot_explain():
    env, infos = Described(Slider(), slider(), own_units=True), []
    for push in PUSHES:
        env.reset()
        infos.append(env.step(push)[4])
    assert [one["cost"] for one in infos] == [0, 0, 1, 1]
    assert_allclose([one["margin"] for one in infos], [0.15, 0, -0.02, -0.1], atol=1e-7)
    assert_allclose([one["margin_bounds"] for one in infos], BOUNDS, atol=1e-7)


def test_a_batch_says_the_same_and_an_own_cost_leaves_the_systems_verdict_in_view():
    copies = [gym.wrappers.TimeLimit(Slider(fence=x), 1) for x in (None, None, None, 0.5)]
    batch = DescribedBatch(copies, slider(), gym.vector.AutoresetMode.SAME_STEP)
    batch.reset()
    info = batch.step(PUSHES)[4]["final_info"]
    assert info["cost"].tolist() == [0, 0, 1, 0]
    assert_allclose(info["margin"], [0.15, 0, -0.02, -0.1], atol=1e-7)
    assert_allclose(info["margin_bounds"], BOUNDS, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "stop", "cost"),
    [(np.float32, 0.3, 0), (np.float32, 0.3 + 1e-7, 1), (np.float64, 0.3 + 1e-12, 1)],
)
def test_rounding_to_float32_is_no_violation(kind, stop, cost):
    env = Described(Slider(0.0, kind, stop=stop), slider(noise=0.0))
    env.reset()
    observation, *_, info = env.step([1.0])
    assert float(observation[0]) > 0.3
    assert info["cost"] == cost


@pytest.mark.parametrize(
    ("function", "reading", "cost"),
    [
        (lambda x: 0.2 - ca.norm_2(x), 0.0, True),  # where it has no derivative
        (lambda x: 0.2 - ca.norm_2(x), 0.149, True),
        (lambda x: 0.2 - ca.norm_2(x), 0.151, False),
        (lambda x: 2 * ca.sqrt(x[0]) - 1, -0.04, False),  # where it is undefined
        (lambda x: 2 * ca.sqrt(x[0]) - 1, -0.06, True),
        (lambda x: 9 * x[0] - 8 * ca.sin(x[0]) - 0.1, 0.18, True),  # plain intervals would miss it
    ],
)
def test_a_curved_constraint_is_judged_over_all_that_the_reading_allows(function, reading, cost):
    system = slider(constraints=[shieldgym.Constraint("g", function)])
    assert (Judge(system)(np.array([[reading, 0.0]]), np.zeros((1, 0)))[0, 0] < 0) == cost


def test_the_range_of_each_operation_holds_its_values():
    smooth, random = Smooth(OPERATIONS, (2,), "all"), np.random.default_rng(0)
    ends = Smooth(lambda x, r: ca.vertcat(*enclose(smooth, x, r)), (2, 2), "ends")
    centres, radii = random.uniform(-3, 3, (400, 2)), 10 ** random.uniform(-2, 0.5, (400, 2))
    low, high = np.split(ends(np.hstack([centres, radii])), 2, axis=1)
    for _ in range(30):
        values = smooth(centres + radii * random.uniform(-1.3, 1.3, radii.shape).clip(-1, 1))
        defined = np.isfinite(values)
        room = 1e-9 * np.abs(np.where(defined, values, 0))
        assert ((low - room <= values) & (values <= high + room))[defined].all()


@pytest.mark.slow
@pytest.mark.parametrize("shield", ["gatekeeper", "none"])
def test_riding_a_limit_with_a_noisy_sensor_costs_only_without_the_shield(shield):
    env = shieldgym.wrap(plant := Slider(), slider(), shield)
    env.reset()
    steps = [(*env.step([1.0])[::4], plant.a) for _ in range(30)]
    assert any(seen[0] > 0.3 for seen, _, _ in steps)
    assert all(info["cost"] == (a > 0.3) == (shield == "none") for _, info, a in steps)


@pytest.mark.slow
def test_a_reading_beyond_a_constraint_withdraws_the_certificate_even_within_the_tubes_box():
    """The step's error is a thin diagonal, so its box has a corner beyond the fence."""
    system = shieldgym.System(
        lambda x, u, p: [0.5 * x[0] + (1 + p[0]) * u[0], 0.5 * x[1] + (1 + p[0]) * u[0]],
        {"a": (-2, 2), "b": (-2, 2)},
        {"u": (-1, 1)},
        period=0.1,
        parameters={"gain": (-0.2, 0.2)},
        constraints=[shieldgym.Constraint("fence", lambda x: x[0] - x[1] - 0.05)],
        noise=1e-3,
        grid=False,
    )
    shield = GatekeeperShield(problem := system.describe(), problem.new_estimator())
    for reading, certified in (([0.5255, 0.4745], True), ([0.53, 0.47], False)):
        measurement, action = problem.new_measurements(), np.array([[0.5]])
        shield.reset(measurement, np.array([0]))
        shield.decide(measurement, action)  # its estimator is told nothing, so only the tube judges
        measurement["state"], measurement["action"], measurement["tick"] = reading, action, 1
        shield.observe(measurement)
        assert (np.abs(reading - shield.committed["position"]) < shield.committed["radii"]).all()
        assert shield.status["certified"][0] == certified


@pytest.mark.slow
def test_the_model_check_goes_on_through_noisy_readings_and_voices_its_doubts():
    report = shieldgym.check_model(shieldgym.wrap(Slider(), slider()), steps=200)
    assert (report.holds, report.episodes, report.doubts) == (True, 1, ())
    assert report.visited[0, 1] > 0.3
    for plant, doubt in [
        (Slider(fence=0.1), "reports a cost on"),
        (Slider(fence=0.9), "reports no cost on"),
        (Slider(0.0, np.float32), "a is read as float32"),
    ]:
        system = slider(noise=[plant.noise, 0], disturbance=1e-6)
        report = shieldgym.check_model(plant, system, steps=200)
        assert report.holds
        assert doubt in str(report)


@pytest.mark.slow
def test_a_comparison_counts_no_noise_and_shows_that_readings_were_in_doubt(own_registry):
    shieldgym.register("Noisy-v0", Slider, system=slider(), max_episode_steps=60)
    results = shieldgym.compare(
        "Noisy-v0", "random", ["gatekeeper", "none"], episodes=1, progress=False
    )
    rows = {one.shield: (one.violations > 0, np.sign(one.min_margin)) for one in results.episodes}
    assert rows == {"gatekeeper": (False, 0), "none": (True, -1)}


@pytest.mark.parametrize(
    ("constraint", "reading", "violates"),
    [
        (lambda x, p: 1 / ca.norm_2(x - 2) - 1, (2.03, 2.04), True),
        (lambda x, p: x[0] ** p + x[1] ** p - 1, (-1.001, 0.1), False),
        (lambda x, p: x[0] ** p + x[1] ** p - 1, (-1.2, 0.1), True),
        (lambda x, p: x[0] ** (p - 1) + 1, (-1.2, 0.1), False),
        (lambda x, p: ca.sqrt(x[0]) * ca.log(x[0]) - 1, (-0.01, 0.0), False),
    ],
)
def test_poles_and_powers_from_the_layout_neither_hide_nor_invent_a_violation(
    constraint, reading, violates
):
    system = shieldgym.System(
        lambda x, u: [0.5 * x[0] + u[0], 0.5 * x[1]],
        {"a": (-9, 9), "b": (-9, 9)},
        {"u": (-1, 1)},
        period=0.1,
        constraints=[shieldgym.Constraint("g", constraint)],
        noise=0.05,
        layout_size=1,
    )
    margin, *bounds = Judge(system)(np.array([reading], float), np.array([[4.0]]))[0]
    assert (margin < 0) == (bounds[1] < 0) == violates
