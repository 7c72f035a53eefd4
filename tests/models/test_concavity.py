"""A promise of concavity is proved, refused with a counter-example, or done without."""

import re

import casadi as ca
import numpy as np
import pytest

import shieldgym
from shieldgym.controllers import nrto
from shieldgym.errors import InputError
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.symbolic.concavity import check_concave, proved_concave
from shieldgym.models.symbolic.smooth import Smooth

BOX, SKEWED = np.array([[-1.0, 1.0], [0.0, 2.0]]), ca.DM([[2.0, 1.0], [1.0, 1.0]])
CONCAVE = {
    "ball": lambda x, p: p[0] - ca.norm_2(x - p),
    "squared ball": lambda x, p: 1 - ca.sumsqr(x - p) / p[0] ** 2,
    "scaled ball": lambda x, p: 1 - ca.norm_2(x - 0.3) / p[1],
    "turned ellipse": lambda x, p: 1 - ca.sqrt((ca.cos(p[0]) * x[0] - x[1]) ** 2 + x[0] ** 2 / 4),
    "quadratic form": lambda x, p: p[0] - ca.bilin(SKEWED, x - p, x - p),
    "its root": lambda x, p: 1 - ca.sqrt(ca.bilin(SKEWED, x - p, x - p)),
    "rounded box": lambda x, p: 1 - (x[0] ** 6 + (x[1] - 1) ** 6) ** (1 / 6),
    "soft polygon": lambda x, p: ca.log(ca.exp(x[0]) + ca.exp(-x[0] - x[1]) + 2) / -3,
    "box": lambda x, p: ca.fmin(1 - ca.fabs(x[0]), 1 - ca.norm_2(ca.fmax(x - 1, 0))),
    "clipped box": lambda x, p: 1 - ca.norm_2(x - ca.fmin(ca.fmax(x, 0.2), p)),
    "within the limits": lambda x, p: ca.cos(x[0]) + ca.sqrt(x[1]) - x[1] ** 3 - 1 / (x[0] + 2),
}
NOT_CONCAVE = {
    "inside a ball": lambda x, p: ca.norm_2(x - p) - 1,
    "saddle": lambda x, p: x[0] * x[1] - p[0],
    "barely a saddle": lambda x, p: -(x[0] ** 2) - x[1] ** 2 + 2.02 * x[0] * x[1],
    "cubic": lambda x, p: -(x[0] ** 3),
    "bell": lambda x, p: ca.exp(-ca.sumsqr(x)),
    "star": lambda x, p: -((ca.sqrt(ca.fabs(x[0])) + ca.sqrt(x[1])) ** 2),
    "root of a distance": lambda x, p: -(ca.sumsqr(x) ** 0.25),
    "second entry": lambda x, p: [x[0], ca.cos(2 * x[0])],
}


@pytest.mark.parametrize("name", CONCAVE)
def test_the_usual_obstacles_are_proved_concave(name):
    smooth = Smooth(CONCAVE[name], (2, 2), name)
    check_concave(smooth, BOX)
    assert proved_concave(smooth, BOX)([0.4, 0.7]) == 1


@pytest.mark.parametrize("name", NOT_CONCAVE)
def test_a_false_promise_is_refused_with_a_chord_that_lies_above_the_function(name):
    smooth = Smooth(NOT_CONCAVE[name], (2, 2), name)
    with pytest.raises(InputError, match="is marked concave, and is not") as refusal:
        check_concave(smooth, BOX)
    layout, a, b = np.array(re.findall(r"\[(\S+), (\S+)\]", str(refusal.value)), float)
    values = smooth(np.array([np.append(x, layout) for x in (a, b, (a + b) / 2)]))[:, -1]
    assert values[2] < values[:2].mean()
    assert all((BOX[:, 0] <= x).all() and (x <= BOX[:, 1]).all() for x in (a, b))


def test_a_proof_that_rests_on_the_layout_holds_only_for_such_layouts():
    smooth = Smooth(lambda x, p: [-p[0] * ca.sumsqr(x), ca.cos(p[0] * x[0])], (2, 1), "g")
    assert not check_concave(smooth, BOX)
    assert proved_concave(smooth, BOX)(np.array([[2.0, -2.0]])).full().tolist() == [[1, 0], [0, 0]]


