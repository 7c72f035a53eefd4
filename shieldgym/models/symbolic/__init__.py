"""CasADi expressions: their derivatives, their enclosures and their machine code."""

__all__: list[str] = []
