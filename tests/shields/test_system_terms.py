"""Each term of the automatic tube is needed.

With one state, every ellipsoid is an interval and nothing is lost in a sum. A worst case that is
found without the tube then all but fills it, and gets out if its term is missing. The allowances
for rounding are too small for that, so they are held to a closed form.
"""

import itertools
from fractions import Fraction
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import shieldgym
from shieldgym.errors import InputError
from shieldgym.models.symbolic import native
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.shields.gatekeeper.shield import GatekeeperShield
from shieldgym.shields.system import rests, terminal_set
from shieldgym.shields.system.closed_loop import ClosedLoop
from shieldgym.shields.system.design import designs
from shieldgym.shields.system.flow import Flow, node_dtype
from tests.support.systems import pendulum

A, B, SLACK, ROUNDING = 0.9, 0.2, 1e-9, 1.01 * 2.0**-23
CAUSES = {
    "noise": {"noise": 0.02},
    "disturbance": {"disturbance": 0.02},
    "gusts": {"gusts": 0.05},
    "parameter": {"drift": 0.02},
    "bend in the state": {"disturbance": 0.02, "bends": (0.1, 0, 0)},
    "bend in the action": {"disturbance": 0.02, "bends": (0, 0.5, 0)},
    "bend in the parameter": {"drift": 0.02, "bends": (0, 0, 5)},
}


def line(drift=1e-12, bends=(0, 0, 0), limit=1.0, **bounds):
    def step(x, u, theta):
        return A * x + B * u + theta + ca.dot(ca.DM(bends), ca.vertcat(x, u, theta) ** 2)

    return shieldgym.System(
        step,
        {"x": (-limit, limit)},
        {"u": (-1, 1)},
        period=1,
        parameters={"drift": (-drift, drift)},
        state_weights=1,
        grid=False,
        **bounds,
    )


@pytest.fixture
def start(monkeypatch):
    """Return a function that anchors a tube. CasADi runs its routines, to save compiling them."""

    def interpreted(fields, changes):
        update = ca.Function("update", [*vars(fields).values()], [*map(ca.SX, changes.values())])
        return lambda node: dict(zip(changes, update.call([*node.values()]), strict=True))

    def anchored(system, position=0.0, feedback=False):
        flow = Flow(system, [one for one in designs(system) if one.feedback == feedback])
        node = SimpleNamespace(**dict.fromkeys(node_dtype(system).names, 0.0))
        node.position, node.half, node.fresh = position, system.prior[0, 1], 1.0

        def run(*names):
            for name in names:
                changes = flow.routines[name](vars(node))
                vars(node).update({key: float(value) for key, value in changes.items()})

        run("begin")
        return flow, node, run

    monkeypatch.setattr(native, "compile_update", interpreted)
    return anchored


def farthest(system, gain, states, steps):
    """Drive states upwards under u = gain × reading. Return the last, and its greatest action."""
    noise, reach = system.noise[0], (A + B * gain) ** np.arange(steps)[::-1]
    for gust in system.gusts[0] * reach / np.linalg.norm(reach):
        pushed = system.step(np.array([[states, gain * (states - noise), system.prior[0, 1]]]))
        states = pushed.item() + system.disturbance[0] + gust
    return states, -gain * (states + noise)


@pytest.mark.parametrize("cause", CAUSES)
def test_the_worst_case_of_each_cause_just_fits_the_tube_and_the_reserve(cause, start):
    flow, node, run = start(system := line(**CAUSES[cause]))
    run(*("aim", "advance") * 4)
    state, action = farthest(system, flow.gain.item(), system.noise[0], 4)
    assert 0.999 < state / node.radii < 1
    assert 0.999 < action / node.reserve < 1
    node.action = 1.0
    run("aim")
    assert 0.999 < node.action + action < 1


@pytest.mark.parametrize("cause", CAUSES)
def test_the_worst_case_of_each_cause_just_fits_the_terminal_set(cause):
    lqr = rests.regulator(system := line(**CAUSES[cause]))
    terminal, gain = terminal_set.terminal_set(system, lqr), lqr.gain.item()
    state, action = farthest(system, gain, 0.0, 200)
    assert 0.99 < state / terminal.radii(0.0).item() < 1
    if "bends" not in CAUSES[cause]:
        assert 0.99 < action / ClosedLoop(system, lqr).base[1] < 1
    rim = terminal.shape.item() ** 0.5
    assert 0.4 < max(rim, farthest(system, gain, rim, 1)[0]) / terminal.radii(1.0).item() < 1


def test_a_verified_box_holds_its_start_and_all_that_its_own_bend_adds():
    lqr = rests.regulator(system := line(**CAUSES["bend in the state"]))
    box = ClosedLoop(system, lqr).verify(np.full(2, 0.2), np.ones(2))[1][0]
    assert 0.9 < (0.2 + (0.02 + 0.1 * box**2) / (1 - A - B * lqr.gain.item())) / box <= 1


def test_the_allowances_for_rounding_are_all_there(start):
    flow, node, run = start(system := line(drift=1e-30))
    gain, lqr = flow.gain.item(), rests.regulator(system)
    assert node.radii == pytest.approx(SLACK, rel=1e-6, abs=0)
    run("aim", "advance", "judge")
    radius = (A + B * gain) * SLACK + B * ROUNDING + SLACK
    assert node.radii == pytest.approx(radius, rel=1e-6, abs=0)
    assert node.reserve == pytest.approx(-gain * radius + ROUNDING + SLACK, rel=1e-6, abs=0)
    assert node.excess + 1 == pytest.approx(radius + SLACK, rel=1e-6, abs=0)
    lasting = (B * ROUNDING + SLACK) / (1 - A - B * gain)
    expected = [lasting, -gain * lasting + ROUNDING]
    assert ClosedLoop(system, lqr).base == pytest.approx(expected, rel=1e-6, abs=0)
    blown = ClosedLoop(line(drift=1e-30, gusts=1.0), lqr).base[0] - lasting
    assert 1 < blown * (1 - (A + B * gain) ** 2) ** 0.5 < 1.0001  # the series' tail is in it too
    cramped = line(drift=1e-30, limit=lasting + SLACK / 2)
    with pytest.raises(InputError, match="can drive x beyond its limits"):
        terminal_set.terminal_set(cramped, rests.regulator(cramped))


