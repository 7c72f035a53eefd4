"""Constraints between steps, constraints with `slopes`, and a backup that stops anywhere."""

import dataclasses
import math
import pickle

import casadi as ca
import numpy as np
import pytest

import shieldgym
from shieldgym import Brake, Constraint, System
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.models.symbolic.remainder import correlated_change
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.symbolic.splitting import split
from tests.support.system_runs import run

FREE, PERIOD = (-math.inf, math.inf), 0.1


def coast(x, u, time):
    return ca.vertcat(x[0] + time * x[1] + time**2 / 2 * u[0], x[1] + time * u[0])


def cart(between, **more):
    return System(
        lambda x, u: coast(x, u, PERIOD),
        **{"states": {"place": (-1, 1), "speed": FREE}} | more,
        inputs={"push": (-40, 40)},
        period=PERIOD,
        grid=False,
        between=(lambda x, u: [coast(x, u, k * PERIOD / 8) for k in range(1, 8)])
        if between
        else None,
    )


def paths(system, start, steps=1500):
    """Return the places at each eighth of each step, under pushes that are held a while."""
    shield, random, state, places = (
        shieldgym.make_shield(system),
        np.random.default_rng(0),
        start,
        [],
    )
    shield.reset(state)
    for push in random.choice([-40.0, 40.0, 15.0], steps // 5).repeat(5):
        decision = shield.filter(state, [push])
        assert decision.certified
        states = [coast(state, decision.action, k * PERIOD / 8).full()[:, 0] for k in range(1, 9)]
        state = states[-1]
        places.append([one[0] for one in states])
    return np.array(places)


def test_a_limit_is_kept_between_steps_only_if_the_system_says_what_lies_there():
    plain, swept = (np.abs(paths(cart(between), [0.0, 0.0])) for between in (False, True))
    assert plain[:, -1].max() <= 1 < plain.max()
    assert 0.99 < swept.max() <= 1


def test_a_thin_wall_is_not_jumped():
    wall = Constraint("wall", lambda x: 0.01 - ca.fabs(x[0] - 0.5), slopes=[1, 0])
    plain, swept = (
        paths(
            cart(between, states={"place": (-3, 3), "speed": FREE}, constraints=[wall]), [0.0, 0.0]
        )
        for between in (False, True)
    )
    assert plain.max() > 1
    assert 0.48 < swept.max() <= 0.49


def disc(**more):
    """A point whose input is its velocity, and a disc of radius 1 about the origin."""
    outside = Constraint("disc", lambda x: 1 - ca.norm_2(x), **{"slopes": 1} | more)
    return System(
        lambda x, u: x + u,
        states={"x": (-4, 4), "y": (-4, 4)},
        inputs={"vx": (-1, 1), "vy": (-1, 1)},
        constraints=[outside],
        period=1,
        equilibrium=[2, 2],
        between=lambda *_: [],
        brake=Brake(lambda x: x, lambda x, rest, _: 0.8 * (rest - x), np.eye(2)),
    )


def test_a_bulge_lets_a_step_pass_close_by_but_never_cut_a_corner():
    def passes(system, height):
        shield = shieldgym.make_shield(system)
        shield.reset(start := [-0.4, height])
        return not shield.filter(start, [0.8, 0]).intervened

    bulging = disc(bulge=lambda way: ca.sumsqr(way) / 8)
    assert [passes(bulging, y) for y in (0.99, 1.01)] == [False, True]
    assert [passes(disc(), y) for y in (1.01, 1.3, 1.4)] == [False, False, True]


def test_a_refusal_names_what_the_line_crosses_and_not_what_its_box_does():
    outside = Constraint("disc", lambda x: 1 - ca.norm_2(x[:2]), slopes=[1, 1, 0, 0])
    system = System(
        lambda x, u: ca.vertcat(x[:2] + x[2:], x[2:] + u),
        states=dict.fromkeys(["x", "y", "vx", "vy"], (-4, 4)),
        inputs={"ax": (-1, 1), "ay": (-1, 1)},
        constraints=[
            dataclasses.replace(outside, bulge=lambda way: ca.sumsqr(way[:2]) / 8),
            Constraint("wall", lambda x: 0.01 - ca.fabs(x[0] - 1), slopes=[1, 0, 0, 0]),
        ],
        period=1,
        equilibrium=[2, 2, 0, 0],
        between=lambda *_: [],
        brake=Brake(lambda x: x * [1, 1, 0, 0], lambda x, rest, _: -x[2:], np.eye(4)),
    )
    with pytest.raises(UncertifiedStartError, match="may break wall"):
        shieldgym.make_shield(system).reset([0.35, 1.15, 0.8, -0.8])


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"bulge": ca.sumsqr, "slopes": None}, "needs `slopes`"),
        ({"bulge": lambda way: way}, "one number"),
        ({"bulge": 0.0}, "The bulge of disc must be a CasADi function"),
    ],
)
def test_a_bulge_that_does_not_fit_is_refused(more, words):
    with pytest.raises(InputError, match=words):
        disc(**more)


