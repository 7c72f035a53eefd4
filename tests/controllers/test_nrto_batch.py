"""`solve_many` on the CPU: its results, its helper processes, and the planners that use it."""

import dataclasses
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import casadi as ca
import numpy as np
import psutil
import pytest
from joblib.externals import loky
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.controllers import nrto
from shieldgym.controllers.nrto import helpers, planner
from shieldgym.errors import InputError, UncertifiedStartError
from tests.support.nrto_reference import swing_problem, unicycle_problem


@pytest.fixture
def helper(monkeypatch):
    """An idle helper that has started, and the only one that a batch may have."""
    with helpers.Crew() as crew:
        (one,) = crew.hire(1, ahead=helpers.START_SECONDS)
        one.send(nrto.solve, swing_problem(1.0), "nrto-le")
        one.receive()
    monkeypatch.setattr(helpers, "START_SECONDS", np.inf)
    return one


@pytest.fixture
def batches(monkeypatch):
    """The size and the `jobs` of each batch that planners solve, starting with no plans."""
    calls = []

    def record(problems, *arguments, **options):
        calls.append((len(problems), options["jobs"]))
        return nrto.solve_many(problems, *arguments, **options | {"jobs": 1})

    monkeypatch.setattr(planner, "solve_many", record)
    monkeypatch.setattr(planner, "_plans", type(planner._plans)())
    return calls


def slow_process_id(item):
    time.sleep(0.05)
    return os.getpid()


def only_at_home(home):
    """End any other process, as a crash would."""
    return slow_process_id(home) if os.getpid() == home else os._exit(1)


def interrupt_at_home(home):
    time.sleep(0.2 if os.getpid() == home else 60)
    raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nrto", "nrto-le", "nominal"])
def test_each_policy_is_the_one_that_solve_gives_whoever_solved_it(helper, monkeypatch, method):
    problems = [
        unicycle_problem(),
        swing_problem(50.0),
        unicycle_problem(10, 2),
        swing_problem(1.0),
    ]
    guesses, received, receive = [[1.3, 0.0], None] * 2, [], helper.receive
    monkeypatch.setattr(helper, "receive", lambda: received.append(receive()) or received[-1])
    policies = nrto.solve_many(iter(problems), method, guesses=guesses, jobs=2)
    assert [one.status for one in policies] == ["converged", "infeasible", "converged", "converged"]
    assert 0 < len(received) < len(problems)
    for policy, problem, guess in zip(policies, problems, guesses, strict=True):
        alone = nrto.solve(problem, method, guess=guess)
        assert (policy.iterations, policy.robust) == (alone.iterations, alone.robust)
        for name in ("inputs", "gains", "margins", "cost"):
            assert_allclose(getattr(policy, name), getattr(alone, name), rtol=1e-7, atol=1e-7)


def test_the_settings_reach_every_problem():
    problems = [swing_problem(1.0), swing_problem(0.5)]
    options = {"solver": "full-admm", "max_iterations": 2, "tolerance": 1e-9, "steering": 0.1}
    policies = nrto.solve_many(problems, "nrto-le", jobs=1, **options)
    expected = [nrto.solve(problem, "nrto-le", **options) for problem in problems]
    assert_equal([vars(one) for one in policies], [vars(one) for one in expected])
    assert nrto.solve_many([]) == []


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        (swing_problem(1.0), {}, "problems has the type RobustProblem.*For one problem, use solve"),
        ([swing_problem(1.0), "x"], {}, r"problems\[1\]: problem must be a RobustProblem"),
        ([swing_problem(1.0)] * 2, {"guesses": [None]}, "each of the 2 problems, and holds 1"),
        ([swing_problem(1.0)] * 2, {"guesses": [None, [1, 2]]}, r"problems\[1\]: guess must have"),
        ([swing_problem(1.0)], {"guesses": 0.0}, "guesses has the type float"),
        ([], {"jobs": 0}, "jobs must be"),
        ([], {"method": "le"}, "nrto, nrto-le, nominal"),
        ([], {"device": "gpu"}, "cpu, cuda"),
    ],
)
def test_a_bad_batch_is_refused_with_the_cause(problems, options, message):
    with pytest.raises(InputError, match=message):
        nrto.solve_many(problems, **options)


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 1, 2])
def test_an_error_names_its_problem_wherever_that_ran(helper, place):
    problems = [swing_problem(np.inf if k == place else 1.0) for k in range(3)]
    with pytest.raises(InputError, match=rf"problems\[{place}\]: .*NaN or infinite"):
        nrto.solve_many(problems, jobs=2)


