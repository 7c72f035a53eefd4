"""The arm's constraints, judged by MuJoCo and the FR3's published limits alone."""

import mujoco
import numpy as np

from tests.support.nrto_reference import FASTEST, HIGHEST, LOWEST, STRONGEST

CLEARANCE, ANGLE, SPEED, TORQUE, OWN_HULL, OWN_LINKS = range(6)
"""The kinds of reserve. The last two are gaps within the arm: of its hull, and as it is drawn."""
OWN_PAIRS = [
    *((f"base_{part}", f"robot_capsule_{k}") for part in ("plinth", "column") for k in range(2, 6)),
    *(("robot_capsule_0", f"robot_capsule_{k}") for k in (4, 5)),
]
SIGHT = 0.01  # metres. Drawn links that are further apart count as this far


def drawn_links(model):
    """Return the geoms that are drawn for the base and each link. The last carries the payload."""
    links = [[] for _ in range(8)]
    for k in range(model.ngeom):
        if model.geom_group[k] != 3 and not model.geom(k).name.startswith("obstacle_"):
            links[min(model.geom_bodyid[k], 7)].append(k)
    return links


class Gauge:
    """Measures one posture at a time. All links collide, but for two that share a joint."""

    def __init__(self, model):
        self.model, self.data, self.links = model, mujoco.MjData(model), drawn_links(model)
        for link, geoms in enumerate(self.links):
            bodies = model.geom_bodyid[geoms]
            model.geom_contype[geoms] = model.body_contype[bodies] = 1 << link
            model.geom_conaffinity[geoms] = model.body_conaffinity[bodies] = 255 & (255 << link + 2)
            model.geom_margin[geoms] = model.body_margin[bodies] = SIGHT
        model.opt.disableflags = mujoco.mjtDisableBit.mjDSBL_MIDPHASE  # it was compiled without
        self.own_pairs = [(model.geom(a).id, model.geom(b).id) for a, b in OWN_PAIRS]
        names = [model.geom(k).name for k in range(model.ngeom)]
        self.hull, (self.table, *self.obstacles) = (
            [k for k, name in enumerate(names) if name.startswith(prefix)]
            for prefix in ("robot_", "obstacle_")
        )
        self.outside_pairs = [(a, b) for a in self.hull for b in (self.table, *self.obstacles)]

    def arrange(self, rows):
        """Move and size the obstacles. After its centre, a row has a radius or half-widths."""
        for geom, row in zip(self.obstacles, rows, strict=True):
            is_box = self.model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_BOX
            self.model.geom_pos[geom] = row[:3]
            self.model.geom_size[geom] = row[4:] if is_box else row[3]

    def place(self, angles):
        self.data.qpos = angles
        mujoco.mj_kinematics(self.model, self.data)

    def gap(self, pairs):
        model, data = self.model, self.data
        return min(mujoco.mj_geomDistance(model, data, a, b, 9, None) for a, b in pairs)

    def drawn_gap(self):
        mujoco.mj_collision(self.model, self.data)
        return min(self.gap(self.data.contact.geom.tolist()), SIGHT) if self.data.ncon else SIGHT


class ArmAuditor:
    """Replays each substep of a vector environment in its scene."""

    def __init__(self, envs):
        self._base = base = envs.unwrapped
        self._gauge = Gauge(model := base.plant.build_scene())
        model.body("payload").mass = 0  # so that the bias at rest is the compensation's torque

    def before_step(self):
        self._start = self._base.plant.batch.qpos.copy()
        self._layouts = self._base.problem.obstacles.copy()

    def reserves(self):
        """Return each environment's least reserve of each kind."""
        gauge, paths = self._gauge, self._base.plant.paths
        model, data, first_steps = gauge.model, gauge.data, self._base.reached["step"] == 1
        angles = np.concatenate([self._start[:, None], paths[..., :7]], axis=1)
        loads, gaps = np.zeros_like(angles[:, 1:]), np.full((*angles.shape[:2], 3), np.inf)
        for i, postures in enumerate(angles):
            gauge.arrange(self._layouts[i])
            for k, posture in enumerate(postures):
                gauge.place(posture)
                if k < loads.shape[1]:
                    mujoco.mj_comPos(model, data)
                    mujoco.mj_comVel(model, data)
                    mujoco.mj_rne(model, data, 0, loads[i, k])
                if k or first_steps[i]:  # any other step starts where the last was measured
                    hull = gauge.gap(gauge.outside_pairs), gauge.gap(gauge.own_pairs)
                    gaps[i, k] = *hull, gauge.drawn_gap()
        loads += self._base.reached["action"][:, None] * STRONGEST
        limits = (
            np.minimum(angles - LOWEST, HIGHEST - angles),
            FASTEST - np.abs(paths[..., 7:]),
            STRONGEST - np.abs(loads),
        )
        outside, *own = gaps.min(axis=1).T
        return np.column_stack([outside, *(one.min(axis=(1, 2)) for one in limits), *own])
