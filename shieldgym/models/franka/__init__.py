"""What is known of the Franka arm."""

__all__: list[str] = []
