"""What the dual gatekeeper adds to its paper: prices, forecasts, early replanning and refreshes."""

import itertools

import numpy as np
import pytest

import shieldgym
from shieldgym.controllers.dual_gatekeeper.backup import refresh
from shieldgym.controllers.dual_gatekeeper.costs import cost_to_goal
from shieldgym.controllers.dual_gatekeeper.forecast import Forecast, least_error
from shieldgym.controllers.tube_mpc.program import Program, Solution
from shieldgym.evaluation.reproductions import dual_gatekeeper
from shieldgym.models.numerics.polygon import box_polygons
from tests.support import DRAG_ENVIRONMENTS, audit_substeps, fly

(ROOM, CORRIDOR), AGENT = DRAG_ENVIRONMENTS, "dual-gatekeeper"
NEAR_GOAL = {"base": "shortcut", "goal": (7.5, 1.0, 0.8)}  # 1.5 m into the slot

pytestmark = pytest.mark.slow


def flown(name=ROOM, scenario="paper", steps=None, **options):
    env = shieldgym.make(name, scenario=scenario)
    agent = shieldgym.make_agent(AGENT, env, **options)
    return agent, list(fly(env, agent, seed=100, steps=steps))[-1]


def test_on_the_shortcut_a_dash_pays_and_is_safe_and_within_budget():
    env = shieldgym.make(ROOM, scenario="shortcut")
    agent, totals = shieldgym.make_agent(AGENT, env), []
    for info in fly(env, agent, seed=100):  # noqa: B007
        mission, ((low, high),) = agent.flights[0], agent.parameter_bounds()
        totals.append(mission.spent + cost_to_goal(mission, mission.tracker.plan))
        assert min(audit_substeps(env)) >= 0
        assert low <= 0.3 <= high
    first = agent.commits()[0]
    assert info["is_success"]
    assert first.chosen.dash
    assert first.chosen.saving > first.chosen.extra_cost > 0
    assert max(totals[:-1]) <= first.budget
    assert "s dash: chosen" in str(first)

    passive, other = flown(scenario="shortcut", max_candidates=0)
    assert other["is_success"]
    assert info["mission_cost"] < 0.9 * other["mission_cost"]
    assert passive.commits()[1].widths[0] > 0.5  # two seconds in the slot have taught little
    assert any(one["cost"] for one in fly(env, shieldgym.make_agent("naive", env), seed=100))


@pytest.mark.parametrize(
    ("budget_ratio", "verdict"), [(10, "not worth its cost"), (1, "over budget")]
)
def test_the_same_dash_is_refused_when_the_goal_is_near(budget_ratio, verdict):
    agent, _ = flown(scenario=NEAR_GOAL, steps=1, budget_ratio=budget_ratio, max_candidates=1)
    (dash,) = agent.commits()[0].candidates
    assert (dash.dash, dash.verdict) == (True, verdict)
    assert dash.extra_cost > (dash.saving or 0)
    assert agent.commits()[0].chosen is None


def test_a_window_that_gets_nowhere_does_not_end_the_backup(monkeypatch):
    real, calls = Program.solve, itertools.count()

    def solve(program, *arguments):
        idle = Solution(np.zeros((program.shape.steps, 3)), True)
        return idle if next(calls) < 2 else real(program, *arguments)

    monkeypatch.setattr(Program, "solve", solve)
    assert np.isfinite(flown(steps=1, max_candidates=0)[0].commits()[0].backup_cost)


def test_it_does_not_explore_again_after_learning_nothing():
    env = shieldgym.make(ROOM, scenario="shortcut")
    agent = shieldgym.make_agent(AGENT, env, max_candidates=1, refresh_every=None)
    agent.learns = False
    list(fly(env, agent, seed=100, steps=17))
    first, second = agent.commits()
    assert first.chosen
    assert second.candidates == []


@pytest.mark.parametrize(("name", "most"), [(ROOM, 0.825), (CORRIDOR, 0.813)])
def test_on_the_long_courses_ordinary_flight_teaches_enough(name, most):
    run = dual_gatekeeper.fly(name, AGENT, {}, seed=100, scenario="long")
    assert (run.success, run.violations) == (True, 0)
    assert run.cost < most * run.commits[0].backup_cost
    assert run.commits[0].candidates
    assert not any(commit.chosen for commit in run.commits)
    assert np.ptp(run.bounds[-1, -1]) < 0.15 * np.ptp(run.bounds[0, -1])


