"""What a `System` makes of choices, signals, periodic states and an invariant."""

import copy
import math
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from shieldgym import Constraint, Grid, System
from shieldgym.controllers import nrto
from shieldgym.errors import InputError
from shieldgym.models.periodic import Windows

FREE, TURN = (-math.inf, math.inf), 2 * math.pi
NEAR = [Constraint("near", lambda x: x[0] ** 2 - 0.25)]


def slider(dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]], **changes):
    arguments = {"states": {"x": (-1, 1), "v": FREE}, "inputs": {"u": (-1, 3)}, "period": 0.1}
    return System(dynamics, **arguments | changes)


def clock(demand, hours=(0, 24), **changes):
    """A level that falls with a demand, which depends on the hour."""
    return slider(
        lambda x, u: [x[0] + u[0] - demand(x[1]), x[1] + 0.5],
        states={"level": (-1, 1), "hour": hours},
        periodic={"hour": 24},
        **changes,
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"choices": []}, "number of choices"),
        ({"choices": np.zeros(257)}, "number of choices"),
        ({"choices": [[0.0, 1.0]]}, "choices must have shape"),
        ({"choices": [0.0, math.nan]}, "choices"),
        ({"choices": ["left", "right"]}, "choices"),
        ({"choices": [0.0, 3.5]}, r"choice \[3.5\] is beyond the limits"),
        ({"choices": [0.0, 1e-9]}, "differ by less than float32"),
        ({"periodic": {"x": 2.2}, "noise": 0.15}, "within the noise of where it wraps"),
        ({"constraints": [Constraint("far", lambda x: x[0] ** 2 >= 0.1)]}, "far returns a comp"),
        ({"exogenous": [(-1, 1)]}, "exogenous must map each name"),
        ({"exogenous": {"wind": (1, -1)}}, "wind must be two finite numbers"),
        ({"exogenous": {"wind": (0, math.inf)}}, "wind must be two finite numbers"),
        ({"exogenous": {"wind": (-1, 1)}}, r"\(x, u, signals\).*lengths \(2, 1, 1\)"),
        ({"periodic": ["v"]}, "periodic must map"),
        ({"periodic": {"angle": TURN}}, "state in periodic 'angle'"),
        ({"periodic": {"v": 0}}, "period of v"),
        ({"periodic": {"x": 1.5}}, "span more than that"),
        ({"periodic": {"v": 4}}, "does not repeat when v grows by 4"),
        ({"invariant": NEAR}, "Give that law too"),
        ({"invariant": [lambda x: x[0]], "backup": lambda x: -x[0]}, "Constraint.name, function"),
        ({"grid": "fine"}, "grid must be"),
        ({"grid": Grid(cells=2.5)}, "The grid's cells"),
        ({"grid": Grid(cells={"nowhere": 10})}, "state in the grid's cells"),
        ({"grid": Grid(ranges=[0, 1])}, "the grid's ranges as a mapping"),
        ({"grid": Grid(max_seconds=0)}, "max_seconds"),
    ],
)
def test_a_bad_argument_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        slider(**changes)


def test_parameters_come_before_signals_and_choices_are_scaled_like_any_input():
    system = slider(
        lambda x, u, theta, d: [x[0] + theta[0], x[1] + 10 * d[0] + 100 * d[1] + u[0]],
        parameters={"a": (0, 1)},
        exogenous={"b": (0, 1), "c": (0, 1)},
        choices=[3.0, -1.0, 0.0],
    )
    assert_equal(system.dynamics(np.array([[0, 0, 3, 1, 2, 4]])), [[1, 423]])
    assert_equal(system.choice_actions, [[1], [-1], [-0.5]])


def test_a_window_lies_about_the_limits_or_else_about_zero():
    limits = np.array([FREE, (0, 24), (2, 4), (-3.1415, 3.1415), (-1, 1)])
    windows = Windows({"a": TURN, "b": 24, "c": TURN, "d": TURN}, "abcde", limits)
    assert windows.circular.tolist() == [True, True, False, True, False]
    states = np.random.default_rng(0).uniform(-100, 100, (50, 5))
    wrapped = windows.wrap(states.copy())
    assert_allclose(wrapped[:, 0], np.angle(np.exp(1j * states[:, 0])), atol=1e-12)
    assert_allclose(wrapped[:, 1], states[:, 1] % 24, atol=1e-12)
    assert_allclose(wrapped[:, 2], 3 + np.angle(np.exp(1j * (states[:, 2] - 3))), atol=1e-12)
    assert_equal(wrapped[:, 4], states[:, 4])
    assert_allclose(windows.shortest(np.array([TURN - 1, 23, -TURN, 1, 50])), [-1, -1, 0, 1, 50])


@pytest.mark.parametrize(
    ("demand", "truth"),
    [
        (lambda hour: ca.sin(TURN * hour / 24), lambda hour: np.sin(TURN * hour / 24)),
        (lambda hour: hour / 24, lambda hour: hour % 24 / 24),
        (lambda hour: ca.fabs(hour - 7) < 1e-3, lambda hour: np.abs(hour % 24 - 7) < 1e-3),
    ],
)
def test_functions_repeat_on_both_sides_of_the_seam(demand, truth):
    """The last demand is too brief for samples to find."""
    curfew = Constraint("curfew", lambda x: x[0] - demand(x[1]))
    system = clock(demand, constraints=[curfew], backup=lambda x: demand(x[1]))
    hours = np.append(np.linspace(-23.9, 47.9, 200), [-17, 7, 31])
    states, wanted = np.column_stack([0 * hours, hours]), 1.0 * truth(hours)
    following = system.dynamics(np.column_stack([states, 0 * hours]))
    assert_allclose(following, np.column_stack([-wanted, hours + 0.5]), atol=1e-12)
    assert_allclose(system.rows(states)[:, -1], -wanted, atol=1e-12)
    assert_allclose(system.backup(states)[:, 0], wanted, atol=1e-12)
    assert system.row_names == ("level ≥ -1", "level ≤ 1", "curfew")


