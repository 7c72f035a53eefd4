"""The grid of safe cells, against closed forms and against plants that are written in NumPy."""

import copy
import math
import pickle

import casadi as ca
import numpy as np
import pytest

import shieldgym
from benchmarks.falsifiers.cells import DAY, SIGNS, Trolley, run_on
from benchmarks.textbook import truth
from benchmarks.textbook.systems import FREE, TURN, clip
from shieldgym import Constraint, Grid, System
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.shields.gatekeeper.shield import GatekeeperShield
from shieldgym.shields.system.cells.axes import candidate_actions, first_axes
from shieldgym.shields.system.cells.boxes import BOX, Boxes
from shieldgym.shields.system.cells.build import kept_cells
from shieldgym.shields.system.cells.coordinates import coordinates
from shieldgym.shields.system.cells.erosion import erode
from shieldgym.shields.system.cells.table import FOR_EVER, THIN, inner

pytestmark = pytest.mark.slow


def slider(share=0.2, **changes):
    arguments = {
        "dynamics": lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * u[0]],
        "states": {"place": (-1, 1), "speed": FREE},
        "inputs": {"push": (-1, 1)},
        "disturbance": [0, 0.05 * share],
        "period": 0.05,
    }
    return System(**arguments | changes)


def parking(**changes):
    """A car before a wall. It cannot reverse, so it is safe only by standing on a limit."""
    return System(
        lambda x, u: [x[0] + 0.1 * x[1], ca.fmax(x[1] + 0.1 * u[0], 0)],
        {"place": (-20, 0), "speed": (0, 5)},
        {"pedal": (-2, 1)},
        period=0.1,
        **changes,
    )


@pytest.mark.parametrize("seed", range(6))
def test_no_random_system_with_kinks_choices_and_signals_escapes(seed):
    trolley, random, count = Trolley(seed), np.random.default_rng(seed), 200
    system, gains = trolley.system, random.choice([-1.0, 1.0], count)
    readings = random.uniform([-1, -0.5, 0], [1, 0.5, DAY], (1000, 3))
    certified = shieldgym.make_shield(system).certifies(readings)
    assert certified.mean() > 0.7

    problem, signs = system.describe(count), random.choice([-1.0, 1.0], (count, SIGNS))
    estimator, measurement = problem.new_estimator(), problem.new_measurements()
    shield = GatekeeperShield(problem, estimator if seed % 3 else None)
    measurement["state"] = readings[certified][:count]
    states = unshielded = trolley.read(measurement["state"], signs)
    estimator.reset(measurement, np.arange(count))
    shield.reset(measurement, np.arange(count))
    places, crashed = [], np.zeros(count, bool)
    for _ in range(300):
        signs *= np.where(random.random(signs.shape) < 0.03, -1, 1)
        shield.decide(measurement, actions := signs[:, 7:].copy())
        assert not len(system.choices) or np.isin(actions, system.choice_actions).all()
        states = trolley.step(states, system.to_input(actions), gains, signs)
        unshielded = trolley.step(unshielded, 2 * signs[:, 7:], gains, signs)
        measurement["state"], measurement["action"] = trolley.read(states, signs), actions
        measurement["step"] += 1
        measurement["tick"] += 1
        estimator.update(measurement)
        shield.observe(measurement)
        assert not trolley.violates(states).any()
        assert shield.status["certified"].all()
        crashed |= trolley.violates(unshielded)
        places.append(states[:, 0])
    assert crashed.mean() > 0.95
    assert np.median(np.ptp(places, axis=0)) > 1.5


@pytest.mark.parametrize("seed", range(2))
def test_a_box_holds_every_path_from_it_across_the_kinks_and_the_seam(seed):
    trolley, random, count = Trolley(seed), np.random.default_rng(seed), 2000
    compiled, boxes = Boxes(trolley.system), np.zeros(count, BOX)
    middles = random.uniform([-0.5, -1.5, 0], [0.5, 1.5, DAY], (count, 3))
    halves, forces = 10 ** random.uniform(-4, -1, (count, 3)), random.uniform(-2, 2, (count, 1))
    boxes["low"][:, :3], boxes["high"][:, :3] = middles - halves, middles + halves
    boxes["least_input"][:, :1] = boxes["greatest_input"][:, :1] = forces
    boxes["least_parameter"][:, 0], boxes["greatest_parameter"][:, 0] = trolley.system.prior[0]
    run_on(boxes, compiled.begin)
    signs, gains = random.choice([-1.0, 1.0], (count, SIGNS)), random.choice([-1, 1], count)
    states = trolley.system.windows.wrap(middles + halves * signs[:, 4:7])
    safe = np.ones(count, bool)
    for _ in range(10):
        run_on(boxes, compiled.advance)
        states, safe = trolley.step(states, forces, gains, signs), safe & (boxes["safe"] == 1)
        low, high = boxes["low"][safe, :3], boxes["high"][safe, :3]
        turns = np.round((0.5 * (low + high) - states[safe]) / DAY) * [0, 0, DAY]
        assert ((low <= states[safe] + turns) & (states[safe] + turns <= high)).all()
        assert not trolley.violates(states[safe]).any()
    assert 0.2 < safe.mean() < 0.9


