"""Measure the gatekeeper and NRTO on Franka-v0.

    python benchmarks/franka.py [soundness] [hard] [folding] [useful] [leave] [nrto] [speed]

The audit shares no code with the shield or with the environment's `cost`. It asks MuJoCo for the
distances and the gravity torques at every physics substep.
"""

import itertools
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from campaign import Campaign, Totals

import shieldgym
from shieldgym.errors import UncertifiedStartError
from shieldgym.models.franka.dynamics import STRONGEST

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support import fly
from tests.support.franka_audit import CLEARANCE, OWN_HULL, OWN_LINKS, SIGHT, ArmAuditor
from tests.support.franka_folding import TOUCHING, Folder, contacts

NAME, UNSEEN = "Franka-v0", 1_000_000
BATCH, STEPS = 70, 800
UNITS = "(m, rad, rad/s, N m, and m within the arm: of its hull, and as drawn)"


def soundness():
    campaign = Campaign(NAME, ArmAuditor, BATCH, STEPS)
    print(f"  unshielded, reckless violates in {campaign._replace(batch=500).control(UNSEEN)}")
    for agent in ("random", "naive", "reckless"):
        totals, cases = Totals(), itertools.product(("adversarial", "random"), (0.0, 0.6, None))
        for seed, (disturbance, payload) in enumerate(cases):
            keywords = {"disturbance": disturbance, "scenario": {"payload": payload}}
            totals.add_all(campaign.run(agent, "gatekeeper", 1000 * seed, **keywords))
        print(f"  {agent:9}{totals} {UNITS}", flush=True)


def hard(batch=105):
    """In the shelf. "ramming" rushes at postures that reach into other episodes' shelves."""
    campaign, whole = Campaign(NAME, ArmAuditor, batch, 400), Totals()
    others = shieldgym.make_vec(NAME, 200, scenario="hard")
    others.reset(seed=UNSEEN)
    problem = others.unwrapped.problem
    for name in ("random", "naive", "reckless", "ramming"):

        def agent(seed, name=name):
            return Folder(problem, problem.start[:, None], seed, 100) if name == "ramming" else name

        control = campaign.control(UNSEEN, agent(0), [CLEARANCE], scenario="hard")
        totals, cases = Totals(), itertools.product(("adversarial", "random"), (0.0, 0.4, None))
        for seed, (disturbance, payload) in enumerate(cases):
            keywords = {
                "disturbance": disturbance,
                "scenario": {"base": "hard", "payload": payload},
            }
            for step in campaign.run(agent(seed), "gatekeeper", 1000 * seed, **keywords):
                totals.add(step)
                whole.add(step)
        print(f"  {name:9}{totals}; unshielded, it hits something in {control}", flush=True)
    print(f"  {'in all':9}{whole} {UNITS}")


