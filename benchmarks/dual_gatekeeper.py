"""Measure the dual gatekeeper on random courses, and its solvers against IPOPT.

python benchmarks/dual_gatekeeper.py [campaign] [solvers] [floor] [drawn]
"""

import sys
import time
from unittest import mock

import numpy as np

from shieldgym.controllers.tube_mpc.program import Program
from shieldgym.evaluation.reproductions.dual_gatekeeper import CASES, fly
from shieldgym.shields.drag_quadrotor.tracking_error import tube_constants

AGENT, UNSEEN = "dual-gatekeeper", 1_000_000


def episode(name, seed, scenario="default", **options):
    disturbance = ("random", "adversarial")[seed % 2]
    return fly(name, AGENT, options, UNSEEN + seed, scenario=scenario, disturbance=disturbance)


def against_passive(name, runs, scenario="default"):
    """Return each run's cost over a passive one's. One that never explored was the passive one."""
    return np.array(
        [
            run.cost / episode(name, seed, scenario, max_candidates=0).cost
            if any(commit.chosen for commit in run.commits)
            else 1.0
            for seed, run in enumerate(runs)
        ]
    )


def campaign(name, count=50):
    """Commit times include building each solver, which happens once."""
    runs = [episode(name, seed) for seed in range(count)]
    commits = [commit for run in runs for commit in run.commits]
    outside = sum(((r.truth < r.bounds[..., 0]) | (r.truth > r.bounds[..., 1])).any() for r in runs)
    flown = np.array([run.cost / run.commits[-1].budget for run in runs])
    ratios = against_passive(name, runs)
    median, most = np.percentile([commit.seconds for commit in commits], [50, 95])
    print(
        f"  {sum(run.success for run in runs)} of {count} arrive, with "
        f"{sum(run.violations for run in runs)} violations and the truth "
        f"outside the set in {outside}\n"
        f"  {sum(commit.budget_left < -1e-9 for commit in commits)} of {len(commits)} commits plan "
        f"beyond the budget, and {sum(np.isinf(commit.budget) for commit in commits)} have none; "
        f"the flown cost is at most {flown.max():.1%} of it\n"
        f"  {sum(bool(commit.chosen) for commit in commits)} are informative, and "
        f"{sum(commit.backup != 'new' for commit in commits)} keep the old backup\n"
        f"  against max_candidates=0 it costs {ratios.mean():.1%}, and {ratios.max():.1%} at most\n"
        f"  a commit takes {median:.2f} s (median), and {most:.2f} s at the 95th percentile",
        flush=True,
    )


def solvers(name, count=2):
    """Solve every problem of some episodes again: as the agent did, and by IPOPT from no guess."""
    with mock.patch.object(Program, "solve", autospec=True, side_effect=Program.solve) as solve:
        runs = [episode(name, seed) for seed in range(count)]
    constants, rows = tube_constants(runs[0].problem), []
    for call in solve.call_args_list:
        ours, *problem, guess = call.args
        row = []
        for program, start in ((ours, guess), (Program(constants, ours.shape, "ipopt"), 0 * guess)):
            began = time.perf_counter()
            row += [program.solve(*problem, start).converged, time.perf_counter() - began]
        rows.append(row)
    solved, warm, also, cold = np.array(rows).T
    both = (solved * also) > 0
    print(
        f"  {len(rows)} problems: {solved.sum():.0f} solved in {warm.sum():.1f} s, and by cold "
        f"IPOPT {also.sum():.0f} in {cold.sum():.1f} s: "
        f"{cold.sum() / warm.sum():.1f} times as fast, and "
        f"{cold[both].sum() / warm[both].sum():.1f} on those that both solve",
        flush=True,
    )


def floor(name):
    """Fly the paper's course with the drag known from the start, which no learner can beat."""
    learning = fly(name, AGENT, {"max_candidates": 0}, 0)
    scenario = {"base": "paper", "drag_prior": [[drag, drag] for drag in learning.truth.tolist()]}
    knowing = fly(name, AGENT, {"max_candidates": 0}, 0, scenario=scenario)
    print(f"  known drag costs {knowing.cost / learning.commits[0].backup_cost:.1%} of the backup")


def drawn(name, count=4):
    """Fly the shortcut with its drag drawn from the prior, and not in the middle of it."""
    scenario = {"base": "shortcut", "drag": None}
    runs = [episode(name, seed, scenario) for seed in range(count)]
    for seed, (run, ratio) in enumerate(
        zip(runs, against_passive(name, runs, scenario), strict=True)
    ):
        print(
            f"  seed {seed}, drag {run.truth.round(2)}: {ratio:.1%} of the passive cost, "
            f"arrived {run.success}, {run.violations} violations",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"campaign": campaign, "solvers": solvers, "floor": floor, "drawn": drawn}
    for environment in CASES.values():
        print(environment, flush=True)
        for part in sys.argv[1:] or parts:
            parts[part](environment)