def test_the_kept_cells_nearly_fill_a_closed_form_and_the_shield_gains_on_them():
    system = slider(grid=Grid(cells=20_000))
    states = np.random.default_rng(0).uniform([-1, -2.1], [1, 2.1], (20_000, 2))
    viable = truth.double_integrator(states.T, 0.2)[1]
    kept = kept_cells(system)[1].keeps(states)
    certified = shieldgym.make_shield(system).certifies(states)
    assert not (kept & ~viable).any()
    assert not (certified & ~viable).any()
    assert 0.9 * viable.sum() < kept.sum() < certified.sum()


def test_threads_change_nothing_in_the_result():
    boxes = Boxes(Trolley(1).system)
    actions = candidate_actions(boxes)
    edges = first_axes(boxes, actions).with_cells(50_000).edges
    one, many = (erode(boxes, edges, actions, threads)[0] for threads in (1, 3))
    assert 0 < one.holds.astype(bool).mean() < 1
    assert (one.holds == many.holds).all()
    assert (one.picks == many.picks)[one.holds > 0].all()


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_car_stops_on_its_limit_before_a_wall_and_noise_does_not_lure_it_on(noise):
    system, random = parking(noise=noise), np.random.default_rng(0)
    assert (kept_cells(system)[1].holds == FOR_EVER).any() == bool(noise)
    shield, state = shieldgym.make_shield(system), np.array([-15.0, 0.0])
    shield.reset(state)
    for step in range(1500):
        reading = state + noise * random.choice([-1, 1], 2) * bool(step)
        decision = shield.filter(reading, [1.0])
        state = np.array([state[0] + 0.1 * state[1], max(state[1] + 0.1 * decision.action[0], 0)])
        assert decision.certified
        assert state[0] <= 0
        assert state[1] <= 5
    assert state[0] > -0.5
    unshielded = np.array([-15.0, 0.0])
    for _ in range(100):
        unshielded = system.dynamics(np.append(unshielded, 1.0)[None])[0]
    assert unshielded[0] > 0


def test_a_state_may_fade_towards_its_limit_but_not_be_pushed_over_it():
    def epidemic(**changes):
        def step(x, u):
            caught = (0.3 - 0.25 * u[0]) * x[0] * x[1]
            return [x[0] * (1 - (0.3 - 0.25 * u[0]) * x[1]), 0.9 * x[1] + caught]

        states = {"healthy": (0, 1), "ill": (0, 0.1)}
        return System(step, states, {"distancing": (0, 1)}, period=1, **changes)

    assert shieldgym.make_shield(epidemic()).certifies([[0.9, 0.001], [0.9, 0.09]]).all()
    assert np.isinf(Boxes(epidemic(disturbance=[0, 1e-4])).uncrossed[1, 0])


def test_a_limit_is_not_taken_as_uncrossed_for_the_least_value_of_an_exponent():
    def step(x, u, d):
        return [0.9 * x[0] + 0.05 * u[0] * 2 ** d[0]]

    system = System(step, {"x": (-1, 1)}, {"u": (-1, 1)}, exogenous={"d": (0, 2)}, period=1)
    shield, state = shieldgym.make_shield(system), [0.5]
    shield.reset(state)
    for _ in range(30):
        state = step(state, (decision := shield.filter(state, [1.0])).action, [2])
        assert state[0] <= 1
    assert decision.intervened
    assert step(state, [1.0], [2])[0] > 1  # without the shield


def test_only_a_clip_lets_a_start_be_within_the_noise_of_a_limit():
    def certifies(step):
        system = System(step, {"x": (0, 1)}, {"u": (0, 1)}, noise=0.01, period=1)
        return shieldgym.make_shield(system).certifies([[-0.005], [0.5]]).tolist()

    assert certifies(lambda x, u: 0.9 * x + 0.2 * u) == [False, True]
    assert certifies(lambda x, u: ca.fmax(x + 0.2 * u - 0.1, 0)) == [True, True]