@pytest.mark.parametrize(
    ("hill", "repeats"),
    [
        (lambda x: ca.exp(-((x[0] - 0.1) ** 2) - (x[1] - 50) ** 2), False),
        (lambda x: ca.fmax(x[1] - 5, 0) * x[0], False),
        (lambda x: ca.sin(x[0] * x[1]), False),
        (lambda x: ca.sin(x[0] / 2), False),
        (lambda x: ca.fabs(ca.cos(3 * x[0] - x[1])) * ca.tan(x[0] / 2), True),
    ],
)
def test_a_function_is_extended_unless_its_formula_proves_that_it_repeats(hill, repeats):
    system = System(
        lambda x, u: x + u,
        {"angle": (0, math.tau), "radius": (-math.inf, math.inf)},
        {"turn": (-1, 1)},
        constraints=[Constraint("hill", hill)],
        periodic={"angle": math.tau},
        period=1,
    )
    here, beyond = system.rows(np.array([[0.1, 50.3], [0.1 + math.tau, 50.3]]))
    assert here == pytest.approx(beyond)
    assert ("<" not in str(system.rows.function(ca.SX.sym("x", 2)))) == repeats


@pytest.mark.parametrize(
    ("period", "limits"), [(6.28, FREE), (360, FREE), (math.pi, FREE), (6.28, (-3.14, 3.14))]
)
def test_a_period_that_is_a_slip_for_a_whole_turn_is_named(period, limits):
    with pytest.raises(InputError, match=r"Give its period as 2 \* math.pi"):
        slider(
            lambda x, u: [x[0] + 0.1 * ca.sin(x[1]), x[1] + 0.1 * u[0]],
            states={"offset": (-1, 1), "heading": limits},
            periodic={"heading": period},
        )


def test_without_limits_a_function_that_depends_on_the_seam_is_refused():
    with pytest.raises(InputError, match=r"limits at which it does, such as \(0, 24\)"):
        clock(lambda hour: hour / 24, FREE)
    with pytest.raises(InputError, match="late does not repeat"):
        clock(lambda hour: 0, FREE, constraints=[Constraint("late", lambda x: x[1] - 18)])


def test_a_state_that_only_switches_is_not_free():
    assert slider().free.tolist() == [0]
    assert not len(slider(lambda x, u: [x[0] + x[1], ca.if_else(x[0] > 0, u[0], x[1])]).free)


def test_a_pickled_system_keeps_all_that_it_says():
    system = clock(lambda hour: hour / 24, choices=[0, 1], backup=lambda x: 0, invariant=NEAR)
    twin, point = pickle.loads(pickle.dumps(system)), np.array([[0.5, 30.0]])
    assert copy.deepcopy(system) is system
    assert_equal(twin.choices, system.choices)
    assert_equal(twin.windows.wrap(point.copy()), [[0.5, 6]])
    assert_equal(twin.invariant(point), [[0]])
    assert_equal(twin.step(np.append(point, [[-0.5]], axis=1)), [[0.25, 30.5]])


@pytest.mark.parametrize(
    ("build", "feature"),
    [
        (lambda: slider(choices=[0, 1]), "`choices`"),
        (lambda: clock(lambda hour: 0.5), "`periodic`"),
        (lambda: slider(lambda x, u: [x[0] + x[1], ca.fmin(x[1] + u[0], 1)]), "kinks"),
        (lambda: slider(constraints=[Constraint("v", lambda x: ca.fabs(x[1]) - 1)]), "kinks"),
    ],
)
def test_nrto_refuses_what_it_would_misread(build, feature):
    with pytest.raises(InputError, match=f"NRTO cannot plan for a System with {feature}"):
        build().robust_problem([0, 0], 5)


def test_nrto_allows_for_a_signal_at_either_end_of_its_range():
    def final_places(**changes):
        system = slider(backup=lambda x: -x[0] - x[1], invariant=NEAR, **changes)
        goal = Constraint("goal", lambda x: 0.3 - x[0], steps=[-1])
        problem = system.robust_problem([0, 0], 10, [goal])
        policy = nrto.solve(problem, "nrto-le")
        assert policy.robust
        for wind in (-0.3, -0.1):
            state, push = np.zeros(2), np.zeros(2)
            for nominal, gain in zip(policy.inputs, policy.gains, strict=True):
                force = nominal + gain @ push
                expected = problem.dynamics(np.append(state, force)[None])[0]
                state = state + 0.1 * np.array([state[1], force[0] + wind])
                push = state - expected
            yield state[0]

    def blown(x, u, wind=(-0.2,)):
        return [x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] + wind[0])]

    assert min(final_places(dynamics=blown, exogenous={"wind": (-0.3, -0.1)})) >= 0.3
    assert min(final_places(dynamics=blown)) < 0.3
