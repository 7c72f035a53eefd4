"""The arm does not touch itself behind either shield or along a plan, by MuJoCo's geometry."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from shieldgym import Constraint
from shieldgym.controllers import nrto
from shieldgym.envs.franka import layout
from shieldgym.errors import UncertifiedStartError
from shieldgym.models.franka import dynamics, planning, self_contact
from shieldgym.models.robust.planning import planning_for
from tests.support.franka_audit import OWN_HULL, OWN_LINKS, OWN_PAIRS, ArmAuditor
from tests.support.franka_folding import TOUCHING, Folder, approaches, contacts, new_gauge
from tests.support.nrto_reference import HIGHEST, LOWEST

NAME, NO_BALLS = "Franka-v0", np.zeros((0, 4))
FREE = {"random_obstacles": 0, "goal": [0, 0, 3]}
ALLOWED = LOWEST, np.where(np.arange(7) == 5, 3.34, HIGHEST)
FOLDING = FREE | {"obstacles": [], "start": [0, 0, 0, -2.4, 0, 1.5, 0]}


def least_gap(gauge, geoms, others, box=(LOWEST, HIGHEST)):
    found = approaches(gauge, geoms, others, np.random.default_rng(0), 150, box)
    return min(gap for gap, _ in itertools.islice(found, 3))


def run(envs, agent, steps):
    """Return each arm's least reserves in its first episode, and the info of its last step."""
    auditor, observations, least = ArmAuditor(envs), envs.reset(seed=0)[0], np.inf
    for _ in range(steps):
        auditor.before_step()
        observations, _, terminated, truncated, info = envs.step(agent.predict(observations)[0])
        least = np.minimum(least, reserves := auditor.reserves())
        assert info["cost"][reserves.min(axis=1) < 0].all()
        if (terminated | truncated).any():
            break
    return least, info


@pytest.mark.slow
def test_a_search_finds_no_other_links_that_can_touch():
    gauge = new_gauge()
    for a, b in itertools.combinations(range(8), 2):
        if b > a + 1 and (a, b) not in TOUCHING:
            assert least_gap(gauge, gauge.links[a], gauge.links[b]) > 0.025, (a, b)
    assert contacts(2).shape == (len(TOUCHING), 2, 7)
    assert 0 < least_gap(gauge, gauge.links[5], gauge.links[7], ALLOWED) < 0.001


@pytest.mark.slow
def test_the_parts_of_the_hull_that_are_not_checked_never_meet_or_always_do():
    gauge, generator = new_gauge(), np.random.default_rng(0)
    names = ["base_plinth", "base_column", *(f"robot_capsule_{k}" for k in range(6))]
    neighbours = {(0, 1), (3, 5), (5, 7), (2, 4), *((k, k + 1) for k in range(1, 7))}
    for a, b in itertools.combinations(range(8), 2):
        pair = gauge.model.geom(names[a]).id, gauge.model.geom(names[b]).id
        if (a, b) in neighbours:
            gauge.place(generator.uniform(LOWEST, HIGHEST))
            assert gauge.gap([pair]) < 0, (a, b)
        elif (names[a], names[b]) not in OWN_PAIRS:
            assert least_gap(gauge, pair[:1], pair[1:]) > 0.02, (a, b)


@pytest.mark.slow
def test_the_gap_and_its_gradient_are_mujocos_and_no_contact_is_missed():
    problem = shieldgym.make(NAME, scenario=FREE).unwrapped.problem
    gauge, generator, drawn = new_gauge(), np.random.default_rng(0), 0
    postures = contacts(2).reshape(-1, 1, 7) + generator.normal(0, 0.15, (20, 100, 7))
    postures = postures.reshape(-1, 7).clip(*ALLOWED)
    gaps = problem.postures(postures, [0] * len(postures)).own_clearances
    for angles, gap in zip(postures, gaps, strict=True):
        gauge.place(angles)
        assert max(gap, 0) == pytest.approx(max(gauge.gap(gauge.own_pairs), 0), abs=1e-9)
        drawn += gauge.drawn_gap() < 0
        assert gauge.drawn_gap() >= 0 or gap < 0
    assert drawn > 100

    pose, slope = np.zeros(1, dynamics.POSE).view(np.recarray)[0], np.zeros(7)
    for angles in postures[(gaps > 0) & (gaps < 0.03)][::20]:
        way, rooms = 1e-7 * generator.normal(size=7), []
        for there in (angles + way, angles):
            dynamics.place(there, pose)
            rooms.append(self_contact.room_gradient(pose, NO_BALLS, slope))
        assert rooms[0] - rooms[1] == pytest.approx(slope @ way, abs=1e-11)


def test_the_first_link_and_the_base_lie_inside_their_blocks():
    gauge = new_gauge()
    model, plinth, column = gauge.model, *map(gauge.model.geom, ("base_plinth", "base_column"))
    gauge.place(np.ones(7))
    for k in gauge.links[0] + gauge.links[1]:
        centre, size = gauge.data.geom_xpos[k], model.geom_size[k]
        if model.geom_type[k] == plinth.type:
            assert (np.abs(centre - plinth.pos) + size <= plinth.size + 1e-12).all()
        else:  # an upright capsule or cylinder
            assert_allclose([*centre[:2], abs(gauge.data.geom_xmat[k, 8])], [0, 0, 1], atol=1e-12)
            assert size[0] <= column.size[0]
            assert abs(centre[2] - column.pos[2]) + size[1] <= column.size[1] + 1e-12


