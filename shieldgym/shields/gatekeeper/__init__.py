"""The gatekeeper, which works on any robot that has a `Tube`."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
