"""Interval bounds enclose every sampled value."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shieldgym.models.course.vehicles import Quadcopter, Unicycle
from shieldgym.models.symbolic.intervals import IntervalFunction, slope_function
from shieldgym.models.symbolic.ranges import over_box
from shieldgym.models.symbolic.smooth import Smooth

POINT = ca.SX.sym("point", 2)
X, Y = ca.vertsplit(POINT)
OPERATIONS = ca.Function(
    "operations",
    [POINT],
    [
        ca.vertcat(
            *(X + Y, X - Y, X * Y, X / Y, -X, X**2, 2 * X, 1 / X, X**2.5, X**-101, X**102, X**Y),
            *(
                one(X)
                for one in (
                    ca.sin,
                    ca.cos,
                    ca.tan,
                    ca.sqrt,
                    ca.exp,
                    ca.log,
                    ca.tanh,
                    ca.atan,
                    ca.asin,
                )
            ),
        )
    ],
)


@given(centre=st.tuples(*[st.floats(-7, 7)] * 2), radius=st.tuples(*[st.floats(0, 4)] * 2))
def test_each_operation_encloses_its_values(centre, radius):
    low, high = np.subtract(centre, radius), np.add(centre, radius)
    bounds = IntervalFunction(OPERATIONS)(low[None], high[None])[0]
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 21).T)).reshape(2, -1)
    values = np.array(OPERATIONS.map(grid.shape[1])(grid))
    assert not ((values < bounds[:, :1] - 1e-300) | (values > bounds[:, 1:] + 1e-300)).any()


KINKED = ca.Function(
    "kinked",
    [POINT],
    [
        ca.vertcat(
            *(ca.fmin(X, Y), ca.fmax(X * Y, 1), ca.fabs(X - Y), ca.sign(X) * Y, X == 0, X != Y),
            ca.if_else(ca.logic_and(X > 0, Y <= 1), X * X, -Y),
            ca.if_else(ca.logic_or(X >= 2, ca.logic_not(Y > -1)), 3, ca.sin(X)),
            ca.if_else(X, Y, 1),
        )
    ],
)


@given(centre=st.tuples(*[st.integers(-6, 6)] * 2), radius=st.tuples(*[st.integers(0, 4)] * 2))
def test_kinks_and_jumps_enclose_their_values_and_their_chords(centre, radius):
    low, high = np.subtract(centre, radius) / 2, np.add(centre, radius) / 2
    bounds = IntervalFunction(KINKED)(low[None], high[None])[0]
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 9).T))
    values = np.array(KINKED.map(81)(grid.reshape(2, -1)))
    assert ((bounds[:, :1] <= values) & (values <= bounds[:, 1:])).all()
    assert np.isfinite(bounds).all()
    if radius[0]:
        slopes = IntervalFunction(slope_function(KINKED, range(1)))(low[None], high[None])[0]
        chords = (np.diff(values.reshape(-1, 9, 9)) / np.diff(grid[0])).reshape(len(values), -1)
        assert ((slopes[:, :1] - 1e-9 <= chords) & (chords <= slopes[:, 1:] + 1e-9)).all()
        assert np.isfinite(slopes[:3]).all()


@pytest.mark.parametrize("function", [OPERATIONS, KINKED], ids=["smooth", "kinked"])
def test_a_box_is_enclosed_or_else_marked_as_undefined_even_with_infinite_sides(function):
    random, ends = np.random.default_rng(0), ca.SX.sym("ends", 4)
    bounds = ca.Function("bounds", [ends], list(over_box(function, ends[:2], ends[2:], 1e-9)))
    enclosed = 0
    for _ in range(300):
        box = np.sort(random.choice([-np.inf, *np.arange(-6, 7) / 2, np.inf], (2, 2), False), 0)
        low, high = (end.full() for end in bounds(box.ravel()))
        grid = np.stack(np.meshgrid(*np.linspace(*box.clip(-12, 12), 49).T)).reshape(2, -1)
        values = np.array(function.map(grid.shape[1])(grid))
        slack, defined = 1e-12 * np.abs(values), (low <= high).ravel()
        with np.errstate(invalid="ignore"):
            assert ((low <= values + slack) & (values - slack <= high))[defined].all()
        enclosed += np.isfinite(high - low).mean() / 300
    assert enclosed > 0.4


def numeric_bounds(expression, low, high):
    ends = over_box(ca.Function("f", [POINT], [expression]), ca.SX(low), ca.SX(high), 1e-9)
    return [float(ca.evalf(end)) for end in ends]


def test_a_range_of_numbers_is_not_taken_for_one_exponent():
    assert numeric_bounds(X**Y, [2, 0], [2, 2]) == pytest.approx([1, 4])
    assert np.isnan(numeric_bounds(X**Y, [-2, 1], [-1, 2])).all()


@pytest.mark.parametrize("side", [X / 49, X * (1 / 49), X / Y, 0.1 * X - 3.9])
def test_a_comparison_that_rounding_could_flip_takes_both_branches(side):
    assert numeric_bounds(ca.if_else(side >= 1, 5, 3), [49, 49], [49, 49]) == [3, 5]
    assert numeric_bounds(ca.if_else(X >= 49, 5, 3), [49, 49], [49, 49]) == [5, 5]


def test_the_remainder_holds_across_kinks_and_jumps_and_is_zero_beside_them():
    smooth, random = Smooth(KINKED, (2,), "kinked"), np.random.default_rng(0)
    centres, radii = random.uniform(-3, 3, (500, 2)), 10 ** random.uniform(-2, 0.5, (500, 2))
    spans = ca.SX.sym("spans", 2)
    remainder = ca.Function("remainder", [POINT, spans], [smooth.remainder(POINT, spans)])
    bounds = remainder.map(500)(centres.T, radii.T).full().T
    for _ in range(40):
        moves = radii * random.uniform(-2, 2, radii.shape).clip(-1, 1)
        tangents = smooth(centres) + np.einsum("nij,nj->ni", smooth.jacobians(centres), moves)
        assert (np.abs(smooth(centres + moves) - tangents) <= bounds + 1e-12).all()
    beside = np.abs(np.diff(centres)[:, 0]) > radii.sum(axis=1)
    assert not bounds[beside][:, [0, 2]].any()


def test_bounds_are_tight_where_nothing_repeats():
    bounds = IntervalFunction(OPERATIONS)(np.array([[0.2, 2.0]]), np.array([[0.7, 3.0]]))[0]
    corners = np.array(OPERATIONS.map(4)(np.array([[0.2, 0.2, 0.7, 0.7], [2.0, 3.0, 2.0, 3.0]])))
    assert bounds == pytest.approx(np.column_stack([corners.min(axis=1), corners.max(axis=1)]))


@pytest.mark.parametrize(
    "smooth",
    [
        Unicycle().dynamics(0.1, 4),
        Quadcopter().dynamics(0.1, 4),
        Smooth(lambda x: x[0] * x[1] ** 2, (2,), "f"),
    ],
    ids=["unicycle", "quadcopter", "cubic"],
)
def test_curvature_bounds_the_remainder_of_the_tangent(smooth):
    generator, size = np.random.default_rng(0), sum(smooth.sizes)
    centres, radii = (
        generator.uniform(-0.5, 0.5, (300, size)),
        generator.uniform(0, 0.1, (300, size)),
    )
    steps = radii * generator.choice([-1.0, 1.0], radii.shape)
    remainders = (
        smooth(centres + steps) - smooth(centres) - np.matvec(smooth.jacobians(centres), steps)
    )
    rows, a, b = smooth.curvature_terms.T
    bounds = (smooth.curvature(centres, radii) * radii[:, a] * radii[:, b]) @ np.eye(
        smooth.outputs
    )[rows]
    assert 0.8 < (np.abs(remainders) / (bounds + 1e-12)).max() <= 1
