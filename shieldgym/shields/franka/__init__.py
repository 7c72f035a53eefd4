"""The tube of the Franka arm."""

__all__: list[str] = []
