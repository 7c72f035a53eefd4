"""What a comparison says of each shield's guarantee."""

from collections.abc import Mapping
from typing import Any

CERTIFIED, UNPROVEN, UNSHIELDED = "certified", "no proof", "none"
_BUILT_IN = {"none": UNSHIELDED, "gatekeeper": CERTIFIED, "nrto": CERTIFIED}


def shield_kind(label: str, own_shields: Mapping[str, Any]) -> str:
    """Return a label's kind. A run's settings record it for all but the plain built-in shields."""
    return own_shields[label]["kind"] if label in own_shields else _BUILT_IN.get(label, UNPROVEN)
