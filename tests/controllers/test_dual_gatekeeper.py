import csv

import numpy as np
import pytest

import shieldgym
from shieldgym.cli import main
from shieldgym.controllers.tube_mpc.program import Program, Solution
from shieldgym.errors import InputError, UncertifiedWarning
from shieldgym.evaluation.reproductions import dual_gatekeeper
from tests.support import DRAG_ENVIRONMENTS, audit_substeps, fly

ROOM, AGENT = "DragQuadrotor-v0", "dual-gatekeeper"


def first_commit(name=ROOM, scenario="paper", **options):
    """Plan once, by the paper's score. test_dual_pricing.py has the default score."""
    env = shieldgym.make(name, scenario=scenario)
    agent = shieldgym.make_agent(AGENT, env, **{"score": "width"} | options)
    agent.predict(env.reset(seed=0)[0])
    return agent.commits()[0], agent.flights[0].tracker.plan


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)
def test_it_arrives_safely_within_budget_and_keeps_the_truth(name):
    env = shieldgym.make(name, scenario="paper", disturbance="adversarial")
    agent = shieldgym.make_agent(AGENT, env, score="width", constraints="all")
    for info in fly(env, agent, seed=0):  # noqa: B007
        (low, high), truth = agent.parameter_bounds().T, env.unwrapped.true_parameters
        assert min(audit_substeps(env)) >= 0
        assert ((low <= truth) & (truth <= high)).all()
    commits = agent.commits()
    assert info["is_success"]
    assert any(commit.chosen for commit in commits)
    assert commits[0].budget == pytest.approx(1.1 * commits[0].backup_cost)
    assert min(commit.budget_left for commit in commits) >= 0
    assert info["mission_cost"] == pytest.approx(commits[-1].planned_cost, rel=0.05)
    assert (commits[-1].realised_widths < commits[0].widths).all()
    assert any(one["cost"] for one in fly(env, shieldgym.make_agent("naive", env), seed=0))


def test_the_best_score_within_budget_is_committed_and_rejoins_the_backup():
    commit, plan = first_commit(constraints="all")
    assert [one.duration for one in commit.candidates] == pytest.approx([2, 4, 6])
    scored = [one for one in commit.candidates if one.score]
    assert len(scored) > 1
    assert commit.chosen is max(scored, key=lambda one: one.score)
    for one in scored:
        gain = 0.5 - one.predicted_widths[0]
        assert one.score == pytest.approx(np.exp(-0.25 * one.duration) * gain)
    joint = len(commit.chosen.path) - 1
    assert plan.nodes["position"][joint - 1 :] == pytest.approx(
        commit.backup_path[joint:], abs=1e-3
    )
    assert "informative for" in str(commit)
    assert "outscored" in str(commit)


def test_curiosity_and_the_floor_excite_the_regressor():
    def gramian(**options):
        keywords = {"constraints": "none", "max_candidates": 1} | options
        (candidate,) = first_commit(scenario={"random_obstacles": 0}, **keywords)[0].candidates
        speeds = np.linalg.norm(np.diff(candidate.path, axis=0), axis=1) / 0.05
        return 0.05 * (speeds**4).sum()

    plain = gramian(curiosity=0)
    assert gramian(curiosity=1) > 2 * plain
    assert gramian(curiosity=0, excitation=3 * plain) == pytest.approx(3 * plain, rel=0.1)


@pytest.mark.slow
def test_constraints_in_the_optimisation_save_candidates_that_the_corridor_rejects():
    verdicts = {
        kind: [
            c.verdict for c in first_commit(DRAG_ENVIRONMENTS[1], constraints=kind)[0].candidates
        ]
        for kind in ("limits", "all")
    }
    assert "chosen" in verdicts["all"]
    assert verdicts["all"].count("unsafe: clearance") < verdicts["limits"].count(
        "unsafe: clearance"
    )


@pytest.mark.slow
def test_a_tight_budget_falls_back_to_the_shortest_conservative_candidate():
    commit, _ = first_commit(DRAG_ENVIRONMENTS[1], constraints="all", budget_ratio=1.0)
    for one in commit.candidates:
        assert one.extra_cost is None or (one.verdict == "over budget") == (one.extra_cost > 0)
    assert any(one.verdict == "over budget" for one in commit.candidates)
    commit, _ = first_commit(excitation=1e6)
    assert (commit.chosen, commit.duration) == (None, 2)


@pytest.mark.slow
def test_a_budget_below_the_first_backup_is_refused_with_its_cost():
    cost = first_commit(max_candidates=0)[0].backup_cost
    with pytest.raises(InputError, match=f"below the cost of the first backup, {cost:.2f}"):
        first_commit(budget=cost - 0.01)
    assert first_commit(budget=cost, max_candidates=0)[0].budget_left == 0


