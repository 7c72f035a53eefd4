"""Plan a unicycle past a post by each method, and try every policy on the nonlinear model."""

import casadi as ca

from shieldgym.controllers import nrto

HORIZON, PERIOD = 20, 0.15
POST, GOAL = ca.DM([2.0, -0.25]), ca.DM([4.0, 0.0])


def unicycle(state, control):
    speed, turn = control[0], control[1]
    return state + PERIOD * ca.vertcat(speed * ca.cos(state[2]), speed * ca.sin(state[2]), turn)


problem = nrto.RobustProblem(
    unicycle,
    start=[0.0, 0.0, 0.0],
    horizon=HORIZON,
    uncertainty=nrto.Ellipsoid.of_scales([0.1, 0.1, 0.1], HORIZON, tau=0.05),
    input_bounds=([-3.0, -1.5], [3.0, 1.5]),
    state_constraints=[
        nrto.Constraint("post", lambda x: 0.4 - ca.norm_2(x[:2] - POST), concave=True),
        nrto.Constraint("goal", lambda x: [GOAL - 0.25 - x[:2], x[:2] - GOAL - 0.25], steps=[-1]),
    ],
)
for method in ("nominal", "nrto", "nrto-le"):
    policy = nrto.solve(problem, method, guess=[1.3, 0.0])
    print(f"{policy}\n  {nrto.monte_carlo(problem, policy)}")
