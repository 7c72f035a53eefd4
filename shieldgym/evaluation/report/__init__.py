"""The tables, figures and page of a comparison."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