@pytest.mark.slow
def test_a_reset_at_the_same_place_is_a_new_episode_even_if_nobody_says_so():
    env = shieldgym.make(
        ROOM, scenario={"base": "paper", "drag": None, "start_velocity": [2, 0, 0]}
    )
    agent = shieldgym.make_agent("adaptive-tube-mpc", env)
    for seed in range(10):
        observation, _ = env.reset(seed=seed)
        for _ in range(2):
            observation = env.step(agent.predict(observation)[0])[0]
            ((low, high),) = agent.parameter_bounds()
            assert low <= env.unwrapped.true_parameters[0] <= high
        assert agent.flights[0].steps == 2


@pytest.mark.slow
@pytest.mark.parametrize("agent_name", ["adaptive-tube-mpc", AGENT])
def test_drag_outside_the_prior_is_warned_of(agent_name):
    env = shieldgym.make(ROOM, scenario={"base": "paper", "drag": [0.9]})
    agent = shieldgym.make_agent(agent_name, env)
    with pytest.warns(UncertifiedWarning, match="contradict"):
        list(fly(env, agent, seed=0, steps=30))
    assert 0 < agent.uncertified_steps < 30


@pytest.mark.parametrize("answer", [(np.nan, False), (np.nan, True), (6.0, True), (0.0, True)])
def test_after_bad_solves_the_last_commitment_flies_to_the_goal(answer, monkeypatch):
    def solve(program, *arguments):
        return Solution(np.full((program.shape.steps, 3), answer[0]), answer[1])

    env = shieldgym.make(ROOM, scenario="paper", disturbance="adversarial")
    agent = shieldgym.make_agent(AGENT, env, max_candidates=1)
    for info in fly(env, agent, seed=0):  # noqa: B007
        monkeypatch.setattr(Program, "solve", solve)
        assert min(audit_substeps(env)) >= 0
    first, *later = agent.commits()
    assert info["is_success"]
    assert later
    assert all(one.backup.startswith("kept") for one in later)
    assert later[-1].planned_cost == pytest.approx(first.planned_cost)
    unplanned = fly(env, shieldgym.make_agent("naive", env), seed=0)
    assert any(min(audit_substeps(env)) < 0 for _ in unplanned)


@pytest.mark.slow
def test_each_episode_of_a_batch_starts_from_the_prior_with_its_own_budget():
    envs = shieldgym.make_vec(ROOM, 2, "gatekeeper", scenario={"base": "paper", "drag": None})
    agent, arrivals = shieldgym.make_agent(AGENT, envs, max_candidates=1), 0
    observations, _ = envs.reset(seed=0)
    for _ in range(150):
        actions = agent.predict(observations)[0]
        for i, (truth,) in enumerate(envs.unwrapped.true_parameters):
            ((low, high),) = agent.parameter_bounds(i)
            assert low <= truth <= high
        observations, _, terminated, _, info = envs.step(actions)
        arrivals += terminated.sum()
        assert not info["intervened"].any()
    assert arrivals == 2
    assert [agent.commits(i)[0].widths[0] for i in range(2)] == [0.5, 0.5]


@pytest.mark.slow
def test_passive_learning_saves_cost_and_weighted_exploration_learns_more():
    robust, passive, active = (
        dual_gatekeeper.fly(DRAG_ENVIRONMENTS[1], name, {}, seed=0)
        for name in ("tube-mpc", "adaptive-tube-mpc", "weighted-dual-mpc")
    )
    assert all(run.success and not run.violations for run in (robust, passive, active))
    assert passive.cost < 0.9 * robust.cost
    widths = [np.ptp(run.bounds[-1, 1]) for run in (robust, passive, active)]
    assert 0.8 == widths[0] > widths[1] > widths[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "limit"}, "none, limits, all"),
        ({"commit_period": 0}, "commit_period must be 0.25 to 20 s"),
        ({"budget": "high"}, "budget must be a finite number"),
        ({"budget_ratio": 0.99}, "budget_ratio must be at least 1"),
        ({"curiosity": -1}, "at least 0"),
        ({"score": "price"}, "cost, width"),
        ({"shrinkage": 1}, "shrinkage must be above 0 and below 1, or None"),
        ({"refresh_every": 0}, "refresh_every must be a whole number of at least 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        first_commit(**options)


@pytest.mark.slow
def test_reproduce_prints_the_table_and_draws_the_figures(tmp_path, capsys):
    assert main(["reproduce", "dual-gatekeeper", "--quick", "--out", str(tmp_path)]) == 0
    assert "82.5" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "table1.csv").read_text().splitlines()))
    assert len(rows) == 8
    assert list(rows[0])[:5] == ["case", "method", "seed", "cost", "planned"]
    assert all(float(row["planned"] or 0) <= 110 and row["violations"] == "0" for row in rows)
    for name in ("figure2.png", "figure3.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
