"""Running agents behind shields on the same episodes."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
