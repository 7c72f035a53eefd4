"""The survey and the plot of what a system's shield certifies."""

import casadi as ca
import numpy as np
import pytest

import shieldgym
from benchmarks.textbook import systems, truth
from shieldgym.errors import InputError
from tests.support.systems import pendulum

pytestmark = pytest.mark.slow


def test_the_share_and_the_picture_agree_with_a_closed_form():
    found = shieldgym.certified_set(systems.cruise(), ranges={"gap": (2, 80)})
    states = np.random.default_rng(1).uniform([2, 0, 0], [80, 30, 30], (20_000, 3))
    assert found.share == pytest.approx(truth.cruise(states.T)[1].mean(), abs=0.03)
    assert "cells of gap, speed, lead_speed" in found.method
    assert f"{found.share:.0%} of the states" in str(found)
    assert "gap from 2 to 80" in str(found)

    (plane,) = found.plot("speed", "gap", at={"lead_speed": 5}).axes
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("speed", "gap")
    assert plane.get_title() == "lead_speed = 5"
    kinds, extent = plane.images[0].get_array(), np.reshape(plane.images[0].get_extent(), (2, 2))
    speed, gap = np.meshgrid(*(np.linspace(*ends, len(kinds)) for ends in extent))
    allowed = (gap >= 2) & (speed >= 0) & (speed <= 30)
    viable = allowed & truth.cruise(np.array([gap, speed, 5 + 0 * gap]))[1]
    assert ((kinds > 0) == allowed).all()
    assert not (kinds == 2)[~viable].any()
    assert (kinds == 2)[viable].mean() > 0.95


@pytest.mark.parametrize(("axes", "held"), [("x y", "px py"), ("px py", "x y")])
def test_a_picture_of_differences_lies_about_the_states_that_are_held(axes, held):
    system = shieldgym.System(
        lambda x, u, d: [x[0] + u[0], x[1] + u[1], x[2] + d[0], x[3] + d[1]],
        dict.fromkeys(["x", "y", "px", "py"], systems.FREE),
        dict.fromkeys(["east", "north"], (-0.2, 0.2)),
        exogenous=dict.fromkeys(["stroll", "sidestep"], (-0.1, 0.1)),
        constraints=[shieldgym.Constraint("gap", lambda x: 1 - ca.sumsqr(x[:2] - x[2:]))],
        period=1,
        grid=shieldgym.Grid(cells=10_000),
    )
    at = dict(zip(held.split(), (20, -30), strict=True))
    (plane,) = shieldgym.certified_set(system).plot(*axes.split(), at=at).axes
    left, right, bottom, top = plane.images[0].get_extent()
    assert 10 < left < 19 < 21 < right < 30
    assert -40 < bottom < -31 < -29 < top < -20


def test_a_tube_is_surveyed_too_and_one_state_is_a_strip():
    found = shieldgym.certified_set(pendulum())
    assert "cells" not in found.method
    assert 0.1 < found.share < 0.9
    (strip,) = shieldgym.certified_set(systems.integrator()).plot().axes
    assert strip.images[0].get_array().shape[0] == 1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda found: found.plot("angel"), "angle"),
        (lambda found: found.plot("spin", "spin"), "two states"),
        (lambda found: found.plot(at={"spin": 1}), "on an axis"),
        (lambda found: found.plot(at=[1]), "at must map"),
        (lambda _: shieldgym.certified_set(pendulum(), ranges={"spin": (1, 0)}), "below its end"),
        (lambda _: shieldgym.certified_set("Pendulum-v1"), "shieldgym.System"),
    ],
)
def test_a_bad_request_is_refused_by_name(ask, message):
    with pytest.raises(InputError, match=message):
        ask(shieldgym.certified_set(pendulum()))
