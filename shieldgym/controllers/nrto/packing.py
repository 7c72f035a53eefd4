"""Subproblems and their results as the flat arrays of `splitting.cu`."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.operators import CoupledOperator, StepwiseOperator
from shieldgym.controllers.nrto.splitting import Iterate, Scaled, Splitting

STEPWISE, BY_CONES, BY_GAINS = range(3)
_REPORTED = 3  # a result starts with ρ, whether it converged, and its iterations


def pack(solver: Splitting, data: Scaled, start: Iterate) -> Array:
    """Return the kernel's `Header`, and then the arrays in the order of its `Problem`."""
    operator, size = data.operator, len(data.base)
    (count, width), (steps, inputs, states) = operator.offsets.shape, operator.gain_shape
    work = 4 + count * count + 7 * count + 3 * size + 2 * size * states + 4 * count * (1 + width)
    if isinstance(operator, CoupledOperator):
        form = BY_CONES if operator.low_rank else BY_GAINS
        system: tuple[Array, ...] = (operator.gram(np.ones(count)),)
        work += system[0].size + 2 * len(system[0]) + count * steps * states
    else:
        assert isinstance(operator, StepwiseOperator)
        values, bases = np.linalg.eigh(operator.step_grams(1.0))  # which serve every ρ
        form, system = STEPWISE, (values.clip(0), bases)
    result = _REPORTED + 2 * start.point.size + size + size * states
    header = (
        *(result, work, count, steps, inputs, states, width, start.point.shape[1], form),
        *(data.radius, start.rho, solver.tolerance, solver.max_iterations),
    )
    arrays = (
        *(data.base, data.trust, data.values, data.penalties, data.slopes),
        *(operator.slopes, operator.offsets, operator.spread, *system, start.point, start.dual),
    )
    return np.concatenate([header, *(array.ravel() for array in arrays)])


def sizes(packed: Array) -> tuple[int, int, int]:
    """Return the lengths of a subproblem, of its result, and of the memory that it works in."""
    return len(packed), int(packed[0]), int(packed[1])


def unpack(result: Array, start: Iterate) -> Iterate:
    like = start.point, start.dual, start.change, start.gains
    parts = np.split(result[_REPORTED:].copy(), np.cumsum([one.size for one in like])[:-1])
    point, dual, change, gains = (x.reshape(y.shape) for x, y in zip(parts, like, strict=True))
    return Iterate(point, dual, float(result[0]), change, gains, bool(result[1]), int(result[2]))
