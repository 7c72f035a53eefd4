"""The tube of the drag quadrotors."""

__all__: list[str] = []