def test_the_cell_of_an_upper_stop_is_verified_for_all_that_it_holds():
    assert inner(np.array([-1, -THIN, 0, 1])).tolist() == [-1, np.nextafter(-THIN, 0), 0]
    backwards = System(
        lambda x, u: [x[0] + 0.1 * x[1], ca.fmin(x[1] + 0.1 * u[0], 0)],
        {"place": (0, 20), "speed": (-5, 0)},
        {"pedal": (-1, 2)},
        period=0.1,
    )
    assert kept_cells(backwards)[1].keeps(np.array([[0.5, 0], [10, -4]])).all()


def test_a_creep_that_the_noise_hides_ends_the_certificate_once_it_breaks_a_limit():
    shield, place = shieldgym.make_shield(parking(noise=0.01)), -0.5
    shield.reset([place, 0.0])
    while shield.filter([place, 0.0], [-1.0]).certified:
        assert place <= 0.011
        place += 0.005
    assert place > -0.1


def test_a_wide_prior_costs_only_what_its_worst_end_does():
    """Without the dash, no one plan brings both a weak and a strong brake into the kept cells."""
    system = slider(
        0,
        dynamics=lambda x, u, gain: [x[0] + 0.05 * x[1], x[1] + 0.05 * gain[0] * u[0]],
        parameters={"gain": (0.5, 3)},
    )
    states = np.random.default_rng(0).uniform([-1, -1.5], [1, 1.5], (5000, 2))
    viable = truth.double_integrator(states.T, 0.5)[1]
    certified = shieldgym.make_shield(system).certifies(states)
    assert not (certified & ~viable).any()
    assert certified.sum() > 0.98 * viable.sum()


def test_only_the_states_and_the_differences_that_decide_safety_get_an_axis():
    def cars(x, u, d):
        speeds = clip(x[1] + 0.1 * u[0], 0, 30), clip(x[3] + 0.1 * d[0], 0, 30)
        return [x[0] + 0.1 * x[1], speeds[0], x[2] + 0.1 * x[3], speeds[1], x[4] + u[1] ** 2]

    def describe(*more):
        return System(
            cars,
            {"ours": FREE, "speed": (0, 30), "theirs": FREE, "lead": (0, 30), "fuel": FREE},
            {"pedal": (-6, 2), "radio": (0, 1)},
            exogenous={"whim": (-3, 2)},
            constraints=[Constraint("gap", lambda x: 2 - x[2] + x[0]), *more],
            period=0.1,
        )

    found = coordinates(system := describe())
    assert (found.names, found.inputs) == (["speed", "theirs − ours", "lead"], [0])
    walled = describe(Constraint("wall", lambda x: x[0] - 500))
    assert coordinates(walled).names == ["ours", "speed", "theirs", "lead"]

    states = np.random.default_rng(0).uniform(0, [1e4, 30, 80, 30, 1], (3000, 5))
    viable = truth.cruise(states.T[[2, 1, 3]])[1]
    states[:, 2] += states[:, 0]
    certified = shieldgym.make_shield(system).certifies(states)
    assert not (certified & ~viable).any()
    assert certified.sum() > 0.95 * viable.sum()


def test_a_heading_is_certified_alike_in_every_turn():
    system = System(
        lambda x, u: [x[0] + 0.1 * ca.sin(x[1]), x[1] + 0.1 * u[0]],
        {"offset": (-1, 1), "heading": FREE},
        {"turn": (0.5, 2)},  # it can only circle, with a radius of 0.5 at least
        periodic={"heading": TURN},
        period=0.1,
    )
    shield = shieldgym.make_shield(system)
    states = np.random.default_rng(0).uniform([-1, -math.pi], [1, math.pi], (2000, 2))
    centres = np.abs(states[:, 0] + 0.5 * np.cos(states[:, 1] - 0.1))
    certified = shield.certifies(states)
    assert certified[centres < 0.45].all()
    assert 0.4 < certified.mean() < 0.9
    assert (shield.certifies(states + np.array([0, -3 * TURN])) == certified).all()