class Gain(ca.Callback):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain
        self.construct("gain", {"enable_fd": True})

    def eval(self, arguments):
        return [self.gain * arguments[0]]


@pytest.mark.slow
def test_problems_that_cannot_be_sent_are_solved_here_and_not_confused(helper):
    gains, reach = (
        [Gain(1.0), Gain(2.0), Gain(4.0)],
        nrto.Constraint("reach", lambda x: 1 - x, [-1]),
    )
    ellipsoid = nrto.Ellipsoid.of_scales([1e-6], 1, 1.0)
    problems = [
        nrto.RobustProblem(lambda x, u, g=g: x + g(u), [0.0], 1, ellipsoid, ([-9], [9]), [reach])
        for g in gains
    ]
    inputs = [policy.inputs.item() for policy in nrto.solve_many(problems, jobs=2)]
    assert_allclose(inputs, [1, 0.5, 0.25], rtol=2e-3)


@pytest.mark.slow
def test_a_helper_serves_batch_after_batch_within_the_limit_of_jobs(helper):
    for _ in range(2):
        assert set(helpers.share(slow_process_id, range(6), 2)) == {os.getpid(), helper.process.pid}
    assert set(helpers.share(slow_process_id, range(3), 1)) == {os.getpid()}


@pytest.mark.slow
def test_the_death_of_a_helper_loses_nothing(helper):
    assert helpers.share(only_at_home, [os.getpid()] * 5, 2) == [os.getpid()] * 5
    helper.process.join(10)
    assert helper.process.exitcode == 1


@pytest.mark.slow
def test_an_interruption_stops_the_helpers(helper):
    with pytest.raises(KeyboardInterrupt):
        helpers.share(interrupt_at_home, [os.getpid()] * 4, 2)
    assert not helper.process.is_alive()


def test_a_short_batch_starts_no_process(monkeypatch):
    pool = helpers._Pool()
    monkeypatch.setattr(helpers, "_pool", lambda process: pool)
    monkeypatch.setattr(helpers, "START_SECONDS", 100.0)
    assert helpers.share(abs, [-1, -2, -3], 8) == [1, 2, 3]
    assert not pool.idle


class Absent:
    """Stands for a helper that never gets ready."""

    process = SimpleNamespace(is_alive=lambda: False)


def test_a_slow_first_call_starts_a_few_helpers_while_it_runs(monkeypatch):
    pool, started, first = helpers._Pool(), [], threading.Event()
    monkeypatch.setattr(helpers, "_pool", lambda process: pool)
    monkeypatch.setattr(helpers, "START_SECONDS", 0.2)
    monkeypatch.setattr(helpers, "Helper", lambda: started.append(first.set()) or Absent())
    assert all(helpers.share(first.wait, [30] * 300, 64)), "each call waits for the first helper"
    assert len(started) < 10, "the first call's time says nothing of the other 299"


SCRIPT = """
import os, sys, time
from shieldgym.controllers.nrto import helpers
print("ran", flush=True)
with helpers.Crew() as crew:
    (helper,) = crew.hire(1, ahead=60)
    helper.send(os.getpid)
    print(helper.receive(), flush=True)
{ending}
"""


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["", "os._exit(0)"], ids=["exit", "crash"])
def test_a_script_needs_no_main_guard_and_leaves_no_process(tmp_path, ending):
    (tmp_path / "script.py").write_text(SCRIPT.format(ending=ending))
    command = [sys.executable, tmp_path / "script.py"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=100)
    ran, process = result.stdout.split()
    assert (ran, result.stderr) == ("ran", "")
    for _ in range(100):
        try:
            if psutil.Process(int(process)).status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    pytest.fail("the helper outlived its parent")


