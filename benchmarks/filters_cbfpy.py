"""The shield `cbf` of DragQuadrotor-v0, written again in cbfpy for `filters.py`.

It has the settings that cbfpy recommends for a CPU, and is compiled ahead of its calls. Two things
are done for it outside the timing: its inputs are put on JAX's device, and it is handed the
allowances for noise and disturbance, which `cbf` has to work out.
"""

import importlib.util
import os
import time

os.environ.update(
    JAX_ENABLE_X64="1",
    JAX_PLATFORMS="cpu",
    JAX_CPU_ENABLE_ASYNC_DISPATCH="0",
    OPENBLAS_NUM_THREADS="1",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false",
)

import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig

from shieldgym.models.numerics.geometry import BOX, CYLINDER

BACKENDS = [name for name in ("qpax", "elastiqp") if importlib.util.find_spec(name)]
ORDER = [3, 4, 5, 9, 10, 11, 0, 1, 2, 6, 7, 8, *range(12, 18)]  # cbfpy has first degrees first


def length(vectors):
    return jnp.sqrt((vectors**2).sum(axis=-1) + 1e-18)


class Config(CBFConfig):
    def __init__(self, shield, backend):
        self.rate, self.model, self.problem = shield.rate, shield.model, shield.model.problem
        super().__init__(
            n=6,
            m=3,
            u_min=-np.ones(3),
            u_max=np.ones(3),
            relax_qp=backend == "elastiqp",  # qpax is quicker with hard constraints
            solver_tol=1e-5 if backend == "elastiqp" else 1e-3,
            backend=backend,
            init_args=(np.ones(()), np.ones((6, 7)), np.zeros(18)),
        )

    def f(self, z, drag, obstacles, allowance):
        return jnp.concatenate([z[3:], -drag * length(z[3:]) * z[3:]])

    def g(self, z, *known):
        return self.problem.acceleration_limit * jnp.eye(6, 3, -3)

    def h_1(self, z, *known):
        return self.problem.speed_limit + jnp.concatenate([z[3:], -z[3:]])

    def h_2(self, z, drag, obstacles, allowance):
        centre, half, kind = obstacles[:, :3], obstacles[:, 3:6], obstacles[:, 6]
        box, cylinder = 1.0 * (kind == BOX), 1.0 * (kind == CYLINDER)
        core = half * jnp.stack([box, box, box + cylinder], axis=1)
        beyond = jnp.maximum(jnp.abs(z[:3] - centre) - core, 0.0)
        sideways = jnp.maximum(length(beyond[:, :2]) - cylinder * half[:, 0], 0.0)
        gaps = length(jnp.stack([sideways, beyond[:, 2]], axis=1))
        gaps -= (1 - box - cylinder) * half[:, 0] + self.problem.robot_radius
        low, high = self.model.limits[:3].T
        return jnp.concatenate([z[:3] - low, high - z[:3], gaps])

    def alpha_2(self, h, *known):
        braking = self.model.effort * self.problem.acceleration_limit
        return 2 * self.rate * h / (1 + jnp.sqrt(1 + 2 * self.rate**2 * jnp.abs(h) / braking))

    def alpha(self, h, drag, obstacles, allowance):
        return self.rate * h - allowance


class Theirs:
    """Plays recorded moments as `filters.Ours` does."""

    def __init__(self, ours, backend, count):
        self._conditions = ours.shield.conditions.map(count)
        barrier = CBF.from_config(Config(ours.shield, backend))

        def decide(row):  # one argument is the quickest to pass
            z, proposal, drag, obstacles, allowance = jnp.split(row, [6, 9, 10, 52])
            return barrier.safety_filter(z, proposal, drag[0], obstacles.reshape(6, 7), allowance)

        function = jax.vmap(decide) if count > 1 else lambda rows: decide(rows[0])[None]
        self._decide = jax.jit(function).lower(np.zeros((count, 70))).compile()

    def play(self, moments):
        given = jax.block_until_ready([jax.device_put(self._rows(moment)) for moment in moments])
        decide, start = self._decide, time.process_time()
        actions = [decide(rows).block_until_ready() for rows in given]
        return time.process_time() - start, [np.asarray(one) for one in actions]

    def _rows(self, moment):
        sensed, shapes, bounds = moment.measurements, moment.obstacles, moment.bounds[:, 0]
        states = np.hstack([sensed["position"], sensed["velocity"]])
        table = np.dstack([shapes["center"], shapes["half_size"], shapes["kind"]])
        table = table.reshape(len(states), -1)
        contexts = np.hstack([bounds, table])
        allowances = self._conditions(states.T, contexts.T, moment.proposals.T)[2].full().T
        parts = [states, moment.proposals, bounds.mean(axis=1), table, allowances[:, ORDER]]
        return np.column_stack(parts)
