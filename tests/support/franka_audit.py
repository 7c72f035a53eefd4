"""The arm's constraints, judged by MuJoCo and the FR3's published limits alone."""

import mujoco
import numpy as np

from tests.support.nrto_reference import FASTEST, HIGHEST, LOWEST, STRONGEST


class ArmAuditor:
    """Replays each substep of a vector environment in its scene."""

    def __init__(self, envs):
        self._base = base = envs.unwrapped
        self._model = model = base.plant.build_scene()
        model.body("payload").mass = 0  # so that the bias at rest is the compensation's torque
        self._data, names = mujoco.MjData(model), [model.geom(k).name for k in range(model.ngeom)]
        robots, self._obstacles = (
            [k for k, name in enumerate(names) if name.startswith(prefix)]
            for prefix in ("robot_", "obstacle_")
        )
        self._pairs = [(a, b) for a in robots for b in self._obstacles]

    def before_step(self):
        self._start = self._base.plant.batch.qpos.copy()
        self._balls = self._base.problem.obstacles.copy()

    def reserves(self):
        """Return each environment's least reserve of clearance, angle, speed and torque."""
        model, data, rows = self._model, self._data, []
        torques = self._base.reached["action"] * STRONGEST
        for i, path in enumerate(self._base.plant.paths):
            balls = self._obstacles[1:]
            model.geom_pos[balls], model.geom_size[balls, 0] = (
                self._balls[i, :, :3],
                self._balls[i, :, 3],
            )
            angles, clearances, loads = np.vstack([self._start[i], path[:, :7]]), [], []
            for data.qpos in angles:
                mujoco.mj_kinematics(model, data)
                mujoco.mj_comPos(model, data)
                mujoco.mj_comVel(model, data)
                mujoco.mj_rne(model, data, 0, data.qfrc_bias)
                loads.append(data.qfrc_bias + torques[i])
                clearances += [
                    mujoco.mj_geomDistance(model, data, *p, 9, None) for p in self._pairs
                ]
            rows.append(
                [
                    min(clearances),
                    np.minimum(angles - LOWEST, HIGHEST - angles).min(),
                    (FASTEST - np.abs(path[:, 7:])).min(),
                    (STRONGEST - np.abs(loads[:-1])).min(),
                ]
            )
        return np.array(rows)
