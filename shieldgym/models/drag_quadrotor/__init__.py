"""What is known of the drag quadrotors."""

__all__: list[str] = []