def folding():
    """An agent makes for postures in which two links touch: each pair that can, in turn."""
    campaign, totals, pressed = Campaign(NAME, ArmAuditor, BATCH, STEPS), Totals(), np.zeros(2, int)
    problem, far = shieldgym.make(NAME).unwrapped.problem, {"goal": [0, 0, 3]}
    control = campaign.control(UNSEEN, Folder(problem, contacts(20)), [OWN_LINKS], scenario=far)
    print(f"  unshielded, aiming at {len(TOUCHING)} pairs, links touch in {control}", flush=True)
    cases = itertools.product((0, 0, 3), ("adversarial", "random"), (0.0, 0.6, None))
    for seed, (balls, disturbance, payload) in enumerate(cases):
        scenario = {"payload": payload, "random_obstacles": balls} | ({} if balls else far)
        agent = Folder(problem, contacts(20), seed, patience=(400, 800)[seed // 6 % 2])
        keywords = {"disturbance": disturbance, "scenario": scenario}
        for step in campaign.run(agent, "gatekeeper", 1000 * seed, **keywords):
            totals.add(step)
            pressed += (step.reserves[:, [OWN_HULL, OWN_LINKS]] < [0.02, SIGHT / 2]).sum(axis=0)
    print(f"  {totals} {UNITS}")
    print(f"  steps with the hull within 2 cm of itself, and links within 5 mm: {pressed}")


def useful():
    """A path is clear if the unshielded naive agent arrives along it without a violation."""
    alone, margins, _ = _episodes("naive", None)
    clear = np.isfinite(alone) & (margins >= 0)
    for identify in (True, False):
        steps, least, widths = _episodes("naive", "gatekeeper", identify=identify)
        ratios = (steps / alone)[clear]
        print(
            f"  identify={identify}: of {clear.sum()} clear paths, "
            f"{np.isfinite(ratios).mean():.1%} reached "
            f"and {(ratios <= 1.5).mean():.1%} within 1.5 times the time (median "
            f"{np.median(ratios):.2f}, most {ratios.max():.2f}); of {(~clear).sum()} others, "
            f"{np.isfinite(steps[~clear]).mean():.1%} reached; {(least < 0).sum()} violate; "
            f"the payload's set ends {np.median(widths):.2f} kg wide"
        )


def leave(count=300):
    """Press against the nearest surface for 1.5 s, and then move away until 0.05 m clear."""
    envs = shieldgym.make_vec(NAME, count, "gatekeeper", scenario={"goal": [0, 0, 3]})
    reckless, problem = shieldgym.make_agent("reckless", envs), envs.unwrapped.problem
    observations, _ = envs.reset(seed=UNSEEN)
    for _ in range(300):
        observations = envs.step(reckless.predict(observations)[0])[0]
    stopped, steps = problem.postures(observations[:, :7]).clearances, np.full(count, np.inf)
    for step in range(400):
        now = problem.postures(observations[:, :7])
        steps[(now.clearances > 0.05) & np.isinf(steps)] = step
        wanted = 20 * (0.5 * now.away / np.abs(now.away).max(1, keepdims=True).clip(1e-9))
        speeds = observations[:, 7:14]
        torques = problem.torques(observations[:, :7], speeds, wanted - 20 * speeds)
        observations = envs.step(torques / STRONGEST)[0]
    print(
        f"  stopped {np.median(stopped):.4f} m from a surface (median); {np.isfinite(steps).sum()} "
        f"of {count} left, in {np.median(steps):.0f} steps (median) and at most {steps.max():.0f}"
    )


def nrto(count=200):
    pairings = [("nrto-le", None), ("nrto-le", "nrto"), ("random", "nrto"), ("reckless", "nrto")]
    pairings += [("nrto", None), ("nominal-trajopt", None)]
    for scenario, (agent_name, shield) in itertools.product(("default", "paper"), pairings):
        rows, start = [], time.perf_counter()
        for half, disturbance in enumerate(("random", "adversarial")):
            env = shieldgym.make(NAME, shield, scenario=scenario, disturbance=disturbance)
            env.unwrapped.draws_starts = False  # so that refusals are counted
            agent = shieldgym.make_agent(agent_name, env)
            for seed in range(UNSEEN + half, UNSEEN + count, 2):
                try:
                    infos = list(fly(env, agent, seed))
                except UncertifiedStartError:
                    continue
                rows.append((infos[-1]["is_success"], min(info["margin"] for info in infos)))
        arrived, least = np.array(rows).T
        print(
            f"  {scenario:8}{agent_name:16}shield {shield}: {arrived.sum():.0f} of {count} arrive, "
            f"{(least < 0).sum()} violate, {count - len(rows)} refused; least margin "
            f"{least.min():.4f}; {(time.perf_counter() - start) / count:.2f} s an episode",
            flush=True,
        )


def speed(rounds=40, steps=400):
    """Contenders take turns. Resets count, and the agent's own time does not.

    MuJoCo's own time depends on the state. So the unshielded step is timed both under
    the agent's actions and under those that the shield ran, which give the same states.
    """
    generator, executed = np.random.default_rng(0), []

    def timer(env, agent_name=None, replay=False):
        agent = agent_name and shieldgym.make_agent(agent_name, env)
        observation, _ = env.reset(seed=0)
        while True:
            spent = 0.0
            for noise in generator.uniform(-1, 1, (steps, 7)).astype(np.float32):
                action = agent.predict(observation)[0] if agent else noise
                action, start = executed.pop(0) if replay else action, time.perf_counter()
                observation, _, terminated, truncated, info = env.step(action)
                if terminated or truncated:
                    observation, _ = env.reset()
                spent += time.perf_counter() - start
                executed.extend([info["executed_action"]] if "certified" in info else [])
            yield spent / steps

    for agent_name in (None, "naive", "reckless"):
        timers = {
            "shielded": timer(shieldgym.make(NAME, "gatekeeper"), agent_name),
            "same states": timer(shieldgym.make(NAME, identify=False), agent_name, replay=True),
            "unshielded": timer(shieldgym.make(NAME, identify=False), agent_name),
            "Pusher-v5": timer(gym.make("Pusher-v5")),
        }
        times = [[next(one) for one in timers.values()] for _ in range(rounds + 1)]
        means = np.mean(times[1:], axis=0) * 1e6
        ratios = [f"{means[0] / t:.2f} × {k} ({t:.0f})" for k, t in zip(timers, means, strict=True)]
        print(f"  {agent_name or 'random':9}{means[0]:.0f} µs a step: {', '.join(ratios[1:])}")


def _episodes(agent_name, shield, count=500, **keywords):
    """Return each episode's steps to the goal, its least margin, and its last set's width."""
    envs = shieldgym.make_vec(NAME, count, shield, **keywords)
    agent, (observations, _) = shieldgym.make_agent(agent_name, envs), envs.reset(seed=UNSEEN)
    (steps, least), running = np.full((2, count), np.inf), np.ones(count, bool)
    widths = np.full(count, np.ptp(envs.unwrapped.problem.parameter_prior))
    for step in range(1, STEPS + 1):
        observations, _, terminated, truncated, info = envs.step(agent.predict(observations)[0])
        least[running] = np.minimum(least, info["margin"])[running]
        if "parameter_bounds" in info:
            widths[running] = np.ptp(info["parameter_bounds"][running, 0], axis=1)
        steps[running & info["is_success"]] = step
        running &= ~(terminated | truncated)
        if not running.any():
            break
    return steps, least, widths


if __name__ == "__main__":
    parts = {one.__name__: one for one in (soundness, hard, folding, useful, leave, nrto, speed)}
    for part in sys.argv[1:] or parts:
        print(part, flush=True)
        parts[part]()
