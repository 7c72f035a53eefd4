"""Gymnasium wrappers. Each takes a single environment or a native vector environment."""

from shieldgym.wrappers.datasets import minari_collector
from shieldgym.wrappers.described import Described
from shieldgym.wrappers.filters import (
    ControlBarrier,
    PredictiveFilter,
    VectorControlBarrier,
    VectorPredictiveFilter,
)
from shieldgym.wrappers.gatekeeper import Gatekeeper, VectorGatekeeper
from shieldgym.wrappers.robust_policy import RobustPolicy, VectorRobustPolicy
from shieldgym.wrappers.safety_filter import Filtered, VectorFiltered
from shieldgym.wrappers.set_membership import SetMembership, VectorSetMembership
from shieldgym.wrappers.shielded import ShieldWrapper, VectorShieldWrapper
from shieldgym.wrappers.six_values import SixValueStep, VectorSixValueStep

__all__ = [
    "ControlBarrier",
    "Described",
    "Filtered",
    "Gatekeeper",
    "PredictiveFilter",
    "RobustPolicy",
    "SetMembership",
    "ShieldWrapper",
    "SixValueStep",
    "VectorControlBarrier",
    "VectorFiltered",
    "VectorGatekeeper",
    "VectorPredictiveFilter",
    "VectorRobustPolicy",
    "VectorSetMembership",
    "VectorShieldWrapper",
    "VectorSixValueStep",
    "minari_collector",
]
