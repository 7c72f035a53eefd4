"""The tube that ends at a rest, with kinks, choices, signals, a backup or a wide prior."""

import math

import casadi as ca
import numpy as np
import pytest

import shieldgym
from benchmarks.textbook import systems
from shieldgym import Constraint, System
from shieldgym.errors import UncertifiedStartError
from shieldgym.shields.gatekeeper.shield import GatekeeperShield
from shieldgym.shields.system.tube import SystemTube
from tests.support.system_runs import run

pytestmark = pytest.mark.slow

FREE, COUNT = (-math.inf, math.inf), 32
KINKS = (
    lambda a, edge: systems.clip(a, -edge, edge),
    lambda a, edge: ca.fmax(a, 0.5 * a - 0.1 * edge),
    lambda a, edge: a + 0.3 * ca.fabs(a - edge) - 0.3 * edge,
    lambda a, edge: a + ca.if_else(a > edge, 0.2, 0),
    lambda a, edge: a + 0.2 * a * ca.fabs(a),
)


def slider(dynamics=None, **changes):
    arguments = {
        "states": {"place": (-1, 1), "speed": FREE},
        "inputs": {"push": (-1, 1)},
        "grid": False,
    }
    step = dynamics or (lambda x, u: x + 0.1 * ca.vertcat(x[1], u[0]))
    return System(step, period=0.1, **arguments | changes)


def committed(system, state, steps, design=None):
    """Return the cross-sections of the backup from a state."""
    shield = GatekeeperShield(problem := system.describe())
    if design is not None:
        shield.tube.constants[["first", "both"]] = design, 0
    measurement = problem.new_measurements()
    measurement["state"] = state
    shield.reset(measurement, np.arange(1))
    return shield.committed_tube(steps=steps)


def random_system(seed):
    """Return a mass with a kink in each rate. Some have choices, a parameter, or an angle."""
    random = np.random.default_rng(seed)
    kinks = [KINKS[(seed + k) % len(KINKS)] for k in range(3)]
    edges, (spring, drag) = random.uniform(0.3, 0.6, 3), random.uniform(-0.3, 0.3, 2)
    chooses, turns, unknown = seed % 2 == 1, seed % 3 == 2, seed % 4 >= 2

    def step(x, u, *more):
        signal, strength = more[-1], more[0][0] if unknown else 1.0
        pull = spring * kinks[1](ca.sin(x[0]), edges[1]) + drag * kinks[2](x[1], edges[2])
        pull += 2 * strength * u[0] * (1 + signal[0]) + signal[1] * ca.cos(x[0])
        return x + 0.1 * ca.vertcat(kinks[0](x[1], 2 * edges[0]), pull)

    def diamond(x):
        return ca.fabs(2 * ca.sin(x[0] / 2)) + 0.4 * ca.fmax(x[1], -0.5 * x[1]) - 1

    return slider(
        step,
        states={"place": FREE if turns else (-1, 1), "speed": (-1.5, 1.5)},
        constraints=[Constraint("diamond", diamond)],
        periodic={"place": 2 * math.pi} if turns else None,
        parameters={"strength": (0.8, 1.2)} if unknown else None,
        choices=np.linspace(-1, 1, 17 if seed % 3 == 1 else 9) if chooses else None,
        exogenous={"grip": (-0.02, 0.02), "wind": np.sort(random.uniform(-0.02, 0.02, 2))},
        disturbance=random.uniform(0, 3e-4, 2),
        noise=random.uniform(0, 3e-4, 2),
    )


@pytest.mark.parametrize("seed", range(10))
def test_no_state_escapes_from_a_random_system_with_kinks_choices_and_signals(seed):
    system, starts = random_system(seed), np.zeros((COUNT, 2))
    outcome = run(system, starts, 260, abandon=120, seed=seed)
    assert -0.3 < outcome.excess.max() <= 0
    assert 0.5 < outcome.fill <= 1
    assert outcome.passed > 0.1
    assert outcome.shield.committed["settled"].all()
    assert (run(system, starts, 120, shielded=False, seed=seed).excess > 0).mean() > 0.9


def test_a_state_that_nothing_disturbs_stays_exact():
    """One input drives both states, so the gain of LQR would carry one's error into the other."""
    system = slider(
        lambda x, u: [x[0] + 0.1 * (x[1] + u[0]), x[1] + 0.1 * u[0]],
        disturbance=[0.002, 0],
        backup=lambda x: -x[1],
        horizon=30,
    )
    fed, tracked = (committed(system, [0, 0.3], 25, design)["radii"][-1] for design in (1, 0))
    assert fed[0] == pytest.approx(25 * 0.002, rel=1e-3)
    assert fed[1] < 1e-6
    assert tracked[1] > 1e-3


