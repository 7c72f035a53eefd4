"""A robust NRTO policy as a shield, with its certificate."""

__all__: list[str] = []