@pytest.mark.slow
def test_no_random_expression_that_is_proved_concave_lies_below_a_chord():
    unary = [ca.sqrt, ca.exp, ca.log, ca.sin, ca.cos, ca.tanh, ca.atan, ca.fabs, ca.asin, ca.tan]
    unary += [lambda a, e=e: a**e for e in (2, 2, 3, 4, -1, -2, 0.25, 1.5)] + [ca.SX.__neg__] * 4
    binary = [*[ca.plus, ca.minus] * 2, ca.times, ca.rdivide, ca.fmin, ca.fmax]
    binary.append(lambda a, b: (a - ca.fmax(ca.fmin(a, b), -0.3)) ** 2)
    random, proofs = np.random.default_rng(0), 0

    def grow(leaves, depth):
        if depth == 0:
            return [*leaves, ca.SX(random.normal())][random.integers(4)]
        if random.random() < 0.5:
            return random.choice(unary)(grow(leaves, depth - 1))
        return random.choice(binary)(grow(leaves, depth - 1), grow(leaves, random.integers(depth)))

    def entries(x, p):
        return [grow([x[0], x[1], p], random.integers(2, 5)) for _ in range(1500)]

    smooth, ends = Smooth(entries, (2, 1), "g"), random.uniform(*BOX.T, (2, 200, 2))
    proved, points = proved_concave(smooth, BOX), [*ends, ends.mean(axis=0)]
    for layout in (-0.7, 1.3):
        values = np.array([smooth(np.insert(x, 2, layout, axis=1)) for x in points])
        values = values[..., (proved(layout).full()[:, 0] > 0) & np.isfinite(values).all((0, 1))]
        rises = (values[2] - values[:2].mean(axis=0)) / (1 + np.abs(values).max(axis=0))
        assert rises.min() > -1e-9
        proofs += (rises.max(axis=0) > 1e-6).sum()
    assert proofs > 100


def slider(function, **more):
    return shieldgym.System(
        lambda x, u: [0.8 * x[0] + 0.3 * u[0], 0.5 * x[1]],
        {"a": (-1.5, 1.5), "b": (-1, 1)},
        {"u": (-2, 2)},
        period=0.1,
        constraints=[shieldgym.Constraint("fence", function, concave=True)],
        **more,
    )


def test_a_system_is_refused_when_it_is_built():
    with pytest.raises(InputError, match=r"fence is marked concave, and is not.*Remove concave"):
        slider(lambda x: ca.sumsqr(x) - 0.5)


@pytest.mark.slow
def test_a_promise_that_only_some_layouts_break_is_not_relied_on():
    """At the layout −1, a reading of (0.67, 0) ± (0, 0.25) may be outside the disc."""
    system = slider(lambda x, p: p[0] * (0.5 - ca.sumsqr(x)), layout_size=1, noise=[0, 0.25])
    shield = shieldgym.make_shield(system)
    assert shield.certifies([[0.6, 0.0], [0.67, 0.0]], [-1.0]).tolist() == [True, False]


def plan_within(function, **options):
    constraint = nrto.Constraint("fence", function, concave=True, **options)
    uncertainty = Ellipsoid.of_scales(np.array([0.01]), 2, 1.0)
    return nrto.RobustProblem(lambda x, u: x + u, [0.0], 2, uncertainty, ([-1], [1]), [constraint])


@pytest.mark.parametrize("options", [{}, {"of": lambda x: 2 * x}])
def test_nrto_refuses_a_false_promise_and_bounds_the_curvature_under_an_unproved_one(options):
    with pytest.raises(InputError, match="fence is marked concave, and is not"):
        plan_within(lambda x: x**2 - 1, **options)
    with pytest.raises(InputError, match="fence is marked concave, and is not"):
        plan_within(lambda x: ca.fabs(x - 5) - 9, **options)
    proved, unproved = (plan_within(f, **options).blocks[0] for f in (lambda x: -(x**2), ca.cos))
    assert proved.curved is not proved.smooth
    assert unproved.curved is unproved.smooth


def test_nrto_warns_where_it_must_take_a_promise_on_trust():
    with pytest.warns(UserWarning, match="margins rest on that promise"):
        plan_within(lambda x: ca.if_else(x > 0, -x, x))


def test_nrto_accepts_a_promise_that_holds_only_within_the_input_bounds():
    ellipsoid = Ellipsoid.of_scales(np.array([0.01]), 2, 1.0)
    cubic = nrto.Constraint("cubic", lambda u: -(u**3) - 0.5, concave=True)
    problem = nrto.RobustProblem(lambda x, u: x + u, [0.0], 2, ellipsoid, ([0], [1]), [], [cubic])
    assert nrto.solve(problem, "nrto-le").robust


def test_nrto_samples_a_trusted_promise_around_the_start_and_the_trajectory():
    def problem(start):
        """The clipped depth into a small post at (501, 500) is not concave."""
        post = nrto.Constraint(
            "post", lambda x: ca.fmax(-0.2, 0.3 - ca.norm_2(x - ca.DM([501, 500]))), concave=True
        )
        goal = nrto.Constraint("goal", lambda x: 500 - x, steps=[-1])
        ellipsoid = Ellipsoid.of_scales(np.full(2, 0.01), 2, 1.0)
        bounds = [-999, -999], [999, 999]
        return nrto.RobustProblem(lambda x, u: x + u, start, 2, ellipsoid, bounds, [post, goal])

    with pytest.raises(InputError, match="post is marked concave, and is not"):
        problem([500, 500])
    with pytest.warns(UserWarning, match="rest on that promise"):
        far = problem([0, 0])
    with pytest.raises(InputError, match="post is marked concave, and is not"):
        nrto.solve(far, "nrto-le")


def test_a_hypotenuse_is_a_norm():
    assert check_concave(Smooth(lambda x: 1 - ca.hypot(x[0] - 1, x[1]), (2,), "post"), BOX)
    with pytest.raises(InputError, match="is not"):
        check_concave(Smooth(lambda x: 1 - ca.hypot(x[0] ** 2 - 1, x[1]), (2,), "bent"), BOX)