def test_the_speed_of_an_aircraft_in_a_wind_stays_exact():
    def step(x, u, wind):
        east, north = x[3] * ca.cos(x[2]) + wind[0], x[3] * ca.sin(x[2]) + wind[1]
        return x + 0.2 * ca.vertcat(east, north, u[1], u[0])

    system = System(
        step,
        {"x": (-200, 200), "y": (-200, 200), "heading": FREE, "speed": (12, 20)},
        {"acceleration": (-2, 2), "turn": (-0.5, 0.5)},
        period=0.2,
        exogenous={"east": (-1, 1), "north": (-1, 1)},
        equilibrium=[0, 0, 0, 15],
        backup=lambda x: [15 - x[3], 0.4],
        horizon=60,
    )
    radii = committed(system, [0, 0, 0, 16], 25)["radii"][-1]
    assert radii[:2] == pytest.approx([25 * 0.2] * 2, rel=1e-3)
    assert radii[2:].max() < 1e-5


def test_a_disturbance_of_most_of_the_inputs_authority_is_shielded():
    system = System(
        lambda x, u: x + 0.1 * u, {"x": (-1, 1)}, {"u": (-1, 1)},
        period=0.1, disturbance=0.08, grid=False,
    )  # fmt: skip
    starts = np.linspace(-0.9, 0.9, COUNT)[:, None]
    outcome = run(system, starts, 200)
    assert -0.05 < outcome.excess.max() <= 0
    assert outcome.passed > 0.3
    assert (run(system, starts, 200, shielded=False).excess > 0).all()


def test_a_backup_of_ones_own_shrinks_the_tube_by_its_own_feedback():
    """The error is a geometric series in the backup's rate, and LQR's is slower."""
    system = System(
        lambda x, u: x + 0.1 * u, {"x": (-1, 1)}, {"u": (-1, 1)},
        period=0.1, disturbance=0.01, backup=lambda x: -6 * x, horizon=50,
    )  # fmt: skip
    fed, tracked = (committed(system, [0.1], 40, design)["radii"][-1, 0] for design in (1, 0))
    assert fed == pytest.approx(0.01 / 0.6, rel=1e-3)
    assert tracked > 5 * fed
    assert committed(system, [0.1], 40)["radii"][-1, 0] == fed


def test_a_wide_prior_that_shifts_the_resting_input_is_covered_cell_by_cell():
    """A lift whose load is known to 30%. It is not identified, so every tube covers all of that."""
    system = slider(
        lambda x, u, mass: x + 0.05 * ca.vertcat(x[1], u[0] / mass[0] - 9.81),
        states={"height": (0, 3), "speed": FREE},
        inputs={"thrust": (0, 20)},
        parameters={"mass": (0.7, 1.3)},
        disturbance=[0, 0.001],
        equilibrium=[1.5, 0],
    )
    starts = np.random.default_rng(0).uniform([1, -0.3], [2, 0.3], (COUNT, 2))
    outcome = run(system, starts, 300, abandon=150)
    assert -0.3 < outcome.excess.max() <= 0
    assert outcome.fill <= 1
    assert outcome.passed > 0.1
    nodes = outcome.shield.committed
    assert nodes["settled"].all()
    assert (nodes["used"] == 16).all()
    assert (np.diff(nodes["parts"]["position"][..., 0]) < 0).all()  # a heavier one rests lower
    assert (run(system, starts, 150, shielded=False).excess > 0).all()
    assert "a set about the rest [1.5, 0]" in SystemTube(system.describe()).method


@pytest.mark.parametrize("side", [1, -1])
def test_a_concave_constraint_with_a_kink_on_a_stop_counts_the_whole_tube(side):
    """The nominal stands on the stop, and the wind adds up to 0.05 to the speed in each step."""

    def creeping(horizon):
        return System(
            lambda x, u, wind: side * ca.fmax(side * (x + 0.1 * (u + wind)), 0),
            {"speed": sorted([0, side * math.inf])},
            {"push": (-1, 1)},
            period=0.1,
            constraints=[Constraint("slow", lambda x: ca.fabs(x) - 0.12, concave=True)],
            exogenous={"wind": (-0.5, 0.5)},
            backup=lambda x: 0,
            horizon=horizon,
        )

    assert shieldgym.make_shield(creeping(1)).certifies([0.0])
    with pytest.raises(UncertifiedStartError, match="may break slow"):
        shieldgym.make_shield(creeping(3)).reset([0.0])


BOWL = Constraint("bowl", lambda x: 400 * x[0] ** 2 - 0.1)


@pytest.mark.parametrize(
    ("changes", "start", "says", "omits"),
    [
        ({}, [1.2, 0], "itself breaks place ≤ 1", "backup|nearer"),
        ({"noise": 0.01}, [0.995, 0], "the noise leaves open whether it keeps place ≤ 1", "gusts"),
        ({}, [0.9, 2], r"breaks place ≤ 1 after 1 step", "disturbance|noise|horizon"),
        (
            {"disturbance": [0.01, 0], "constraints": [BOWL], "horizon": 50},
            [0, 0],
            "may break bowl after 2 step.*the disturbance.*the guarantee then ends sooner",
            "gusts|noise|1000",
        ),
    ],
)
def test_a_refused_start_is_told_its_own_cause(changes, start, says, omits):
    with pytest.raises(UncertifiedStartError, match=says) as caught:
        shieldgym.make_shield(slider(**changes)).reset(start)
    assert not any(word in str(caught.value) for word in omits.split("|"))