@pytest.mark.parametrize("clips", [False, True])
def test_a_split_expression_adds_up_to_the_whole(clips):
    v, u = ca.SX.sym("v", 2), ca.SX.sym("u")
    servo = ca.fmin(ca.fmax(u - 3 * v[0], -1), 1)
    whole = ca.vertcat(u * servo - 2 * v[1], -v[0] * v[1] + ca.sin(v[0]) - v[0], u)
    parts = ca.Function("f", [v, u], [whole, *split(whole, v, clips)])
    for *speeds, push in np.random.default_rng(0).normal(0, 0.5, (50, 3)):
        total, rest, slopes = (x.full() for x in parts(speeds, push))
        assert rest[:, 0] + slopes @ speeds == pytest.approx(total[:, 0])
        acts = clips and abs(push - 3 * speeds[0]) < 1
        assert slopes[0] == pytest.approx([-3 * push * acts, -2])


def test_slopes_are_refused_for_a_constraint_that_jumps_where_its_state_wraps():
    def turning(function):
        keywords = {"states": {"place": (0, math.tau), "speed": (-1, 1)}}
        keywords["constraints"] = [Constraint("sector", function, slopes=[1, 0])]
        return cart(False, periodic={"place": math.tau}, **keywords)

    assert turning(lambda x: ca.cos(x[0]) - 0.9).steepest
    with pytest.raises(InputError, match="cannot have `slopes`"):
        turning(lambda x: x[0] - 5)


def swing(x, u, load):
    spin = x[1] + 0.05 * (u[0] - load[0] * ca.sin(x[0]))
    return ca.vertcat(x[0] + 0.05 * spin, spin)


def lifting(law=None, **more):
    """A pendulum with a motor that can hold it anywhere, and a sector that it may not cross."""

    def hold(x, rest, load):
        return load[0] * ca.sin(x[0]) - 14 * x[1] - 100 * (x[0] - rest[0])

    return System(
        swing,
        states={"angle": (-2.5, 2.5), "spin": (-5, 5)},
        inputs={"torque": (-25, 25)},
        parameters={"load": (6, 12)},
        constraints=[Constraint("sector", lambda x: 0.2 - ca.fabs(x[0] - 0.5), slopes=[1, 0])],
        period=0.05,
        between=lambda *_: [],
        brake=Brake(lambda x: x * [1, 0], law or hold, [[150, 5], [5, 1]], [0.002, 0]),
        **{"disturbance": [0, 0.01], "noise": 1e-4} | more,
    )


@pytest.mark.parametrize("abandon", [None, 7, 40])
def test_a_brake_stops_on_either_side_of_an_obstacle_and_holds_for_ever(abandon):
    system, starts = lifting(), [[-2, 0], [0, -1], [1.2, 1], [2.2, 0]] * 8
    outcome = run(system, starts, 400, abandon=abandon)
    assert outcome.excess.max() <= 0 < run(system, starts, 400, shielded=False).excess.min()
    assert 0.3 < outcome.fill <= 1
    assert outcome.passed > 0.1
    assert ((outcome.states[:, 0] > 0.5) == (np.array(starts)[:, 0] > 0.5)).all()
    assert abandon is None or outcome.shield.committed["settled"].all()


def test_a_brake_that_cannot_hold_a_rest_certifies_nothing():
    """Damping alone stops the nominal, but lets the disturbance carry the state away."""
    shield = shieldgym.make_shield(
        lifting(lambda x, rest, load: load[0] * ca.sin(x[0]) - 14 * x[1])
    )
    assert not shield.certifies([[-2, 0], [-1, 0], [0, 0], [1.5, 0]]).any()
    assert shieldgym.make_shield(lifting()).certifies([[-2, 0], [-1, 0], [0, 0], [1.5, 0]]).all()


def test_a_system_with_a_brake_survives_pickling():
    twin = pickle.loads(pickle.dumps(lifting()))
    assert shieldgym.make_shield(twin).certifies([[0, 0], [0.29, 3]]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"horizon": 5}, "goes with none of"),
        ({"gusts": 0.1}, "goes with none of"),
        ({"law": lambda x, rest, load: x}, "its law 1 inputs"),
    ],
)
def test_a_brake_that_does_not_fit_is_refused(more, words):
    with pytest.raises(InputError, match=words):
        lifting(**more)


@pytest.mark.parametrize("seed", range(5))
def test_correlated_bounds_hold_and_beat_those_of_a_box(seed):
    def function(x):
        gap = 3 * x[0] - x[1] - ca.sin(x[2])
        return [gap * (gap + x[3]) / (4 + x[0] - x[1]), ca.fmin(gap - x[3], 0.1) * (x[1] - x[0])]

    random, smooth = np.random.default_rng(seed), Smooth(function, (4,), "f")
    centre, axes = random.normal(0, 0.2, 4), random.normal(0, 0.05, (4, 2))
    segments = random.normal(0, 0.01, (4, 2))
    radii = np.linalg.norm(axes, axis=1) + np.abs(segments).sum(axis=1)
    found = correlated_change(smooth.function, *map(ca.DM, (centre, radii, axes, segments)))
    bends, changes = (one.full()[:, 0] for one in found)
    turns = random.uniform(0, math.tau, 4000)
    steps = (axes @ [np.cos(turns), np.sin(turns)] + segments @ random.choice([-1, 1], (2, 4000))).T
    moves = smooth(centre + steps) - smooth(centre[None])
    assert (np.abs(moves) <= changes).all()
    assert (np.abs(moves - steps @ smooth.jacobians(centre[None])[0].T) <= bends + 1e-15).all()
    assert bends.sum() < smooth.remainder(centre, radii).full().sum()
