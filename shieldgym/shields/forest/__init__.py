"""The tube of the multirotor in the forest."""

__all__: list[str] = []
