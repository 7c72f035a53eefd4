"""The paper's subproblem written straight from its equations, and its joint model of an arm.

Nothing here uses the solver's linearisation, scaling or operators.
"""

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse

from shieldgym.controllers.nrto import Constraint, Ellipsoid, RobustProblem


def cvxpy_subproblem(problem, inputs, radius, cones=slice(None)):
    """Problem 2, with equations 18 to 27, on all of its cones or on the chosen ones."""
    steps, nx, nu = problem.horizon, problem.states, problem.inputs
    u, zeta = ca.SX.sym("u", nu, steps), ca.SX.sym("zeta", nx, steps + 1)
    states = [problem.start + zeta[:, 0]]
    for k in range(steps):
        states.append(problem.dynamics.function(ca.vertcat(states[k], u[:, k])) + zeta[:, k + 1])
    g = ca.vertcat(
        *(
            block.smooth.function(u[:, k] if block.columns.start else states[k])
            for block in problem.blocks
            for k in block.steps.tolist()
        )
    )
    parts = g, ca.jacobian(g, u), ca.jacobian(g, zeta), ca.jacobian(ca.vertcat(*states), u)
    values, b, f, f_u = map(np.array, ca.Function("parts", [u, zeta], parts)(inputs.T, 0))
    values, b, f = values[cones], b[cones], f[cones]

    ellipsoid = problem.uncertainty
    s = scipy.linalg.block_diag(*ellipsoid.s) if ellipsoid.s.ndim == 3 else ellipsoid.s
    gamma = np.eye(len(s)) if ellipsoid.gamma is None else ellipsoid.gamma
    psi = np.linalg.cholesky(np.linalg.inv(s)).T
    front = scipy.sparse.csr_array(np.sqrt(ellipsoid.tau) * psi @ gamma.T)

    change, p = cp.Variable(steps * nu, "change"), cp.Variable(len(b))
    gains = cp.Variable(steps * nu * nx, "gains")
    rows = np.arange(steps * nx).repeat(nu)  # equations 24 and 25, with a last block of zeros
    a_hat = []
    for b_j in b:
        entries = b_j.reshape(steps, 1, nu).repeat(nx, axis=1).ravel()
        a_bar = scipy.sparse.csr_array(
            (entries, (rows, np.arange(gains.size))), ((steps + 1) * nx, gains.size)
        )
        a_bar.eliminate_zeros()
        a_hat.append(front @ a_bar)
    vectors = scipy.sparse.vstack(a_hat) @ gains + (front @ f.T).T.ravel()
    r_u = scipy.sparse.block_diag([np.linalg.cholesky(one).T for one in problem.input_weight])
    r_k = scipy.sparse.block_diag(
        [scipy.sparse.kron(np.eye(nx), one) for one in problem.gain_weight]
    )
    effort = (inputs - problem.input_reference).ravel() + change
    return cp.Problem(
        cp.Minimize(cp.sum_squares(r_u @ effort) + cp.sum_squares(r_k @ gains)),
        [
            values.ravel() + b @ change + p <= 0,
            cp.SOC(p, cp.reshape(vectors, (len(b), -1), order="C"), axis=1),
            cp.norm(scipy.sparse.csr_array(f_u) @ change) <= radius,
        ],
    )


LOWEST = np.array([-2.9007, -1.8361, -2.9007, -3.0770, -2.8763, 0.4398, -3.0508])
HIGHEST = np.array([2.9007, 1.8361, 2.9007, -0.1169, 2.8763, 4.6216, 3.0508])
FASTEST = np.array([2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26])
STRONGEST = np.array([87.0, 87, 87, 87, 12, 12, 12])
LINKS = [  # modified Denavit-Hartenberg a, d, and α in quarter turns
    *[(0, 0.333, 0), (0, 0, -1), (0, 0.316, 1), (0.0825, 0, 1)],
    *[(-0.0825, 0.384, -1), (0, 0, 1), (0.088, 0, 1)],
]


