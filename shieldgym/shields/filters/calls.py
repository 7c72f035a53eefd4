"""Calling CasADi on fixed arrays. Converting arguments would take longer than most solves."""

from typing import Any

import casadi as ca
import numpy as np

OPTIONS: dict[str, Any] = {"cse": True}
"""For the functions that run at every step."""


class Call:
    """Fill `inputs`, `run`, and read `outputs`. A matrix appears as its transpose."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self.inputs = [_array(function.sparsity_in(k)) for k in range(function.n_in())]
        self.outputs = [_array(function.sparsity_out(k)) for k in range(function.n_out())]
        self._buffer, self.run = function.buffer()
        for bind, arrays in (
            (self._buffer.set_arg, self.inputs),
            (self._buffer.set_res, self.outputs),
        ):
            for k, array in enumerate(arrays):
                if array.size:
                    bind(k, array.ravel().data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self._function,)


def dense_function(name: str, inputs: list[Any], outputs: list[Any]) -> Any:
    return ca.Function(name, inputs, [ca.densify(one) for one in outputs], OPTIONS)


def nearest_point(weights: Any, target: Any, rows: Any, bounds: Any, row_bounds: Any) -> Any:
    """Return, as an MX, the z that minimises Σ weights (z − target)² within bounds on z and rows z.

    DAQP, a dual active-set method, is the quickest of CasADi's solvers on programs this small. If
    there is no such z the result is arbitrary, so check it.
    """
    return solve_nearest(weights, target, rows, bounds, row_bounds)[0]


def solve_nearest(
    weights: Any, target: Any, rows: Any, bounds: Any, row_bounds: Any
) -> tuple[Any, Any]:
    """Return `nearest_point`, and the multiplier of each row."""
    hessian = ca.diag(ca.DM(weights))
    options = {"error_on_fail": False, "daqp": {"iter_limit": 500, "primal_tol": 1e-7}}
    solver = ca.conic("nearest", "daqp", {"h": hessian.sparsity(), "a": rows.sparsity()}, options)
    found = solver(
        h=hessian,
        g=-weights * target,
        a=rows,
        lbx=bounds[0],
        ubx=bounds[1],
        lba=row_bounds[0],
        uba=row_bounds[1],
    )
    return found["x"], found["lam_a"]


def _array(sparsity: Any) -> Any:
    rows, columns = sparsity.shape
    return np.zeros((columns, rows))
