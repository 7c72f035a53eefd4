"""Gymnasium wrappers. Each takes a single environment or a native vector environment."""

from shieldgym.wrappers.gatekeeper import Gatekeeper, VectorGatekeeper
from shieldgym.wrappers.robust_policy import RobustPolicy, VectorRobustPolicy
from shieldgym.wrappers.set_membership import SetMembership, VectorSetMembership

__all__ = [
    "Gatekeeper",
    "RobustPolicy",
    "SetMembership",
    "VectorGatekeeper",
    "VectorRobustPolicy",
    "VectorSetMembership",
]
