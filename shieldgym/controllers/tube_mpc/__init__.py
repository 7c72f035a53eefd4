"""Robust tube MPC for the drag quadrotors, on the gatekeeper's tube, and its learning variants."""

from shieldgym.controllers.tube_mpc.controller import AdaptiveTubeMPC, TubeMPC, WeightedDualMPC

__all__ = ["AdaptiveTubeMPC", "TubeMPC", "WeightedDualMPC"]
