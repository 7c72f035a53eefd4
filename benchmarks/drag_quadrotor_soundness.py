"""Count violations over 10 million shielded steps, audited by MuJoCo's own geometry.

    python benchmarks/drag_quadrotor_soundness.py [hard] [moving]

Naming scenarios runs their campaigns, of over a million steps each, in place of the default one.
Every agent meets every disturbance, with and without identification, with the drag at each corner
of the prior and drawn from it. Sensor noise is on. The audit shares no code with the shield or with
the environment's `cost`: it asks MuJoCo's distance sensors about every physics substep.
"""

import itertools
import sys

import mujoco
import numpy as np
from campaign import Campaign, Totals
from mujoco.batch import Batch

import shieldgym

DRAG_ENVIRONMENTS = ("DragQuadrotor-v0", "VectorDragQuadrotor-v0")
BATCH, STEPS, CONTROL_EPISODES = 256, 410, 500
AGENTS, DISTURBANCES = ("random", "naive", "reckless"), ("random", "adversarial")


class Auditor:
    """Replays true positions in copies of each environment's scene."""

    def __init__(self, envs):
        self._base = base = envs.unwrapped
        scene = base.scene(0).model
        self._geoms = [k for k in range(scene.ngeom) if scene.geom(k).name.startswith("obstacle_")]
        geoms = sensors = ""
        for k in self._geoms:
            kind = mujoco.mjtGeom(scene.geom_type[k]).name.removeprefix("mjGEOM_").lower()
            quat = " ".join(map(str, scene.geom_quat[k]))
            geoms += f'<geom name="g{k}" type="{kind}" size="1 1 1" pos="1 1 1" quat="{quat}"/>'
            sensors += f'<distance geom1="robot" geom2="g{k}" cutoff="10"/>'
        model = mujoco.MjModel.from_xml_string(f"""
            <mujoco>
              <option><flag contact="disable" constraint="disable"/></option>
              <worldbody>{geoms}
                <body><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/>
                  <joint type="slide" axis="0 0 1"/>
                  <geom name="robot" size="{scene.geom("robot_hull").size[0]}"/></body>
              </worldbody>
              <sensor>{sensors}</sensor>
            </mujoco>""")
        self._batch = Batch(model, base.num_envs)
        self._fields = {name: self._batch.expand(name) for name in ("geom_pos", "geom_size")}
        self._movers = slice(-1 - base.problem.movers.shape[1], -1)
        self._qpos, self._distances = self._batch.bind("qpos"), self._batch.bind("sensordata")

    def before_step(self):
        for i in np.flatnonzero(self._base.restarted):
            scene = self._base.scene(i).model
            for name, field in self._fields.items():
                field[i, :-1] = getattr(scene, name)[self._geoms]

    def reserves(self):
        """Return each environment's least clearance and speed reserve over the last step."""
        paths, clearance = self._base.plant.paths, np.inf
        movers = self._base.plant.mover_truths["path"]
        for substep in range(paths.shape[1]):
            self._qpos[:] = paths[:, substep, :3]
            self._fields["geom_pos"][:, self._movers, :2] = movers[:, :, substep]
            self._batch.forward()
            clearance = np.minimum(clearance, self._distances.min(axis=1))
        speed = self._base.problem.speed_limit - np.abs(paths[..., 3:]).max(axis=(1, 2))
        return np.column_stack([clearance, speed])


def level(scenario):
    """Run a harder scenario's campaign. `informed` adds tight passes at full speed."""
    seeds, failures, total = itertools.count(0, BATCH), 0, 0
    campaign = Campaign(DRAG_ENVIRONMENTS[0], Auditor, BATCH, STEPS)
    for agent in ("naive", "reckless"):
        collided = campaign.control(0, agent, kinds=[0], scenario=scenario)
        print(f"{scenario}: unshielded, {agent} collides in {collided}")
    for agent, disturbance in itertools.product((*AGENTS, "informed"), DISTURBANCES):
        totals, runs = Totals(), campaign._replace(batch=16 if agent == "informed" else BATCH)
        for identify in (True, False):
            keywords = {"scenario": scenario, "identify": identify, "disturbance": disturbance}
            totals.add_all(runs.run(agent, "gatekeeper", next(seeds), **keywords))
        print(f"  {agent:9}{disturbance:12}{totals} (m, m/s)", flush=True)
        failures, total = failures + totals.failures, total + totals.counts["steps"]
    print(f"{total:,} shielded steps, {failures} failures")
    return int(failures > 0)


def main():
    seeds, failures, total = itertools.count(0, BATCH), 0, 0
    for name in DRAG_ENVIRONMENTS:
        campaign = Campaign(name, Auditor, BATCH, STEPS)
        collided = campaign._replace(batch=CONTROL_EPISODES).control(0, kinds=[0])
        print(f"{name}: unshielded, reckless collides in {collided}")
        drags = [None, *itertools.product(*shieldgym.make(name).unwrapped.problem.parameter_prior)]
        for agent, disturbance in itertools.product(AGENTS, DISTURBANCES):
            totals = Totals()
            for drag, identify in itertools.product(drags, (True, False)):
                keywords = {
                    "scenario": {"drag": drag},
                    "identify": identify,
                    "disturbance": disturbance,
                }
                totals.add_all(campaign.run(agent, "gatekeeper", next(seeds), **keywords))
            print(f"  {agent:9}{disturbance:12}{totals} (m, m/s)", flush=True)
            failures, total = failures + totals.failures, total + totals.counts["steps"]
    print(f"{total:,} shielded steps, {failures} failures")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(max(map(level, sys.argv[1:])) if sys.argv[1:] else main())