def test_a_copy_of_a_shield_decides_as_the_original_does():
    shield = shieldgym.make_shield(slider(grid=Grid(cells=20_000)))
    shield.reset([0.0, 1.2])
    shields = shield, copy.deepcopy(shield), pickle.loads(pickle.dumps(shield))
    first, *others = (one.filter([0.0, 1.2], [1.0]) for one in shields)
    assert first.intervened
    assert all(one.action == first.action for one in others)


def test_a_refused_start_is_told_from_a_broken_constraint():
    shield = shieldgym.make_shield(parking())
    with pytest.raises(UncertifiedStartError, match=r"not among those.*certified_set"):
        shield.reset([-1.0, 4.0])
    with pytest.raises(UncertifiedStartError, match="breaks place ≤ 0 already"):
        shield.reset([1.0, 0.0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"share": 1.5}, "No safe state was found.*without the disturbance"),
        ({"grid": Grid(cells=10**10)}, "too large to decide.*GiB.*fewer cells.*raise max_gib"),
        (
            {"grid": Grid(cells={"place": 20_000, "speed": 1000}, max_seconds=1)},
            "too large to decide.*starting with place, or raise max_seconds",
        ),
    ],
)
def test_a_refusal_names_its_cause_and_does_not_recommend_a_horizon(changes, message):
    with pytest.raises(InputError, match=message) as refusal:
        shieldgym.make_shield(slider(**{"grid": Grid(cells=20_000)} | changes))
    assert "horizon" not in str(refusal.value) or "guarantee" in str(refusal.value)


def test_five_restless_states_are_too_large_to_decide():
    system = System(
        lambda x, u: ca.vertcat(x[:4] + 0.1 * ca.sin(x[1:]), x[4] + 0.1 * u[0]),
        {"x0": (-1, 1)} | {f"x{k}": FREE for k in range(1, 5)},
        {"u": (1, 2)},
        period=0.1,
    )
    with pytest.raises(InputError, match=r"too large to decide.*5 states.*may still have safe"):
        shieldgym.make_shield(system)


def test_a_false_invariant_is_refused_although_a_grid_would_do():
    claimed = [Constraint("slow", lambda x: x[0] ** 2 + x[1] ** 2 - 0.25)]
    with pytest.raises(InputError, match="a state escapes") as refusal:
        shieldgym.make_shield(slider(backup=lambda x: x[0], invariant=claimed))
    assert "give them as" not in str(refusal.value)


def test_an_order_of_nothing_stops_a_stock_from_creeping_up():
    system = System(
        lambda x, u, d: [x[0] + x[1] - d[0], u[0]],
        {"stock": (0, 30), "transit": (0, 10)},
        {"order": (0, 10)},
        exogenous={"demand": (0, 8)},
        period=1,
    )
    states = np.random.default_rng(0).uniform(0, [30, 10], (2000, 2))
    viable = (states.sum(axis=1) >= 8) & (states.sum(axis=1) <= 30)
    certified = shieldgym.make_shield(system).certifies(states)
    assert not (certified & ~viable).any()
    assert certified.sum() > 0.97 * viable.sum()


def test_a_build_that_outlasts_its_estimate_is_given_up():
    system = System(  # it creeps to its limit, so that each sweep removes little
        lambda x, u: [x[0] + x[1] + 1e-6, 0.5 * x[1] + u[0]],
        {"stock": (0, 30), "transit": (0, 10)},
        {"order": (0, 5)},
        period=1,
        grid=Grid(max_seconds=1e-3),
    )
    with pytest.raises(InputError, match=r"too large to decide.*not finished within max_seconds"):
        shieldgym.make_shield(system)


def test_cells_that_cannot_be_used_are_refused_and_a_horizon_is_named_as_the_obstacle():
    with pytest.raises(InputError, match=r"cannot be used.*horizon gets no grid"):
        shieldgym.make_shield(slider(horizon=50, grid=Grid(cells=1000)))
    with pytest.raises(UncertifiedStartError, match="Without `horizon`, a grid"):
        shieldgym.make_shield(slider(horizon=50)).reset([0.9, 1.5])


def test_the_cells_and_ranges_that_are_asked_for_are_used():
    grid = Grid(cells={"place": 50, "speed": 80}, ranges={"speed": (-2, 2)})
    place, speed = kept_cells(slider(grid=grid))[1].edges
    assert place == pytest.approx(np.linspace(-1, 1, 51))
    assert speed == pytest.approx([-np.inf, *np.linspace(-2, 2, 81), np.inf])
    place, speed = kept_cells(slider(grid=Grid(cells={"place": 200})))[1].edges
    assert len(place) == 201
    assert 100 < len(speed) < 5000
