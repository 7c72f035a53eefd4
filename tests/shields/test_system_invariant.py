"""A user's `invariant` is verified before the tube ends in it, and a false one is refused."""

import math
import re
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import shieldgym
from benchmarks.textbook import restless
from shieldgym import Constraint, Grid, System
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.shields.system import invariant, store
from shieldgym.shields.system.tube import SystemTube
from tests.support.system_runs import run

pytestmark = pytest.mark.slow

COUNT = 16
STARTS = {
    "loiter": ([70, -5, 1.4, 14, 90], [90, 5, 1.7, 16, 110]),
    "convoy": ([0, 19, 18, 18, 17, 17], [9, 21, 22, 22, 23, 23]),
    "yard": ([-10, -10, -3, 0, -0.3], [10, 10, 3, 8, 0.3]),
}


def line(edge, limit=1.0, **changes):
    """Under its backup x⁺ = x / 2 + w, with |w| ≤ 0.1. So the least invariant set is |x| ≤ 0.2."""
    arguments = {
        "disturbance": 0.1,
        "backup": lambda x: -x / 2,
        "invariant": [Constraint("near", lambda x: x**2 - edge**2)],
    }
    states, inputs = {"x": (-limit, limit)}, {"u": (-1, 1)}
    return System(lambda x, u, *d: x + u + sum(d), states, inputs, period=1, **arguments | changes)


def spiral(limit):
    """A square that a slow spiral leaves and comes back to. Its corners are at √2."""
    turn = 0.97 * ca.DM([[math.cos(0.3), -math.sin(0.3)], [math.sin(0.3), math.cos(0.3)]])
    return System(
        lambda x, u: turn @ x + 0.1 * u,
        dict.fromkeys("ab", (-limit, limit)),
        dict.fromkeys("uv", (-1, 1)),
        period=1,
        disturbance=1e-3,
        backup=lambda x: [0, 0],
        invariant=[Constraint("square", lambda x: ca.fabs(x) - 1)],
    )


@pytest.fixture
def uncached(monkeypatch):
    """Keep the disk cache in a dictionary, which starts empty."""
    kept = {}
    cache = SimpleNamespace(
        add_entry=kept.__setitem__, entries=lambda name: [kept[name]] if name in kept else []
    )
    monkeypatch.setattr(store, "compile_cache", cache)


@pytest.mark.parametrize("name", STARTS)
def test_a_system_that_cannot_rest_stays_safe_by_its_invariant(name):
    system = getattr(restless, name)()
    starts = np.random.default_rng(0).uniform(*STARTS[name], (COUNT, len(STARTS[name][0])))
    outcome = run(system, starts, 500, abandon=250)
    assert outcome.excess.max() <= 0
    assert outcome.fill <= 1
    assert outcome.passed > 0.2
    assert outcome.shield.committed["settled"].all()
    assert "ends in the set that `invariant` describes" in outcome.shield.tube.method
    assert (run(system, starts, 250, shielded=False).excess > 0).mean() > 0.5


@pytest.mark.parametrize(
    "cause",
    [
        {},
        {"disturbance": 0, "noise": 0.2},
        {"disturbance": 0, "exogenous": {"d": (-0.1, 0.1)}},
        {"disturbance": 0, "parameters": {"drift": (-0.1, 0.1)}},
        {"disturbance": 0.05, "gusts": 0.05},
    ],
)
def test_a_set_is_verified_only_if_it_holds_the_worst_case_of_each_cause(cause):
    low, high = invariant.verified(line(0.202, **cause)).visited[0]
    assert -0.22 < low <= -0.202 < 0.202 <= high < 0.22
    with pytest.raises(InputError, match="`invariant` is not verified"):
        invariant.verified(line(0.198, **cause))


