"""Count violations behind `shield="nrto"`, audited by MuJoCo's geometry, and measure its freedom.

python benchmarks/course_robust_policy.py [soundness] [steering] [layouts]
"""

import sys
import time
from pathlib import Path

import numpy as np

import shieldgym
from shieldgym.controllers.nrto.planner import Planner

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support import audit_path, fly

ENVIRONMENTS, EPISODES, CONTROL_EPISODES = ("Unicycle-v0", "Quadcopter-v0"), 1000, 200


def soundness(name):
    """Half of the episodes have random disturbances, and half adversarial ones."""
    for agent_name in ("random", "reckless"):
        for shield, count in (("nrto", EPISODES), ("none", CONTROL_EPISODES)):
            rows = []
            for half, disturbance in enumerate(("random", "adversarial")):
                env = shieldgym.make(name, shield, disturbance=disturbance)
                options = {"seed": half} if agent_name == "random" else {}
                agent = shieldgym.make_agent(agent_name, env, **options)
                rows += [_episode(env, agent, seed) for seed in range(half, count, 2)]
            least, flagged, uncertified, arrived = np.array(rows).T
            print(
                f"  {agent_name:9}shield {shield}: {(least < 0).sum()} of {count} episodes collide "
                f"({flagged.sum():.0f} by the environment's count), {uncertified.sum():.0f} are "
                f"uncertified, {arrived.sum():.0f} arrive; least clearance {least.min():.4f} m",
                flush=True,
            )


def steering(name, count=100):
    """Run each episode under the policy alone and under an agent, with the same disturbance."""
    envs = shieldgym.make_vec(name, count, "nrto")
    place, horizon = envs.unwrapped.observation_layout["position"], envs.unwrapped.problem.horizon

    def paths(agent):
        observations, visited = envs.reset(seed=0)[0], []
        for _ in range(horizon):
            own = envs.shield.status["policy_action"]
            observations = envs.step(agent.predict(observations)[0] if agent else own)[0]
            visited.append(observations[:, place])
        return np.array(visited)

    alone = paths(None)
    for agent_name, options in {"random": {"seed": 0}, "reckless": {}}.items():
        start = time.perf_counter()
        steered = paths(shieldgym.make_agent(agent_name, envs, **options))
        each = (time.perf_counter() - start) / count / horizon
        least, median, most = np.percentile(
            np.linalg.norm(steered - alone, axis=2).max(axis=0), [0, 50, 100]
        )
        print(
            f"  {agent_name} moves the path by {median:.2f} m (median; {least:.2f} to {most:.2f}); "
            f"{each * 1e3:.2f} ms a step"
        )


def layouts(name):
    for obstacles in (0, 3, 5):
        base = shieldgym.make(name, scenario={"random_obstacles": obstacles}).unwrapped
        scenario, planner, rows = base.plant.scenario, Planner(base.problem, "nrto-le"), []
        for number in range(scenario.layouts):
            scenario.draw(number, base.problem, 0)
            start = time.perf_counter()
            rows.append((planner.plan(0).policy.robust, time.perf_counter() - start))
        robust, seconds = np.array(rows).T
        print(
            f"  {obstacles} obstacles: {robust.sum():.0f} of {len(rows)} layouts have a robust "
            f"plan, in {np.median(seconds):.2f} s (median) and at most {seconds.max():.2f}",
            flush=True,
        )


def _episode(env, agent, seed):
    steps = [(audit_path(env), info) for info in fly(env, agent, seed)]
    return (
        min(clearance for clearance, _ in steps),
        any(info["cost"] for _, info in steps),
        not all(info.get("certified", True) for _, info in steps),
        steps[-1][1]["is_success"],
    )


if __name__ == "__main__":
    parts = {"layouts": layouts, "soundness": soundness, "steering": steering}
    for environment in ENVIRONMENTS:
        print(environment, flush=True)
        for part in sys.argv[1:] or parts:
            parts[part](environment)
