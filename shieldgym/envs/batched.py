"""Reaching a `mujoco.batch.Batch` from compiled code."""

from collections.abc import Sequence

import mujoco
import numpy as np
from mujoco.batch import Batch

from shieldgym.jit import Array

MOTION = int(mujoco.mjtState.mjSTATE_QPOS) | int(mujoco.mjtState.mjSTATE_QVEL)


def state_records(batch: Batch, names: Sequence[str]) -> Array:
    """View the batch's state rows as records, so that one argument carries all these fields."""
    views = [batch.bind(name) for name in names]
    rows = {
        "names": names,
        "formats": [(float, view.shape[1:]) for view in views],
        "offsets": [view.ctypes.data - batch.state.ctypes.data for view in views],
        "itemsize": batch.state[0].nbytes,
        "aligned": True,
    }
    return batch.state.view(np.dtype(rows)).reshape(-1)  # type: ignore[call-overload]
