"""Measure the gatekeeper on described systems: the two examples, the unicycle and the quadcopter.

python benchmarks/system.py [cart] [pendulum] [arrivals] [unicycle] [quadcopter] [speed]
"""

import itertools
import runpy
import sys
import time
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np

import shieldgym

EXAMPLES, EPISODES, SEED = Path(__file__).parents[1] / "examples", 100, 5000
BATCH, STEPS = 200, 30 * 28


def run(env, seed, policy=None, options=None):
    """Yield each step's observation and info. Without a policy, actions are random."""
    observation, ended = env.reset(seed=seed, options=options)[0], False
    env.action_space.seed(seed)
    while not ended:
        action = policy(observation) if policy else env.action_space.sample()
        observation, _, terminated, truncated, info = env.step(action)
        ended = terminated or truncated
        yield observation, info


def cart():
    system = runpy.run_path(str(EXAMPLES / "shield_your_own_env.py"))["SYSTEM"]
    policies = {"random": None, "balancing": lambda x: np.array([x @ [0.5, 9.0, 1.0, 1.2]])}
    for shield, name in [("none", "random"), *(("gatekeeper", name) for name in policies)]:
        env = shieldgym.wrap(gym.make("InvertedPendulum-v5"), system, shield)
        next(run(env, 0))  # compiles
        began = time.process_time()
        runs = [list(run(env, SEED + k, policies[name])) for k in range(EPISODES)]
        states, infos = zip(*itertools.chain(*runs), strict=True)
        lengths, (place, angle) = list(map(len, runs)), np.abs(states).max(axis=0)[:2]
        print(
            f"{name}, {shield}: {min(lengths)} to {max(lengths)} steps, median "
            f"{np.median(lengths):.0f}; cart within {place:.5f} m, pole {angle:.5f} rad; "
            f"{sum(x.get('intervened', 0) for x in infos)} overridden, "
            f"{sum(not x.get('certified', True) for x in infos)} uncertified; "
            f"{1e3 * (time.process_time() - began) / len(infos):.2f} ms a step"
        )


def pendulum():
    example = runpy.run_path(str(EXAMPLES / "identify_your_own_env.py"))
    for shield in ("none", "gatekeeper"):
        counts, widths = Counter(), []
        for k, gravity in enumerate(np.linspace(6, 14, EPISODES)):
            env = shieldgym.wrap(gym.make("Pendulum-v1", g=gravity), example["SYSTEM"], shield)
            angles = []
            for _, info in run(env, SEED + k, options=example["UPRIGHT"]):
                low, high = info["parameter_bounds"][0]
                angles.append(abs(env.unwrapped.state[0]))
                counts["steps with the truth outside the set"] += not low <= gravity <= high
                counts["overridden"] += info.get("intervened", 0)
            counts["steps"] += len(angles)
            counts["unsafe episodes"] += max(angles) > 0.3
            widths.append(high - low)
        print(shield, dict(counts), f"median width {np.median(widths):.2g}")


def audited(name, agent_name, shield, seed, steps, **keywords):
    """Yield each step's least clearance at any substep, from the true places, and its info."""
    envs = shieldgym.make_vec(name, BATCH, shield, **keywords)
    agent, plant = shieldgym.make_agent(agent_name, envs), envs.unwrapped.plant
    problem, observations = plant.problem, envs.reset(seed=seed)[0]
    for step in range(1, steps + 1):
        observations, *_, info = envs.step(agent.predict(observations)[0])
        places, balls = plant.paths[:, :, None, : problem.axes], problem.obstacles[:, None]
        gaps = np.linalg.norm(places - balls[..., :-1], axis=3) - balls[..., -1]
        sides = np.minimum(places, problem.room - places).min(axis=(1, 2, 3))
        yield np.minimum(gaps.min(axis=(1, 2)), sides) - problem.vehicle.radius, info
        if step % problem.horizon == 0:
            observations = envs.reset()[0]


def course(name):
    new, counts, least = {"layouts": None}, Counter(), np.inf
    cases = itertools.product(("random", "naive", "reckless"), ("random", "adversarial"))
    began = time.process_time()
    for k, (agent, disturbance) in enumerate(cases):
        keywords = {"scenario": new, "disturbance": disturbance}
        for clearances, info in audited(name, agent, "gatekeeper", 10**4 * k, STEPS, **keywords):
            counts["steps"] += BATCH
            counts["violations"] += np.count_nonzero(~(clearances >= 0) | (info["cost"] > 0))
            counts["uncertified"] += np.count_nonzero(~info["certified"])
            counts["overridden"] += np.count_nonzero(info["intervened"])
            least = min(least, clearances.min())
    each = 1e3 * (time.process_time() - began) / counts["steps"]
    print(
        name, {k: int(x) for k, x in counts.items()}, f"least {least:.3f} m, {each:.2f} ms a step"
    )

    free = [gaps for gaps, _ in audited(name, "reckless", None, SEED, 30, scenario=new)]
    print(f"unshielded, reckless violates in {(np.min(free, axis=0) < 0).sum()} of {BATCH}")


def arrivals():
    """A path is clear if `naive` arrives along it without a shield, and touches nothing."""
    for name in ("Unicycle-v0", "Quadcopter-v0"):
        height = [1.5] * (name == "Quadcopter-v0")
        lane = [[3.0, 2.1, *height, 0.35], [4.2, 3.9, *height, 0.35]]
        for label, obstacles in (("drawn obstacles", []), ("between two", lane)):
            scenario = {"obstacles": obstacles, "layouts": None}
            keywords = {"seed": SEED, "progress": False}
            runs = shieldgym.compare(
                name, "naive", ["none", "gatekeeper"], episodes=200, scenario=scenario, **keywords
            ).episodes
            clear = {x.seed for x in runs if x.shield == "none" and x.success and not x.violations}
            arrived = {x.seed for x in runs if x.shield == "gatekeeper" and x.success}
            print(
                f"{name}, {label}: naive arrives behind the shield on {len(arrived & clear)} of "
                f"{len(clear)} clear paths, and {len(arrived - clear)} of {200 - len(clear)} others"
            )


def speed():
    """Time single environments under random actions, in turns, with and without the gatekeeper."""
    for name in ("Unicycle-v0", "Quadcopter-v0"):
        envs, times = [shieldgym.make(name, shield) for shield in (None, "gatekeeper")], []
        for seed, env in itertools.product(range(41), envs):
            began = time.process_time()
            steps = len(list(run(env, SEED + seed)))
            times.append(1e3 * (time.process_time() - began) / steps)
        bare, shielded = np.reshape(times, (-1, 2))[1:].T
        print(
            f"{name}: {np.median(shielded):.2f} ms a step, {np.median(shielded / bare):.1f} times "
            "an unshielded one"
        )


if __name__ == "__main__":
    parts = {"cart": cart, "pendulum": pendulum, "arrivals": arrivals, "speed": speed}
    parts |= {x.lower(): lambda x=x: course(f"{x}-v0") for x in ("Unicycle", "Quadcopter")}
    for part in sys.argv[1:] or parts:
        parts[part]()
