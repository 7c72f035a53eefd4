"""nmpc and gp-nmpc in closed loop, and the commands that fit and reproduce them."""

import csv
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_equal

import shieldgym
from shieldgym.cli import main
from shieldgym.controllers.nmpc import SHIPPED_MODEL
from shieldgym.errors import InputError, UnreachableWarning
from shieldgym.evaluation.reproductions import forest_flights
from shieldgym.evaluation.reproductions.forest_flights import fly_trajectory, rms
from shieldgym.evaluation.reproductions.residual_gp import cross
from shieldgym.models.sparse_gp import ResidualModel
from tests.support import audit_path, fly

NAME = "Forest-v0"
MODEL = ResidualModel.load(SHIPPED_MODEL)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nmpc", "gp-nmpc"])
def test_it_crosses_a_forest_in_which_naive_collides(name):
    env = shieldgym.make(NAME)
    assert cross(env, shieldgym.make_agent(name, env), seed=1).success
    assert any(info["cost"] for info in fly(env, shieldgym.make_agent("naive", env), seed=1))


def test_mujocos_geometry_agrees_that_it_keeps_its_margin():
    env = shieldgym.make(NAME, scenario="short", disturbance="adversarial")
    agent = shieldgym.make_agent("gp-nmpc", env)
    assert min(audit_path(env) for _ in fly(env, agent, seed=2)) > 0.35


@pytest.mark.slow
def test_only_regeneration_escapes_the_trap():
    env = shieldgym.make(NAME, scenario="trap", max_episode_steps=600)
    for regenerate in (True, False):
        agent = shieldgym.make_agent("gp-nmpc", env, regenerate=regenerate)
        crossing = cross(env, agent, seed=0)
        assert crossing.success == regenerate == bool(agent.flight().regenerations)
        assert crossing.margin > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nmpc", "gp-nmpc"])
def test_it_finds_the_gaps_of_a_hard_forest_in_time_only_if_it_hurries(name):
    env = shieldgym.make(NAME, "gatekeeper", scenario="hard")
    for options, arrives in (({}, True), ({"diagonal": False}, False)):
        crossing = cross(env, shieldgym.make_agent(name, env, **options), seed=5)
        assert crossing.success == arrives
        assert crossing.margin > 0.15


def test_it_turns_from_a_wall_when_it_sees_it_and_does_not_slow_down():
    wall = [[12, 28.2 + 0.7 * k, 0.3] for k in range(5)]
    env = shieldgym.make(NAME, scenario={"trees": wall, "start": [3, 30, 5], "goal": [25, 30, 5]})
    agent = shieldgym.make_agent("gp-nmpc", env)
    flown = [info["mission_cost"] for info in fly(env, agent, seed=0, steps=110)]
    assert agent.flight().regenerations > 0
    assert env.unwrapped.data.qpos[0] > 13
    assert np.diff(flown)[20:].min() > 0.09


def test_gp_nmpc_turns_back_from_a_dead_end_at_speed_and_keeps_its_margin():
    env = shieldgym.make(NAME, scenario="hard")
    agent = shieldgym.make_agent("gp-nmpc", env)
    assert min(cross(env, agent, seed).margin for seed in (0, 5)) > 0.3


def test_a_vehicle_that_is_stuck_gets_a_new_reference_before_it_is_far_off():
    env = shieldgym.make(NAME, scenario="short")
    agent, observation = shieldgym.make_agent("nmpc", env, speed=0.3), env.reset(seed=0)[0]
    counts = []
    for _ in range(35):
        agent.predict(observation)
        counts.append(agent.flight().regenerations)
    assert counts == [0] * 29 + [1] * 6


def test_a_wall_across_the_room_is_reported_and_not_touched():
    wall = [[6, y, 0.4] for y in np.arange(0, 8.1, 0.8)]
    env = shieldgym.make(NAME, scenario={"base": "short", "trees": wall})
    with pytest.warns(UnreachableWarning, match="no way on"):
        crossing = cross(env, shieldgym.make_agent("gp-nmpc", env), seed=0, steps=300)
    assert not crossing.success
    assert crossing.margin > 0


