"""The tube of the collecting robot."""

__all__: list[str] = []
