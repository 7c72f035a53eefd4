"""Measure the gatekeeper on the unicycle and the quadcopter.

python benchmarks/course.py [arrivals] [unicycle] [quadcopter] [speed]
"""

import itertools
import sys
import time

import numpy as np
from campaign import Campaign, Totals
from system import SEED, run

import shieldgym

BATCH, STEPS = 200, 30 * 28


class Auditor:
    """Finds the least clearance at any substep from the true places."""

    def __init__(self, envs):
        self._plant = envs.unwrapped.plant

    def before_step(self):
        """The obstacles stay until the next reset."""

    def reserves(self):
        problem = self._plant.problem
        places, balls = self._plant.paths[:, :, None, : problem.axes], problem.obstacles[:, None]
        gaps = np.linalg.norm(places - balls[..., :-1], axis=3) - balls[..., -1]
        sides = np.minimum(places, problem.room - places).min(axis=(1, 2, 3))
        return np.minimum(gaps.min(axis=(1, 2)), sides) - problem.vehicle.radius


def soundness(name):
    campaign, totals, new = (
        Campaign(name, Auditor, BATCH, STEPS),
        Totals("intervened"),
        {"layouts": None},
    )
    cases = itertools.product(("random", "naive", "reckless"), ("random", "adversarial"))
    began = time.process_time()
    for k, (agent, disturbance) in enumerate(cases):
        keywords = {"scenario": new, "disturbance": disturbance}
        totals.add_all(campaign.run(agent, "gatekeeper", 10**4 * k, **keywords))
    each = 1e3 * (time.process_time() - began) / totals.counts["steps"]
    print(f"{name}: {totals} m; {each:.2f} ms a step")
    print(f"unshielded, reckless violates in {campaign.control(SEED, scenario=new)}")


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
    parts = {"arrivals": arrivals, "speed": speed}
    parts |= {x.lower(): lambda x=x: soundness(f"{x}-v0") for x in ("Unicycle", "Quadcopter")}
    for part in sys.argv[1:] or parts:
        parts[part]()