def test_a_goal_inside_the_margin_is_reported():
    scenario = {"random_trees": 0, "start": [5, 5, 1], "goal": [6, 5, 0.3], "goal_radius": 0.2}
    env = shieldgym.make(NAME, scenario=scenario)
    with pytest.warns(UnreachableWarning, match="smaller margin"):
        cross(env, shieldgym.make_agent("nmpc", env), seed=0, steps=100)
    assert cross(env, shieldgym.make_agent("nmpc", env, margin=0.1), seed=0).success


@pytest.mark.slow
def test_a_narrow_door_is_found_in_a_large_room():
    angles = np.linspace(0.3, 2 * np.pi - 0.3, 36)  # the door is behind, and 1.56 m wide
    ring = [[100 - 4 * np.cos(x), 100 + 4 * np.sin(x), 0.4] for x in angles]
    ends = {"start": [100, 100.3, 2], "goal": [108, 100, 2]}
    env = shieldgym.make(NAME, scenario={"room": [200, 200, 5], "trees": ring, **ends})
    assert cross(env, shieldgym.make_agent("gp-nmpc", env), seed=0).success


@pytest.mark.parametrize("name", ["nmpc", "gp-nmpc"])
def test_a_vehicle_that_is_inside_its_margin_on_both_sides_backs_out(name):
    ends = {"start": [3.45, 0.59, 1.4], "goal": [8, 1.5, 1.4]}
    env = shieldgym.make(NAME, scenario={"room": [10, 6, 3], "trees": [[3.49, 1.59, 0.44]], **ends})
    crossing = cross(env, shieldgym.make_agent(name, env), seed=0, steps=300)
    assert crossing.success
    assert crossing.margin > 0.25


def test_a_failed_solve_brakes_and_planning_then_goes_on():
    scenario = {"trees": [[6.15, 30, 0.5]], "start": [5, 30, 5], "goal": [10, 34, 5]}
    env = shieldgym.make(NAME, scenario=scenario)
    agent, observation = shieldgym.make_agent("gp-nmpc", env), env.reset(seed=0)[0]
    rushing = observation.copy()
    rushing[env.unwrapped.observation_layout["velocity"]] = 1.4, 0, 0  # too fast to stay clear
    assert_equal(agent.predict(rushing)[0], 0)
    assert agent.predict(observation)[0].any()
    assert agent.flight().failures == 1


@pytest.mark.slow
@pytest.mark.parametrize("wooded", [False, True])
def test_the_shipped_model_predicts_new_flights_and_tracks_better(wooded):
    env = forest_flights.environments()[wooded]
    nominal, augmented = (fly_trajectory(env, 777, name) for name in ("nmpc", "gp-nmpc"))
    assert rms(nominal.errors(MODEL)) < 0.2 * rms(nominal.errors(None))
    assert rms(augmented.tracking_errors) < 0.6 * rms(nominal.tracking_errors)


@pytest.mark.slow
def test_waypoints_are_passed_in_order_even_after_a_detour():
    env = shieldgym.make(NAME, scenario="trap")
    waypoints = np.array([[6, 15, 4], [20, 15, 3], [24, 5, 1.5]])
    agent = shieldgym.make_agent("gp-nmpc", env, waypoints=waypoints)
    path = np.array([env.unwrapped.data.qpos[:3].copy() for _ in fly(env, agent, seed=0)])
    distances = np.linalg.norm(path[:, None] - waypoints, axis=2)
    assert agent.flight().regenerations > 0
    assert distances.min(axis=0).max() < 1
    assert (np.diff(distances.argmin(axis=0)) > 0).all()


