"""Agents with no regard for safety, which show what a shield is worth."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