@pytest.mark.parametrize(
    ("law", "changes"),
    [
        (lambda x: -4 * x, {}),
        (lambda x: -2 * x - 4 * x**2, {}),
        (lambda x: -2 * x - 2 * ca.fabs(x - 0.1), {}),
        (None, {"choices": np.linspace(-1, 1, 9), "noise": 0.01}),
    ],
)
def test_a_step_of_feedback_holds_its_bend_its_clip_and_its_rounding(law, changes, start):
    system = line(**{"noise": 0.04, "backup": law, "horizon": law and 9} | changes)
    noise, fills = system.noise[0], []
    errors, misreadings = (x.ravel() for x in np.meshgrid(*[np.linspace(-noise, noise, 21)] * 2))
    flow, node, run = start(system, feedback=True)
    for position in np.linspace(-0.6, 0.6, 121):
        node.position, node.fresh = position, 1.0
        run("begin", "aim_backup", "advance")
        readings = position + errors + misreadings
        if law:
            actions = system.backup(readings[:, None]).ravel().clip(-1, 1)
        else:
            actions = np.round(4 * flow.designs[0].lqr.gain.item() * readings).clip(-4, 4) / 4
        reached = A * (position + errors) + B * actions
        fills.append(np.abs(reached - node.position).max() / node.radii)
    assert 0.95 < max(fills) <= 1


def test_a_constraint_is_bounded_tightly_across_its_kink(start):
    system = line(noise=0.1, constraints=[shieldgym.Constraint("vee", lambda x: ca.fabs(x) - 0.2)])
    _, node, run = start(system, 0.01)
    run("judge")
    assert -0.09 < node.excess < -0.09 + 1e-8


def bowl(x):
    return x + 2 * x**2 - 0.1


def test_a_constraint_is_judged_by_its_worst_value_in_the_tube_and_in_the_terminal_set(start):
    system = line(noise=0.01, gusts=0.01, constraints=[shieldgym.Constraint("bowl", bowl)])
    flow, node, run = start(system, 0.02)
    run("aim", "advance", "judge")
    assert node.excess == pytest.approx(bowl(node.position + node.radii) + SLACK, abs=1e-13)
    terminal = flow.designs[0].terminal
    size = (node.position + node.radii) / terminal.shape.item() ** 0.5 + SLACK
    run("settle", "stay")
    assert (node.settled, node.position) == (1, 0)
    assert node.radii == pytest.approx(terminal.radii(size).item(), abs=1e-13)
    assert node.excess == pytest.approx(bowl(node.radii) + SLACK, abs=1e-13)


def test_a_tube_that_sticks_out_of_the_terminal_ellipsoid_does_not_settle(start):
    flow, node, run = start(line(noise=0.02))
    for gap, settled in ((0.0199, False), (0.0201, True)):
        node.position = flow.designs[0].terminal.shape.item() ** 0.5 - gap
        run("settle")
        assert (node.excess <= 0) == settled


def test_the_remainder_holds_for_every_operation_on_every_other():
    unary = [ca.sin, ca.cos, ca.tan, ca.exp, ca.log, ca.tanh, ca.atan, ca.asin, ca.sqrt]
    unary += [lambda a: a**2 / 2, lambda a: a**2.5, lambda a: 1 / a, lambda a: a]

    def entries(x):
        inner = [f(x[0]) for f in unary] + [x[0] * x[1]]
        inner += [x[0] ** 2 + x[1] ** 2, x[0] + x[1], x[1] ** 2 - x[0] ** 2]
        outer = [*unary, lambda a: a * x[1], lambda a: x[1] * a, lambda a: a**4]
        return [f(a) for f in outer for a in inner]

    smooth, random = Smooth(entries, (2,), "all"), np.random.default_rng(0)
    centres = random.uniform(-1, 1, (300, 2)) ** 3
    radii = 10 ** random.uniform(-2, 0, centres.shape)
    bounds = smooth.remainder(centres.T, radii.T).full().T
    for corner in itertools.product((-1, 1), repeat=2):
        with np.errstate(all="ignore"):
            tangents = smooth(centres) + np.matvec(smooth.jacobians(centres), corner * radii)
            errors = np.abs(smooth(centres + corner * radii) - tangents)
            assert not (errors > bounds + 1e-9 * (1 + np.abs(tangents))).any()


@pytest.mark.slow
def test_a_node_covers_the_parameters_exactly_and_admits_a_reading_at_its_very_edge():
    system = pendulum(parameters={"gravity": (9.7, 10.1)}, noise=1e-3)
    shield = GatekeeperShield(problem := system.describe(2), problem.new_estimator())
    measurement, actions = problem.new_measurements(), np.zeros((2, 1))
    shield.reset(measurement, np.arange(2))
    centre, half = (Fraction(shield.committed[key][0, 0]) for key in ("centre", "half"))
    assert centre - half <= Fraction(9.7) < Fraction(10.1) <= centre + half
    shield.decide(measurement, actions)
    edge = shield.committed["position"] + shield.committed["radii"] + system.noise
    measurement["state"], measurement["tick"] = edge + SLACK * np.array([[0.5], [2]]), 1
    shield.observe(measurement)
    assert shield.status["certified"].tolist() == [True, False]