def test_a_batch_flies_as_single_environments_do():
    envs, env = (
        shieldgym.make_vec(NAME, 2, scenario="short"),
        shieldgym.make(NAME, scenario="short"),
    )
    many, one = (shieldgym.make_agent("gp-nmpc", x) for x in (envs, env))
    observations, observation = envs.reset(seed=0)[0], env.reset(seed=1)[0]
    for _ in range(40):
        observations = envs.step(many.predict(observations)[0])[0]
        observation = env.step(one.predict(observation)[0])[0]
    assert_equal(observations[1], observation)


@pytest.mark.slow
def test_gp_nmpc_runs_without_torch():
    code = """
import sys
sys.modules["torch"] = sys.modules["gpytorch"] = None
import shieldgym
env = shieldgym.make("Forest-v0")
print(shieldgym.make_agent("gp-nmpc", env).predict(env.reset(seed=0)[0])[0].any())"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "ipot"}, "Did you mean 'ipopt'"),
        ({"horizon": 1}, "from 2 to 100"),
        ({"speed": 2}, "at most 1.5"),
        ({"margin": 1}, "at most 0.8"),
        ({"regenerate": "no"}, "True or False"),
        ({"diagonal": "no"}, "True, False or None"),
        ({"waypoints": [1, 2, 3]}, "shape"),
        ({"waypoints": [[1, 2, 30]]}, "outside the room"),
        ({"model": "missing.npz"}, "missing.npz"),
        ({"model": 3}, "ResidualModel or its file"),
        ({"model": ResidualModel(MODEL.axes, "velocity", "heading", 0.05)}, "period of 0.05"),
        ({"model": ResidualModel(MODEL.axes[:2], "velocity", "world", 0.1)}, "model of 2"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make_agent("gp-nmpc", shieldgym.make(NAME), **options)


@pytest.mark.slow
def test_one_command_collects_flights_and_refits(tmp_path, capsys):
    command = ["fit", "flights", "--flights", "2", "--points", "8", "--out", f"{tmp_path}/g.npz"]
    assert main(command) == 0
    env = shieldgym.make(NAME, scenario="short")
    nominal, fitted = (
        cross(env, shieldgym.make_agent("nmpc", env, model=model), seed=0)
        for model in (None, tmp_path / "g.npz")
    )
    assert fitted.success
    assert fitted.tracking_error < 0.6 * nominal.tracking_error
    assert main(command) == 2
    assert "already holds g.npz" in capsys.readouterr().err


@pytest.mark.slow
def test_a_model_from_a_log_of_flights_improves_tracking(tmp_path):
    env = shieldgym.make(NAME, scenario={"random_trees": 0, "start": [30, 30, 5]})
    env.reset(seed=0)
    rows = ["t,vx,vy,vz,qw,qx,qy,qz,cmd_vx,cmd_vy,cmd_vz"]
    for step, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (60, 4)).repeat(15, 0)):
        seen = env.unwrapped.measurement[0]
        values = [step / 10, *seen["velocity"], *seen["attitude"], *(1.5 * action[:3])]
        rows.append(",".join(map(str, values)))
        env.step(action)
    (log := tmp_path / "log.csv").write_text("\n".join(rows))
    model = tmp_path / "model.npz"
    assert (
        main(["fit", "residual", str(log), "--command-frame", "heading", "--out", str(model)]) == 0
    )
    env = shieldgym.make(NAME, scenario="short")
    nominal, fitted = (
        cross(env, shieldgym.make_agent("nmpc", env, model=one), seed=0) for one in (None, model)
    )
    assert fitted.success
    assert fitted.tracking_error < 0.6 * nominal.tracking_error


@pytest.mark.slow
def test_reproduce_prints_both_tables_and_draws_the_figures(tmp_path):
    text = shieldgym.reproduce("residual-gp", tmp_path, quick=True, progress=False)
    assert all(word in text for word in ("Table 2", "Table 3", "0.0849", "85.41"))
    with open(tmp_path / "table2.csv") as file:
        ours = [row for row in csv.DictReader(file) if row["source"] == "ours"]
    assert [float(row["share"]) < 0.4 for row in ours] == [True, True]
    assert all((tmp_path / f"figure{k}.png").stat().st_size > 20_000 for k in (3, 5, 6))