@pytest.mark.slow
def test_the_default_is_every_core_except_inside_a_worker():
    assert helpers.default_jobs() == loky.cpu_count()
    with loky.ProcessPoolExecutor(1) as executor:
        assert executor.submit(helpers.default_jobs).result() == 1
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(helpers.default_jobs) == 1


@pytest.mark.slow
def test_a_vector_reset_tries_one_episode_and_then_plans_the_rest_together(batches):
    envs = shieldgym.make_vec("Unicycle-v0", 5, "nrto")
    assert envs.reset(seed=0)[1]["certified"].all()
    assert envs.reset(seed=10)[1]["certified"].all()
    assert [size for size, _ in batches] == [1, 4, 4]  # one layout came twice
    single = shieldgym.make("Unicycle-v0", "nrto")
    planner._plans.clear()
    single.reset(seed=13)
    assert_equal(single.planner.plan(0).policy.inputs, envs.planner.plan(3).policy.inputs)


@pytest.mark.slow
def test_a_refused_first_start_does_not_end_the_batching(batches):
    envs = shieldgym.make_vec("Unicycle-v0", 5, "nrto")
    start, refusals = envs.shield.start, ["refused"] * 2
    envs.shield.start = lambda *arguments: refusals.pop() if refusals else start(*arguments)
    assert envs.reset(seed=0)[1]["redrawn_starts"].tolist() == [1, 0, 0, 0, 0]
    assert [size for size, _ in batches] == [1, 1, 4]


@pytest.mark.slow
def test_a_hopeless_batch_is_refused_without_planning_all_of_it(batches):
    envs = shieldgym.make_vec("Unicycle-v0", 40, "nrto")
    envs.shield.start, envs.shield.first_draws = lambda *arguments: "refused", 2
    with pytest.raises(UncertifiedStartError):
        envs.reset(seed=0)
    assert envs.planner.solves == 2


@pytest.mark.slow
def test_an_agent_plans_a_batch_once_even_if_the_cache_is_smaller(batches, monkeypatch):
    monkeypatch.setattr(planner, "CACHED_PLANS", 2)
    envs = shieldgym.make_vec("Unicycle-v0", 4)
    agent, (observations, _) = shieldgym.make_agent("nrto-le", envs, jobs=3), envs.reset(seed=0)
    for step in range(3):
        actions, _ = agent.predict(observations, episode_start=np.full(4, step == 0))
        observations = envs.step(actions)[0]
    assert batches == [(4, 3)]
    assert len(planner._plans) == 2


@pytest.mark.slow
def test_only_the_episodes_that_failed_try_their_next_guess(batches, monkeypatch):
    envs = shieldgym.make_vec("Unicycle-v0", 3)
    envs.reset(seed=0)
    plans = planner.Planner(envs.unwrapped.problem, "nrto")
    first = dict(enumerate(plan.policy for plan in plans.plans(range(3))))
    failed = dataclasses.replace(first[1], status="infeasible")
    answers = iter([[first[0], failed, first[2]], [failed], [first[1]]])
    seen = []
    monkeypatch.setattr(
        planner, "solve_many", lambda *_, guesses, **x: seen.append(guesses) or next(answers)
    )
    planner._plans.clear()
    again = planner.Planner(envs.unwrapped.problem, "nrto").plans([0, 1, 2, 1])
    assert [plan.policy for plan in again] == [first[k] for k in (0, 1, 2, 1)]
    expected = plans.planning.guesses(again[1].problem, 1)[:3]
    assert_equal([seen[0][1], *seen[1], *seen[2]], expected)


@pytest.mark.parametrize(
    ("keywords", "jobs"),
    [({}, None), ({"num_threads": 1}, 1), ({"num_threads": 1, "shield_options": {"jobs": 3}}, 3)],
)
def test_the_shield_keeps_to_the_cores_that_it_is_given(batches, keywords, jobs):
    shieldgym.make_vec("Unicycle-v0", 1, "nrto", **keywords).reset(seed=0)
    assert batches == [(1, jobs)]
