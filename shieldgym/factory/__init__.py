"""Registering environments and shields, and building them with their agents."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
