"""Bounds on an arm's dynamics that hold in every posture.

‖x‖ is √(xᵀMx) at that posture, and ‖r‖* is its dual, √(rᵀM⁻¹r). C(x, y) is the symmetric bilinear
form whose C(v, v) is the Coriolis torque. benchmarks/franka_bounds.py proves the stored figures,
which are given for payloads of 0, 1 and 2 kg where they depend on it. Between two of those, the
larger figure holds.
"""

import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.franka import dynamics

HEAVIEST = 2
STORED = Path(__file__).with_suffix(".json")
_BY_PAYLOAD = (
    *("inertia", "mobility", "drift", "coriolis"),
    *("inertia_rows", "coriolis_rows", "coriolis_entries", "bend_rows"),
)


class ArmBounds(NamedTuple):
    """Each holds for all x and y. Matrices are indexed by the torque i and the joint k.

    Attributes:
        inertia: |M_ik| is at most this.
        mobility: |x_k| ≤ mobility_k ‖x‖.
        inverse_floor: M ⪰ diag(1 / inverse_floor).
        reach: No hull point moves faster than reach × ‖v‖.
        drift: ‖x‖ changes by at most the share drift_k for each radian of joint k.
        coriolis: ‖C(x, y)‖* ≤ Σ coriolis_k |x_k| ‖y‖.
        payload_coriolis: The same for the part of C that 1 kg of payload adds.
        inertia_rows: |(∂M/∂q_k y)_i| ≤ inertia_rows_ik ‖y‖.
        coriolis_rows: |C_i(x, y)| ≤ Σ coriolis_rows_ik |x_k| ‖y‖.
        coriolis_entries: |C_i(x, x)| ≤ Σ coriolis_entries_ijk |x_j| |x_k|.
        bend_rows: |∂C_i(x, x)/∂q_k| ≤ bend_rows_ik Σ x_j² / inverse_floor_j.
        gravity_slopes: The most that the bare arm's gravity torque i changes for a radian of k.
    """

    inertia: Array
    mobility: Array
    inverse_floor: Array
    reach: Array
    drift: Array
    coriolis: Array
    payload_coriolis: Array
    inertia_rows: Array
    coriolis_rows: Array
    coriolis_entries: Array
    bend_rows: Array
    gravity_slopes: Array

    def dual(self, box: Array) -> Array:
        """Bound ‖r‖* where each |r_i| is within `box`, along its last axis."""
        return np.sqrt(box**2 @ self.inverse_floor)


def full_bounds(heaviest: float) -> ArmBounds:
    stored = {name: np.array(value) for name, value in json.loads(STORED.read_text()).items()}
    for name in _BY_PAYLOAD:
        stored[name] = stored[name][: math.ceil(heaviest) + 1].max(axis=0)
    return ArmBounds(**stored)


def decoupled_bounds() -> ArmBounds:
    ones, none, table = (
        np.ones(dynamics.JOINTS),
        np.zeros(dynamics.JOINTS),
        np.zeros((dynamics.JOINTS,) * 2),
    )
    reach = np.linalg.norm(dynamics.levers(), axis=1).max()
    cube = np.zeros((dynamics.JOINTS,) * 3)
    return ArmBounds(
        np.diag(ones), ones, ones, reach, none, none, none, table, table, cube, table, table
    )
