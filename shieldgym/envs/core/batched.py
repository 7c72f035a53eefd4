"""Reaching a `mujoco.batch.Batch` from compiled code, and what plants that do so share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import mujoco
import numpy as np
from mujoco.batch import Batch

from shieldgym.arrays import Array
from shieldgym.envs.core.forking import open_batch
from shieldgym.envs.core.plant import Plant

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


class BatchPlant(Plant):
    """A plant whose kernels work on the `state_fields` of its `batch`, through `_state`.

    Attributes:
        views: Other attributes that point into the batch. A copy makes them anew.
        paths: The true motion at each substep of the last step, for evaluation only.
    """

    state_fields: ClassVar[tuple[str, ...]]
    views: ClassVar[tuple[str, ...]]
    paths: Array

    @abstractmethod
    def _open_batch(self) -> None:
        """Call `_open`, and set the `views`."""

    def _restore_models(self) -> None:
        """Give a batch that was opened anew this episode's physical parameters."""

    def _custom_pushes(self) -> Array | None:
        state = self._state
        motion = np.hstack([state["qpos"], state["qvel"]])
        return self.options.custom_disturbances(state["time"], motion, state["qvel"].shape[1])

    def _integrate(self, pushes: Array | None) -> None:
        """By default the pushes are forces, and `paths` takes `qpos` and then `qvel`."""
        if pushes is not None:
            self._state["qfrc_applied"] = pushes
        self.batch.rollout(self.paths.shape[1], record=(MOTION,), out={MOTION: self.paths})

    def _open(self, model: mujoco.MjModel) -> Batch:
        self.batch = open_batch(self, model, self.problem.num_envs, self.num_threads)
        self._state = state_records(self.batch, self.state_fields)
        return self.batch

    def _write_state(self, index: int, data: mujoco.MjData) -> None:
        for name in self.state_fields:
            setattr(data, name, self._state[name][index])

    def read_scene(self, index: int, data: mujoco.MjData) -> None:
        self._state["qpos"][index], self._state["qvel"][index] = data.qpos, data.qvel

    def plan_view_position(self, index: int) -> list[float]:
        return self._state["qpos"][index, :2].tolist()

    def __getstate__(self) -> dict[str, Any]:
        blanks = dict.fromkeys(("_state", *self.views))
        return {**vars(self), **blanks, "batch": self.batch.state.copy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open_batch()
        self._restore_models()
        self.batch.state[:] = state["batch"]
