"""Nonlinear robust trajectory optimisation, after Wang, Abdul and Theodorou, "cuNRTO".

It needs no environment: describe a `RobustProblem`, and `solve` it, or give a batch to
`solve_many`. See docs/nrto.md.
"""

from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.controllers.nrto.solver import solve, solve_many
from shieldgym.controllers.nrto.validation import Rollouts, monte_carlo
from shieldgym.learners.fitting.ellipsoid import disturbances, fit_ellipsoid
from shieldgym.models.constraint import Constraint
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.robust.problem import RobustProblem

__all__ = [
    "AffinePolicy",
    "Constraint",
    "Ellipsoid",
    "RobustProblem",
    "Rollouts",
    "disturbances",
    "fit_ellipsoid",
    "monte_carlo",
    "solve",
    "solve_many",
]
