"""What all environments share: the plant's interface, stepping and scenarios."""

__all__: list[str] = []
