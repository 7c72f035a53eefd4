"""Fitting the project's learners to CSV logs: the functions behind `shieldgym fit`."""

from shieldgym.evaluation.fitting.disturbance import fit_disturbance
from shieldgym.evaluation.fitting.drag import fit_drag
from shieldgym.evaluation.fitting.residual import fit_residual
from shieldgym.evaluation.fitting.result import Fit
from shieldgym.learners.logs.rollouts import point_mass
from shieldgym.models.drag_quadrotor.drag_set import DragSet

__all__ = ["DragSet", "Fit", "fit_disturbance", "fit_drag", "fit_residual", "point_mass"]
