"""Training runs, their folders and their records."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