def flange(q):
    x, y, z = 0, 0, 0.107
    for joint, (a, d, turns) in reversed(list(enumerate(LINKS))):
        cosine, sine = ca.cos(q[joint]), ca.sin(q[joint])
        x, y, z = cosine * x - sine * y + a, sine * x + cosine * y, z + d
        y, z = (-turns * z, turns * y) if turns else (y, z)
    return ca.vertcat(x, y, z)


def arm_problem(horizon=30, duration=1.5, seed=None):
    """Equations 53 to 56 without the clamps: bring the flange past a ball into a box.

    A seed moves the start and the goal by up to 0.15 rad in each joint.
    """
    moves = np.random.default_rng(seed).uniform(-0.15, 0.15, (2, 7)) * (seed is not None)
    period, start = duration / horizon, moves[0] + [0, -0.4, 0, -2.2, 0, 1.8, 0.8]
    goal = np.array(flange(ca.DM(start + moves[1] + [1.2, 0.5, 0, 0.4, 0, 0.2, 0]))).ravel()
    ball = np.array(flange(ca.DM(start + np.array([0.6, 0.35, 0, 0.1, 0, 0.1, 0])))).ravel()

    def step(x, u):
        speed = x[7:] + period * (u - 0.5 * x[7:])
        return ca.vertcat(x[:7] + period * speed, speed)

    low, high, later = np.r_[LOWEST, -FASTEST], np.r_[HIGHEST, FASTEST], range(1, horizon + 1)
    constraints = [
        Constraint("joint limits", lambda x: [low - x, x - high], later),
        Constraint("ball", lambda hand: 0.1 - ca.norm_2(hand - ball), later, True, of=flange),
        Constraint("goal", lambda x: [goal - 0.05 - flange(x), flange(x) - goal - 0.05], [-1]),
    ]
    scales = np.r_[np.full(7, 0.03), np.full(7, 0.15)] * np.sqrt(30 / horizon)
    return RobustProblem(
        step,
        np.r_[start, np.zeros(7)],
        horizon,
        Ellipsoid.of_scales(scales, horizon, 0.01),
        (-STRONGEST, STRONGEST),
        constraints,
        gain_weight=0.05,
    )


def unicycle_problem(horizon=10, columns=None):
    """A unicycle that must pass a post. With `columns`, S is dense, and Γ dense and that wide."""
    period, generator = 3.0 / horizon, np.random.default_rng(0)
    if columns is None:
        roots = generator.normal(size=(horizon + 1, 3, 3)) + 3 * np.eye(3)
        ellipsoid = Ellipsoid(None, scipy.linalg.block_diag(*(10 * roots @ roots.mT)), 0.05)
    else:
        gamma, root = (generator.normal(size=(n, columns)) for n in (3 * horizon + 3, columns))
        ellipsoid = Ellipsoid(0.1 * gamma, root @ root.T + columns * np.eye(columns), 0.05)
    goal = np.array([4.0, 0.0])
    return RobustProblem(
        lambda x, u: x + period * ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]),
        [0, 0, 0],
        horizon,
        ellipsoid,
        ([-3, -1.5], [3, 1.5]),
        [
            Constraint("post", lambda x: 0.4 - ca.norm_2(x[:2] - [2.0, -0.25]), concave=True),
            Constraint("goal", lambda x: [goal - 0.25 - x[:2], x[:2] - goal - 0.25], [-1]),
        ],
        input_weight=[[1.0, 0.2], [0.2, 0.5]],
        gain_weight=[[0.1, 0.03], [0.0, 0.05]],
    )


def swing_problem(goal):
    """A pendulum that must swing past an angle. Beyond about 2, it cannot."""
    return RobustProblem(
        lambda x, u: x + 0.2 * ca.vertcat(x[1], u - ca.sin(x[0])),
        [0.0, 0.0],
        10,
        Ellipsoid.of_scales([0.02, 0.02], 10, 1.0),
        ([-2.0], [2.0]),
        [Constraint("reach", lambda x: goal - x[0], [-1])],
    )
