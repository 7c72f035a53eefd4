"""The gatekeeper's method for a `System` with few states: a grid of cells that can be kept safe.

docs/safe-cells.md has the method and its proof.
"""

__all__: list[str] = []
