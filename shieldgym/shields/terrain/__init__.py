"""The tube of the rover."""

__all__: list[str] = []