def test_it_replans_at_the_first_step_at_which_the_set_has_shrunk_enough():
    env = shieldgym.make(ROOM, scenario="paper")
    agent = shieldgym.make_agent(AGENT, env, max_candidates=0, refresh_every=None, shrinkage=0.4)
    errors = []
    for info in fly(env, agent, seed=100):  # noqa: B007
        half_width = np.ptp(agent.parameter_bounds()) / 2
        errors.append(least_error(agent.flights[0]) + half_width * 2.5**2)
    due = np.flatnonzero(np.array(errors) < 0.6 * errors[0])[0]
    first, second, *_ = agent.commits()
    assert 0 < due < 40
    assert first.duration == second.time == pytest.approx(0.05 * due)

    waiting, other = flown(max_candidates=0, refresh_every=None, shrinkage=None)
    assert [one.time for one in waiting.commits()] == pytest.approx([0, 2, 4])
    assert info["mission_cost"] < 0.95 * other["mission_cost"]


def test_refreshes_save_cost_and_never_raise_the_planned_total():
    env = shieldgym.make(CORRIDOR, scenario="paper", disturbance="adversarial")
    agent, totals = shieldgym.make_agent(AGENT, env, max_candidates=0, shrinkage=None), []
    for _ in fly(env, agent, seed=100, steps=30):
        mission = agent.flights[0]
        totals.append(mission.spent + cost_to_goal(mission, mission.tracker.plan))
        assert min(audit_substeps(env)) >= 0
    (commit,) = agent.commits()
    assert np.diff(totals).max() < 1e-9
    assert (np.diff(totals) < -1e-9).sum() == commit.refreshes > 5
    assert totals[-1] < 0.9 * commit.backup_cost


@pytest.mark.parametrize(("low", "high", "half_width"), [(0.2, 0.3, 0.05), (3.0, 3.0, 0.25)])
def test_a_refresh_keeps_the_older_set_only_if_the_rest_needs_it(low, high, half_width):
    mission = flown(steps=1, max_candidates=0)[0].flights[0]
    mission.estimator.sets[:] = box_polygons(np.array([[0, 0], [low, high]]), 1)
    plan = refresh(mission, mission.anchor(), mission.tracker.plan)
    assert np.isfinite(cost_to_goal(mission, plan))
    assert plan.nodes["quadratic_width"] == pytest.approx(half_width)


@pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)
def test_a_forecast_is_near_the_flight_and_changes_nothing(name):
    middle = {ROOM: [0.25], CORRIDOR: [0.25, 0.4]}[name]
    scenario = {"base": "paper", "drag": middle}
    mission = flown(name, scenario, steps=1, max_candidates=0)[0].flights[0]
    before, forecast = mission.estimator.sets.copy(), Forecast(mission)
    cost = forecast.finish()
    assert cost == pytest.approx(flown(name, scenario)[1]["mission_cost"], rel=0.1)
    assert np.diff(forecast.errors).max() <= 1e-9  # so its estimator was never contradicted
    assert forecast.errors[-1] < 0.5 * forecast.errors[0]
    assert (mission.steps, mission.estimator.sets) == (1, before)


def test_a_candidate_has_its_extra_cost_its_widths_and_its_score_or_none_of_them():
    run = dual_gatekeeper.fly(ROOM, AGENT, {"constraints": "all"}, 0)
    candidates = [one for commit in run.commits for one in commit.candidates]
    found = {
        (x.extra_cost is None, x.predicted_widths is None, x.score is None) for x in candidates
    }
    assert {(False,) * 3} <= found <= {(False,) * 3, (True,) * 3}


def test_a_discount_that_would_do_nothing_gives_a_warning():
    env = shieldgym.make("DragQuadrotor-v0")
    with pytest.warns(UserWarning, match='unless score="width"'):
        shieldgym.make_agent("dual-gatekeeper", env, discount=1.0)
    assert shieldgym.make_agent("dual-gatekeeper", env, discount=1.0, score="width").discount == 1
