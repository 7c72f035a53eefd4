"""The tube that is derived from a `System`."""

__all__: list[str] = []
