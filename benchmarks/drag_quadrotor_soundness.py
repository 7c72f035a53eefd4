"""Count violations over 10 million shielded steps, audited by MuJoCo's own geometry.

    python benchmarks/drag_quadrotor_soundness.py

Every agent meets every disturbance, with and without identification, with the drag at each corner
of the prior and drawn from it. Sensor noise is on. The audit shares no code with the shield or with
the environment's `cost`: it asks MuJoCo's distance sensors about every physics substep.
"""

import itertools
import sys

import mujoco
import numpy as np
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
        self._qpos, self._distances = self._batch.bind("qpos"), self._batch.bind("sensordata")

    def load_new_episodes(self):
        for i in np.flatnonzero(self._base.restarted):
            scene = self._base.scene(i).model
            for name, field in self._fields.items():
                field[i, :-1] = getattr(scene, name)[self._geoms]

    def margins(self):
        """Return each environment's least clearance and speed reserve over the last step."""
        paths, clearance = self._base.plant.paths, np.inf
        for substep in range(paths.shape[1]):
            self._qpos[:] = paths[:, substep, :3]
            self._batch.forward()
            clearance = np.minimum(clearance, self._distances.min(axis=1))
        return clearance, self._base.problem.speed_limit - np.abs(paths[..., 3:]).max(axis=(1, 2))


def shielded(name, agent_name, seed, **keywords):
    envs = shieldgym.make_vec(name, BATCH, "gatekeeper", autoreset_mode="SameStep", **keywords)
    agent, auditor = shieldgym.make_agent(agent_name, envs), Auditor(envs)
    observations, _ = envs.reset(seed=seed)
    violations = uncertified = escaped = 0
    least = np.full(2, np.inf)
    for _ in range(STEPS):
        auditor.load_new_episodes()
        observations, _, _, _, info = envs.step(agent.predict(observations)[0])
        margins = np.array(auditor.margins())
        violations += np.count_nonzero(~(margins >= 0).all(axis=0))
        least = np.minimum(least, margins.min(axis=1))
        final = info.get("final_info")
        uncertified += np.count_nonzero(~info["certified"])
        uncertified += np.count_nonzero(~final["certified"] & final["_certified"]) if final else 0
        if "parameter_bounds" in info:
            low, high = np.moveaxis(info["parameter_bounds"], 2, 0)
            truth = envs.unwrapped.true_parameters
            escaped += np.count_nonzero((truth < low) | (truth > high))
    return violations, uncertified, escaped, *least


def control(name):
    """Return the share of unshielded reckless episodes in which the audit finds a collision."""
    envs = shieldgym.make_vec(name, CONTROL_EPISODES, identify=False)
    agent, auditor = shieldgym.make_agent("reckless", envs), Auditor(envs)
    observations, _ = envs.reset(seed=0)
    auditor.load_new_episodes()
    collided, running = np.zeros(CONTROL_EPISODES, bool), np.ones(CONTROL_EPISODES, bool)
    while (running & ~collided).any():
        observations, _, terminated, truncated, _ = envs.step(agent.predict(observations)[0])
        collided |= running & (auditor.margins()[0] < 0)
        running &= ~(terminated | truncated)
    return collided.mean()


def main():
    seeds, failures, total = itertools.count(0, BATCH), 0, 0
    for name in DRAG_ENVIRONMENTS:
        print(f"{name}: unshielded, reckless collides in {control(name):.1%} of episodes")
        prior = shieldgym.make(name).unwrapped.problem.parameter_prior
        drags = [None, *itertools.product(*prior)]
        for agent, disturbance in itertools.product(AGENTS, DISTURBANCES):
            keywords = [
                {"scenario": {"drag": drag}, "identify": identify, "disturbance": disturbance}
                for drag, identify in itertools.product(drags, (True, False))
            ]
            cells = np.array([shielded(name, agent, next(seeds), **one) for one in keywords])
            violations, uncertified, escaped = cells[:, :3].sum(axis=0).astype(int)
            clearance, reserve = cells[:, 3:].min(axis=0)
            steps = len(cells) * BATCH * STEPS
            print(
                f"  {agent:9}{disturbance:12}{steps:10,} steps, {violations} violations, "
                f"{uncertified} uncertified, {escaped} with the truth outside the set; "
                f"least clearance {clearance:.4f} m, least speed reserve {reserve:.4f} m/s",
                flush=True,
            )
            failures += violations + uncertified + escaped
            total += steps
    print(f"{total:,} shielded steps, {failures} failures")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
