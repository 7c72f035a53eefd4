"""Moving obstacles as a tube planner's program sees them: one half-space for each step."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.drag_quadrotor.movers import schedules

_BERTH = 0.05  # in metres: for the gap that a parked robot keeps beyond its tube


def mover_planes(movers: Array, positions: Array, times: Array) -> tuple[Array, Array]:
    """Measure n positions against m movers, each at its own time, as `geometry.surfaces` does."""
    return _away(movers, positions[:, None, :2] - schedules(movers, times))


def parking_plane(movers: Array, position: Array) -> tuple[Array, Array]:
    """Measure the place where a plan ends against each mover's whole lane."""
    offsets, swings = position[:2] - movers["center"][:, :2], movers["swing"]
    shares = ((offsets * swings).sum(axis=1) / (swings**2).sum(axis=1)).clip(-1, 1)
    gaps, normals = _away(movers, offsets - shares[:, None] * swings)
    return gaps - _BERTH, normals


def _away(movers: Array, offsets: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(offsets, axis=-1, keepdims=True)
    normals = np.concatenate([offsets / lengths.clip(1e-9), 0 * lengths], axis=-1)
    return lengths[..., 0] - movers["half_size"][:, 0] - movers["deviation"], normals
