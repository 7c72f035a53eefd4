"""Drawing an environment and its shield, into a picture or a window."""

__all__: list[str] = []
