"""Nonlinear robust trajectory optimisation, after Wang, Abdul and Theodorou, "cuNRTO".

It needs no environment: describe a `RobustProblem`, and `solve` it. See docs/nrto.md.
"""

from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.controllers.nrto.solver import solve
from shieldgym.controllers.nrto.validation import Rollouts, monte_carlo
from shieldgym.learners.ellipsoid_fit import disturbances, fit_ellipsoid
from shieldgym.models.ellipsoid import Ellipsoid
from shieldgym.models.robust_problem import Constraint, RobustProblem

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
]