def test_a_set_may_be_left_for_a_while_if_no_constraint_is_broken_meanwhile():
    farthest = max(0.97**k * (abs(math.cos(0.3 * k)) + abs(math.sin(0.3 * k))) for k in range(9))
    visited = invariant.verified(spiral(farthest + 0.02)).visited
    assert (farthest < visited * [-1, 1]).all()
    with pytest.raises(InputError, match=r"a state escapes.*can break the limits of [ab] after 2"):
        invariant.verified(spiral(farthest - 0.02))


def test_a_false_invariant_is_refused_with_a_state_that_does_escape():
    """At 6 m/s the car needs 3.3 m to stop, and the set leaves it half a metre."""
    fast = Constraint("parked", lambda x: [x[3] - 6, x[0] ** 2 + x[1] ** 2 - 29.5**2])
    system = restless.yard(invariant=[fast])
    with pytest.raises(InputError, match=r"a state escapes.*can break wall") as caught:
        shieldgym.make_shield(system)
    state = np.array(re.findall(r"\w = (\S+?),", str(caught.value)), float)[None]
    assert system.invariant(state).max() < 1e-2
    for _ in range(20):
        state = system.dynamics(np.hstack([state, [[-6, 0, 0]]]))
    assert math.hypot(*state[0, :2]) > 30 - 0.04  # slip adds up to 1% of the distance


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"backup": lambda x: 0.2 - x / 2, "disturbance": 0}, "can stay outside it for 200 steps"),
        ({"invariant": [Constraint("none", lambda x: 2 - x)]}, "no state was found in it"),
        ({"backup": lambda x: -ca.floor(x)}, "backup uses floor"),
        (
            {"layout_size": 1, "invariant": [Constraint("near", lambda x, place: x - place)]},
            "cannot read layout",
        ),
    ],
)
def test_a_set_that_cannot_serve_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        SystemTube(line(0.25, **changes).describe())


def test_a_start_that_does_not_reach_the_set_is_told_so():
    shield = shieldgym.make_shield(
        line(0.3, disturbance=0, grid=False, backup=lambda x: ca.if_else(x < 0.6, -x / 2, 0))
    )
    shield.reset([0.5])
    with pytest.raises(UncertifiedStartError, match=r"does not reach.*Start nearer to that set"):
        shield.reset([0.8])


def test_a_constraint_that_reads_the_layout_must_hold_wherever_the_backup_may_go():
    near = Constraint("near", lambda x, layout: x**2 - 0.3**2)
    wall = Constraint("wall", lambda x, layout: x - layout)
    shield = shieldgym.make_shield(line(0.3, layout_size=1, invariant=[near], constraints=[wall]))
    assert shield.certifies([0.0], [0.35])
    with pytest.raises(UncertifiedStartError, match="cannot be shown to stay there and keep"):
        shield.reset([0.0], [0.25])


def test_a_backup_that_is_rounded_to_choices_ends_in_its_invariant():
    system = restless.yard(choices=[[push, turn] for push in (-6, 0, 3) for turn in (-0.5, 0, 0.5)])
    starts = np.zeros((COUNT, 5))
    outcome = run(system, starts, 400, abandon=300)
    assert outcome.excess.max() <= 0
    assert outcome.passed > 0.2
    assert outcome.shield.committed["settled"].all()
    assert (run(system, starts, 300, shielded=False).excess > 0).mean() > 0.5


def test_a_verification_past_its_budget_says_so_shows_progress_and_is_cached(
    uncached, monkeypatch, capsys
):
    monkeypatch.setenv("FORCE_COLOR", "1")  # which makes standard error count as a terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(invariant, "_QUIET", 0.0)
    hasty = restless.convoy(grid=Grid(max_seconds=1e-3))
    advice = r"too large to decide\. No escape was found.*raise max_seconds"
    with pytest.raises(InputError, match=advice):
        invariant.verified(hasty)
    assert "Verifying the invariant set" in capsys.readouterr().err
    first = invariant.verified(line(0.3))

    monkeypatch.delattr(invariant, "_Search")
    with pytest.raises(InputError, match=advice):
        invariant.verified(hasty)
    assert (invariant.verified(line(0.3)).visited == first.visited).all()
