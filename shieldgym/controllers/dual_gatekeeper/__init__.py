"""Safe dual control, after Naveed, Agrawal and Panagou. See docs/dual-gatekeeper.md."""

from shieldgym.controllers.dual_gatekeeper.controller import DualGatekeeper
from shieldgym.controllers.dual_gatekeeper.records import Candidate, Commit

__all__ = ["Candidate", "Commit", "DualGatekeeper"]