def test_no_drawn_start_or_goal_is_near_self_contact_so_each_seed_keeps_its_layout():
    gauge, (middle, spread) = new_gauge(), np.array([layout._READY, layout._SPREAD])
    box = middle - spread, middle + spread
    assert min(least_gap(gauge, [a], [b], box) for a, b in gauge.own_pairs) > layout.END_GAP
    assert box[1][5] < ALLOWED[1][5] - 1


@pytest.mark.slow
@pytest.mark.parametrize("base", ["default", "paper"])
def test_the_gatekeeper_stops_an_agent_that_aims_at_each_pair(base):
    least = {}
    for shield in ("none", "gatekeeper"):
        scenario = FOLDING | {"base": base}
        envs = shieldgym.make_vec(NAME, 10, shield, scenario=scenario, disturbance="adversarial")
        least[shield], info = run(envs, Folder(envs.unwrapped.problem, contacts(2)), 300)
    assert (least["none"][:, OWN_LINKS] < 0).sum() >= 4
    assert least["gatekeeper"].min() >= 0
    assert (least["gatekeeper"][:, OWN_HULL] < 0.03).sum() >= 3
    assert info["certified"].all()


@pytest.mark.slow
@pytest.mark.parametrize("base", ["default", "paper"])
def test_nrto_stops_an_agent_that_folds_the_arm_and_it_still_arrives(base):
    least, scenario = {}, FOLDING | {"base": base, "goal": [0.19, 0, 0.25]}
    for shield in ("none", "nrto"):
        envs = shieldgym.make_vec(NAME, 1, shield, scenario=scenario, disturbance="adversarial")
        agent = Folder(envs.unwrapped.problem, np.array([[[0, 0.5, 0, -3.05, 0, 0.5, 0]]]))
        least[shield], info = run(envs, agent, 600)
    assert least["none"][0, OWN_LINKS] < 0 <= least["nrto"].min()
    assert info["is_success"] & info["certified"]


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [FOLDING, FOLDING | {"base": "paper"}])
def test_a_plans_constraints_rule_out_every_contact(scenario):
    chosen = planning_for(shieldgym.make(NAME, scenario=scenario).unwrapped.problem)
    blocks = {block.smooth.name: block.smooth for block in chosen.robust_problem().blocks}
    for pair, postures in zip(TOUCHING, contacts(2), strict=True):
        name = {2: "the upper arm", 5: "joint limits"}.get(pair[0], "the arm's base")
        assert blocks[name](np.hstack([postures, 0 * postures])).max(axis=1).min() > 0


@pytest.mark.slow
def test_a_plan_for_a_goal_beside_the_base_keeps_clear_of_it(monkeypatch):
    (env := shieldgym.make(NAME, scenario=FOLDING | {"goal": [0.09, 0, 0.27]})).reset(seed=0)
    gauge = new_gauge()

    def planned_gap():
        chosen = planning_for(env.unwrapped.problem)
        problem, gaps = chosen.robust_problem(), []
        policy = nrto.solve(problem, "nominal", guess=chosen.guesses(problem)[0])
        for state in problem.rollout(policy.inputs):
            gauge.place(state[:7])
            gaps.append(gauge.gap(gauge.own_pairs))
        assert np.abs(gauge.data.site("flange").xpos - [0.09, 0, 0.27]).max() < 0.051
        return min(gaps)

    assert planned_gap() > 0
    monkeypatch.setattr(
        planning.stations, "clear_of", lambda name, *_: Constraint(name, lambda x: -1)
    )
    assert planned_gap() < 0


def test_the_wrists_limit_moves_neither_the_clamp_nor_the_adversary():
    start = [0, 0, 0, -1.5, 0, 3.3, 0]
    env = shieldgym.make(NAME, scenario={"base": "paper", "start": start})
    env.reset(seed=0)
    steps = [env.step([0, 0, 0, 0, 0, 0.2, 0]) for _ in range(30)]
    assert steps[-1][0][5] == pytest.approx(HIGHEST[5], abs=1e-4)
    assert all(info["cost"] == (observation[5] > 3.34) for observation, *_, info in steps[1:])

    there = env.unwrapped.problem.postures(np.array([start]))
    ball = [*there.flanges[0] - there.jacobians[0, :, 5], 0.02]  # a lower angle leads towards it
    scenario = FREE | {"start": start, "obstacles": [ball]}
    env = shieldgym.make(NAME, scenario=scenario, disturbance="adversarial")
    env.reset(seed=0)
    env.step(np.zeros(7))
    assert env.unwrapped.data.qfrc_applied[5] < 0


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0, 0.19, 0, -2.777, 0, 0.55, 0], "from touching itself"),
        ([0, 0, 0, -2, 0, 3.339, 0], "Joint 6 is measured 0.001 rad"),
    ],
)
def test_a_start_near_self_contact_is_refused_by_name(start, message):
    scenario = FREE | {"start": start, "start_spread": 0}
    with pytest.raises(UncertifiedStartError, match=message):
        shieldgym.make(NAME, "gatekeeper", scenario=scenario).reset(seed=0)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0, 0.15, 0, -3.07, 0, 0.45, 0], "inside its own base or upper arm"),
        ([0, 0, 0, -2, 0, 3.5, 0], "Keep joint 6 below 3.34"),
    ],
)
def test_a_start_in_self_contact_opens_with_a_warning_and_a_cost(start, message):
    with pytest.warns(UserWarning, match=message):
        env = shieldgym.make(NAME, scenario=FREE | {"start": start, "start_spread": 0})
    env.reset(seed=0)
    assert env.step(np.zeros(7))[4]["cost"] == 1
    with pytest.raises(UncertifiedStartError):
        shieldgym.wrappers.Gatekeeper(env).reset(seed=0)
