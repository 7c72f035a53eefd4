"""Robust tube MPC for the drag quadrotors, on the gatekeeper's tube."""

from shieldgym.controllers.tube_mpc.controller import TubeMPC

__all__ = ["TubeMPC"]
