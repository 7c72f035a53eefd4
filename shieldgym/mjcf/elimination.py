"""Solving a robot's equations for its accelerations, in a form whose interval bounds are tight."""

import casadi as ca
import numpy as np

from shieldgym.mjcf.rotations import SX, constant


def solve(matrix: SX, vector: SX, parallel: list[tuple[int, int, float]]) -> SX:
    """Solve with a tree's mass matrix.

    A hinge that is parallel to its parent's has its acceleration counted from the parent's base.
    An elbow's angle then drops out of the shoulder's diagonal entry. Otherwise it would cancel
    only numerically, which interval arithmetic cannot see.

    Args:
        matrix: Parents come before their children.
        vector: The right-hand side.
        parallel: The places of each such parent and child, and the product of their axes.
    """
    basis, matrix = np.eye(vector.numel()), ca.cse(ca.densify(matrix))
    symmetric = ca.is_equal(matrix, matrix.T)
    for parent, child, sign in parallel:
        basis[child, parent] = -sign
    change = constant(basis)
    matrix, vector = change.T @ matrix @ change, change.T @ vector
    for parent, _, _ in parallel:
        for other in range(len(basis)):
            matrix[parent, other] = _collected(matrix[parent, other])
            matrix[other, parent] = _collected(matrix[other, parent])
    matrix = ca.triu2symm(ca.triu(matrix)) if symmetric else matrix
    return change @ _eliminate(matrix, vector, symmetric)


def _eliminate(matrix: SX, vector: SX, symmetric: bool) -> SX:
    """Go from the leaves to the root, which fills in no zero of a tree's matrix."""
    for k in range(vector.numel() - 1, 0, -1):
        factors = matrix[:k, k] * (1 / matrix[k, k])
        rest = matrix[:k, :k] - factors @ matrix[k, :k]
        matrix[:k, :k] = ca.triu2symm(ca.triu(rest)) if symmetric else rest
        vector[:k] -= factors * vector[k]
    for k in range(vector.numel()):
        known = ca.dot(matrix[k, :k].T, vector[:k]) if k else 0.0
        vector[k] = (vector[k] - known) * (1 / matrix[k, k])
    return vector


def _collected(entry: SX) -> SX:
    """Return a sum with its like terms collected, and without those that cancel."""
    signs = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,), ca.OP_TWICE: (2,)}
    one, pending, terms = ca.SX(1), [(entry, 1.0)], dict[int, tuple[SX, list[float]]]()
    while pending:
        node, factor = pending.pop()
        if node.is_constant():
            terms.setdefault(0, (one, []))[1].append(factor * float(node))
        elif node.op() in signs:
            pending += [(node.dep(k), factor * sign) for k, sign in enumerate(signs[node.op()])]
        elif node.op() == ca.OP_MUL and (known := [k for k in (0, 1) if node.dep(k).is_constant()]):
            pending.append((node.dep(1 - known[0]), factor * float(node.dep(known[0]))))
        else:
            terms.setdefault(node.element_hash(), (node, []))[1].append(factor)
    return sum(
        sum(factors) * node
        for node, factors in terms.values()
        if abs(sum(factors)) > 1e-14 * max(map(abs, factors))
    )
